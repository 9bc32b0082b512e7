"""The error in x of a point whose backward error is small, and Newton's steps if that is large.

It counts as a share of each entry's length, so it does not depend on units either.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._batch.batching import run_instance
from jaxvi._certify.binding import Binding, Magnitudes, Scales, binding, share
from jaxvi._certify.certificates import Verdict
from jaxvi._certify.corrections import Corrections, System, by_factors, by_products
from jaxvi._certify.local import Local, is_direct, work_of
from jaxvi._form.accuracy import accurate_tolerance
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._jax.directions import scattered
from jaxvi._jax.loops import loop
from jaxvi._jax.pytree import select
from jaxvi._linalg.vectors import clip, finite_or, max_norm, norm, positive, ratio

BOUND = 1e-2  # the error in x beyond which nothing is SOLVED
_ROUNDS = 24
_OUTSIZE = 30  # times the largest entry: a length beyond which the units surely differ
_PROBES = 2  # one may miss a weak direction by chance
_TIED = 8  # times the error in x: a slack or a multiplier whose sign is in doubt


class Distance(NamedTuple):
    """How far a point is from a solution."""

    point: Report  # the given one, unless it was worth correcting
    error: Array  # in x, beside each entry's length or the largest entry
    is_near: Array
    has_moved: Array
    is_singular: Array  # to working precision, so that x may be one point of many


def _well_conditioned(dtype: Any) -> float:
    """What rounding may do to x. Far below `BOUND`, since a shift caps it and probes are random."""
    return 1e-8 if dtype == jnp.float64 else 2e-4


def _usable(scales: Scales, magnitudes: Magnitudes) -> Scales:
    """Any scale will do for entries and equations that are all 0, and linked to no others."""
    lengths = jnp.where(
        scales.lengths > jnp.finfo(scales.lengths.dtype).tiny ** 0.4, scales.lengths, 0
    )
    lengths = jnp.where(lengths > 0, lengths, jnp.where(lengths.max() > 0, lengths.max(), 1))
    sizes = jnp.maximum(magnitudes.forward(lengths), scales.sizes)
    return Scales(lengths, jnp.where(sizes > 0, sizes, 1))


def _leftovers(w: Array) -> Array:
    """Entries within the rounding of the largest. They may stand for 0, and have been judged."""
    return jnp.where(jnp.abs(w) <= 16 * jnp.finfo(w.dtype).eps * max_norm(w), jnp.abs(w), 0)


def _size(moves: Array, w: Array, lengths: Array, count: int) -> Array:
    """Of moves in the first entries: beside their lengths, and mostly the largest entry too."""
    lengths = clip(max_norm(w[:count]), lengths / _OUTSIZE, lengths)
    moves = positive(jnp.abs(moves) - 2 * _leftovers(w))
    return max_norm(share(moves, lengths)[..., :count].ravel())


def _probes(w: Array) -> Array:
    """Misfits that rounding could make, as shares of the equations' sizes."""
    ways = scattered(_PROBES * len(w), w.dtype, 11).reshape(_PROBES, -1)
    return jnp.finfo(w.dtype).eps * ways


def _loosest(local: Local, found: Binding) -> Array:
    """The sides with every tie let go: an entry is free, and a row has no multiplier."""
    is_row = jnp.arange(len(local.w)) >= local.lifted.form.size
    return jnp.where(found.ties != 0, is_row * found.ties, found.sides)


def _glance(local: Local, count: int) -> Array:
    """Newton's correction and the effect of rounding; infinite if it takes more to know them."""
    w, bounds, eps = local.w, local.bounds(), jnp.finfo(local.w.dtype).eps
    value, matrix = local.equations(w), local.jacobian(w)
    scales = Scales.own(Magnitudes.of(matrix, w), w, value)
    found = binding(w, value, *bounds, scales, eps**0.5)
    sides, usable = _loosest(local, found), Scales(*(jnp.where(v > 0, v, 1) for v in scales))
    system = System(local.equations, local.lifted.clip, w, sides != 0, usable)
    gaps = finite_or(w - jnp.where(sides < 0, *bounds)) / usable.lengths
    misfit = jnp.where(sides == 0, system.rows * value, gaps)
    misfit = jnp.where((found.ties != 0) & (gaps == 0) & (found.ties * value < 0), 0, misfit)
    probes = jnp.where(sides == 0, _probes(w) * (scales.sizes > 0), 0)
    moves = jnp.abs(usable.lengths * system.solved(matrix, jnp.vstack([misfit, probes])))
    rounding = _size(moves[1:], w, scales.lengths, count)
    distance = rounding + _size(moves[0], w, scales.lengths, count)
    is_clear = (binding(w, value, *bounds, scales, _TIED * distance).ties == 0) | (found.ties != 0)
    return jnp.where(is_clear.all() & (rounding <= _well_conditioned(w.dtype)), distance, jnp.inf)


class _Round(NamedTuple):
    w: Array
    sides: Array
    has_blocked: Array  # a step, so that only a clear sign loosens it again
    spread: Array  # of the last corrections, in each entry
    error: Array  # of the point that they were for
    misfit: Array
    is_singular: Array
    is_done: Array
    count: Array


def _corrections(local: Local, system: System, misfit: Array) -> Corrections:
    if local.is_direct:
        return by_factors(system, local.jacobian(system.w), misfit)
    held = system.is_held.astype(misfit.dtype)
    rough = local.lifted.preconditioner(system.w, held, 1 - held) if local.is_box else None
    return by_products(system, rough)


def _exchanged(local: Local, old: _Round, found: Corrections, is_large: Array) -> _Round:
    """Step as far as no further constraint binds. Loosen those whose multiplier may be 0 or less.

    Along a weak direction the least multiplier matters, so it is judged beside its own spread.
    """
    (lower, upper), w, sides = local.bounds(), old.w, old.sides
    ends = found.points - w + found.moves
    move = jnp.where(sides == 0, ends.mean(0), 0)
    if not local.is_box:
        return old._replace(w=local.lifted.clip(w + move))
    linear = jax.linearize(local.equations, w)[1]
    values = found.values + finite_or(jax.vmap(linear)(found.moves))
    is_tight = (sides != 0) == (jnp.arange(len(w)) < local.lifted.form.size)
    towards = jnp.where(sides != 0, sides, jnp.where(is_tight | (move < 0), -1, 1))
    bound = jnp.where(towards < 0, lower, upper)
    # Slacks, or multipliers where a bound holds: now, and after the step for each sample.
    now = towards * jnp.where(sides == 0, bound - w, -found.values[0])
    then = towards * jnp.where(sides == 0, bound - w - ends, -values)
    mean, spread = then.mean(0), finite_or(then.max(0) - then.min(0))
    may_change = jnp.isfinite(bound) & (lower < upper)
    crosses = may_change & ~is_tight & is_large & (mean < -spread)
    lengths = jnp.where(crosses, ratio(positive(now), positive(now) - mean), 1)
    length = lengths.min()
    blocks = crosses & (lengths <= length + BOUND)
    loosens = may_change & is_tight & (mean < jnp.where(old.has_blocked, -spread, spread))
    changes = blocks | (loosens & ~blocks.any())
    sides = jnp.where(changes, towards - sides, sides)
    w = local.lifted.clip(jnp.where(sides != 0, bound, w + length * move))
    return old._replace(w=w, sides=sides, has_blocked=old.has_blocked | blocks)


def examined(form: Form, found: Verdict, enough: Array) -> Distance:
    """By Newton's steps on what binds. The point stays if it is near `enough` to where they end."""
    given, error, count = Report(found.x, found.duals), found.error, form.size - form.layout.hidden
    local = Local.at(form, *given[:2])
    w, (lower, upper), eps = local.w, local.bounds(), jnp.finfo(error.dtype).eps

    def one_round(old: _Round) -> _Round:
        value, magnitudes = local.equations(old.w), local.magnitudes(old.w)
        scales = _usable(Scales.shared(magnitudes, old.w, value), magnitudes)
        first = binding(old.w, value, lower, upper, scales, clip(error, 16 * eps, BOUND))
        sides = jnp.where(old.count == 0, _loosest(local, first), old.sides)
        at = jnp.where(sides == 0, old.w, jnp.where(sides < 0, lower, upper))
        system = System(local.equations, local.lifted.clip, at, sides != 0, scales)
        misfit = max_norm(
            system.rows * positive(jnp.abs(value) - magnitudes.forward(_leftovers(at)))
        )
        found = _corrections(local, system, jnp.minimum(misfit, BOUND))
        ends = found.points - at + found.moves
        typical = norm(ends.T) / len(ends) ** 0.5
        distance, step = (_size(v, at, scales.lengths, count) for v in (typical, ends.mean(0)))
        new = _exchanged(local, old._replace(w=at, sides=sides), found, distance > enough)
        has_settled = (misfit <= 32 * eps) | (misfit > old.misfit / 2) | (not local.is_direct)
        is_noise = (2 * step <= distance) | ((distance <= BOUND) & (distance > old.error / 2))
        is_done = has_settled & ((distance <= enough) | is_noise) & (new.sides == sides).all()
        spread = jnp.abs(ends - ends.mean(0)).max(0)
        new = new._replace(spread=spread, error=distance, misfit=misfit, count=old.count + 1)
        new = new._replace(is_singular=found.freedom[:count].sum() > BOUND)
        return new._replace(is_done=is_done | ~jnp.isfinite(distance)), scales.lengths

    far, no = jnp.full_like(error, jnp.inf), jnp.zeros(len(w), bool)
    start = _Round(w, 0 * w, no, 0 * w, far, far, no[0], no[0], jnp.int32(0)), w
    goes_on = lambda carry: ~carry[0].is_done & (carry[0].count < _ROUNDS)
    end, lengths = loop(goes_on, lambda carry: one_round(carry[0]), start)
    # With no first correction, as at an infinite slope, the backward error is all that is known.
    is_unknown = ~jnp.isfinite(end.error) & (end.count == 1)
    travelled = _size(end.w - w, w, lengths, count)
    has_arrived = end.is_done & (end.error <= BOUND) & (end.misfit <= accurate_tolerance(w.dtype))
    is_taken = has_arrived & ~(travelled <= enough)
    size = jnp.maximum(_size(end.spread, end.w, lengths, count), end.error)
    size += jnp.where(is_taken, 0, travelled)
    is_near = is_taken | (jnp.maximum(end.error, travelled) <= BOUND)
    point = select(is_taken, local.report(end.w, found.duals), given)
    return Distance(point, finite_or(size, 1), is_near | is_unknown, is_taken, end.is_singular)


def estimated(form: Form, found: Verdict, has_condition: bool) -> Distance:
    """At little cost, which is enough for a well-conditioned problem."""
    point, eps, no = Report(found.x, found.duals), jnp.finfo(found.x.dtype).eps, jnp.array(False)
    distance = jnp.full_like(found.error, jnp.inf)
    if has_condition:
        distance = jnp.asarray(found.condition) * (found.error + eps)
    elif is_direct(form):
        glance = lambda: _glance(Local.at(form, *point[:2]), form.size - form.layout.hidden)
        distance = run_instance(glance, work_of(form))
    return Distance(point, distance, no, no, no)
