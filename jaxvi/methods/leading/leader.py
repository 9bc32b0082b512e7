"""A relaxation that finds the right piece, then moves between pieces until none descends."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.rare import only_where
from jaxvi._form.accuracy import accurate_tolerance
from jaxvi._form.form import Form
from jaxvi._form.pairs import Finding, Pairs
from jaxvi._form.reports import Report
from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.mapping import Work
from jaxvi._jax.pytree import select
from jaxvi._linalg.vectors import joined, max_norm
from jaxvi.methods._steps import give_up, running
from jaxvi.methods.base import Method
from jaxvi.methods.leading._neighbours import is_searched, neighbours
from jaxvi.methods.leading._units import in_units, units_of
from jaxvi.methods.newton._descent import (
    FIRST_MU,
    SOFT,
    Descent,
    DescentState,
    begun,
    hardest,
    near_mu,
    polished,
    recentred,
)
from jaxvi.methods.pace import Pace

# For each attempt, the rows' first softness and the share of the products that is first allowed.
# Soft rows let the relaxation roam, but a cost that falls fast may outrun them.
_ATTEMPTS = (SOFT, 1.0), (1e-5, 1.0), (1e-7, 1e-2)
_FAILURES = 4  # pieces that are empty or never settle
_MOVES = 60  # from one piece to another
_LONGEST = 150  # steps on one piece


class _Found(NamedTuple):
    """The last point that was stationary on a piece."""

    z: Array
    duals: Array
    sides: Array
    finding: Array


class _State(NamedTuple):
    inner: DescentState  # for z over `units`
    units: Array
    first: DescentState
    attempt: Array
    width: Array  # in the first attempt, the products may be this many times mu
    is_relaxed: Array
    sides: Array
    found: _Found
    age: Array  # steps on this piece
    moves: Array
    failures: Array
    estimate: Array
    status: Array

    @property
    def evaluations(self) -> Array:
        return self.inner.evaluations


def _pairs(form: Form) -> Pairs:
    assert form.pairs is not None
    return form.pairs


def _smooth(form: Form, most: Array, is_relaxed: Array, sides: Array) -> Form:
    """The relaxation or a piece, in one shape. The products are its first rows."""
    pairs, whole = _pairs(form), form.region
    piece = pairs.piece(whole, sides)
    lower, upper = select(is_relaxed, (whole.lower, whole.upper), (piece.lower, piece.upper))
    rows = (pairs.products(most, is_relaxed),) * bool(pairs.count) + whole.rows
    region = replace(whole, lower=lower, upper=upper, rows=rows)
    return replace(form, region=region.closed(lower, whole.projector), pairs=None)


def _now(form: Form, state: _State) -> Form:
    width = state.width * jnp.array(_ATTEMPTS, state.width.dtype)[state.attempt, 1]
    return _smooth(form, width * state.inner.mu, state.is_relaxed, state.sides)


def _own_duals(form: Form, inner: DescentState, w: Array) -> Array:
    return (w[form.size :] * inner.scale)[len(inner.scale) - form.region.row_count :]


def _has_failed(state: _State) -> Array:
    """A piece whose rows have had to harden far is most likely empty."""
    is_hard = state.inner.softness < state.inner.mu * 30.0 ** -(1 + state.failures)
    is_long = state.age > _LONGEST
    return (state.inner.status != RUNNING.value) | (~state.is_relaxed & (is_hard | is_long))


class Leader(Method):
    """Scholtes' relaxation with a bound that falls with the barrier's mu, then an active set.

    The relaxed problem ends near one piece of the followers' response. That is solved exactly,
    and left for a neighbouring piece for as long as one descends.
    """

    takes = ("followers",)

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        units = units_of(form, x)
        form, x = in_units(form, units), x / units
        pairs, region, zero = _pairs(form), form.region, jnp.int32(0)
        x = region.pushed_in(x := region.clip(x), 0.1 * jnp.maximum(1, jnp.abs(x)))
        # The slack of each pair starts at the value of its condition, which is one of the rows.
        conditions = region.values(x)[region.row_count - pairs.count :]
        x = pairs.put(x, pairs.of(x)[0], pairs.of(x)[1] + conditions)
        sides, one = pairs.sides(x), jnp.ones((), x.dtype)
        first = Descent().start(replace(form, pairs=None), x)
        x = first.w[: form.size]
        products = jnp.abs(pairs.products(0 * one, one > 0).values(x))
        width = jnp.maximum(products.sum() / max(len(products), 1), 1) / FIRST_MU
        scale = joined([jnp.ones_like(products) / first.gain, first.scale], x)
        inner = begun(_smooth(form, width * FIRST_MU, one > 0, sides), x, first.gain, scale, SOFT)
        found = _Found(x, 0 * first.scale, sides, zero)
        return _State(
            inner,
            units,
            inner,
            zero,
            width,
            one > 0,
            sides,
            found,
            zero,
            zero,
            zero,
            jnp.inf * one,
            running(),
        )

    def advance(self, form: Form, state: _State) -> _State:
        form = in_units(form, state.units)
        inner = Descent().advance(_now(form, state), state.inner)
        state = state._replace(inner=inner, age=state.age + 1, estimate=jnp.inf + state.estimate)
        is_due = (inner.estimate == 0) | _has_failed(state)
        return _again_if_lost(only_where(is_due, lambda: _decided(form, state), state))

    def report(self, form: Form, state: _State) -> Report:
        z, zero = state.inner.w[: form.size], 0 * state.found.finding
        now = _Found(
            z,
            _own_duals(form, state.inner, state.inner.w),
            _pairs(in_units(form, state.units)).sides(z),
            zero,
        )
        z, duals, sides, finding = select(state.found.finding == 0, now, state.found)
        z = form.on_piece(sides).region.clip(state.units * z)
        return Report(z, duals, pieces=jnp.append(sides, finding.astype(z.dtype)))

    def pace(self, form: Form) -> Pace:
        pace = super().pace(form)
        work = Work(16 * (form.size + form.region.row_count + 2 * _pairs(form).count) ** 2)
        return pace._replace(steps=3000, patience=0, gap=100, checks_start=False, work=work)


def _again_if_lost(state: _State) -> _State:
    """From the start with firmer rows, after a failure or once the rows are left far behind."""
    first, inner, zero = state.first, state.inner, 0 * state.attempt
    is_astray = state.is_relaxed & (state.attempt == 0) & (inner.worst > first.worst)
    has_failed = (state.status != RUNNING.value) & (state.found.finding != Finding.TOO_MANY.value)
    attempt = jnp.minimum(state.attempt + 1, len(_ATTEMPTS) - 1)
    softness = jnp.maximum(jnp.array(_ATTEMPTS, inner.mu.dtype)[attempt, 0], hardest(inner.mu))
    again = state._replace(
        inner=first._replace(softness=softness, evaluations=inner.evaluations),
        attempt=attempt,
        is_relaxed=zero == 0,
        age=zero,
        moves=zero,
        failures=zero,
        status=running(),
    )
    return select((is_astray | has_failed) & (attempt > state.attempt), again, state)


def _decided(form: Form, state: _State) -> _State:
    """At the end of a stage: on to a piece, to a better one, or back to the relaxation."""
    inner, n, dtype = state.inner, form.size, state.width.dtype
    has_failed = _has_failed(state)
    polish = lambda: polished(_now(form, state), inner)
    w, residual = only_where(~state.is_relaxed, polish, (inner.w, jnp.inf + inner.mu))
    is_settled = residual <= accurate_tolerance(dtype) * (1 + max_norm(w))
    duals = _own_duals(form, inner, w)
    finding, better, corner = neighbours(form, state.sides, w[:n], duals, is_settled)
    found = select(is_settled, _Found(w[:n], duals, state.sides, finding), state.found)

    moves_on = is_settled & (finding != Finding.NONE_DESCENDS.value)
    # A search that was cut short would only be so again.
    is_unsettled = is_settled & (finding == Finding.TOO_MANY.value) & is_searched(form)
    # After each failure, the relaxation is followed further before a piece is picked.
    level = near_mu(dtype) * 10.0**-state.failures
    is_tight = (_pairs(form).distance(w[:n]) < level / 10) | (inner.mu < level**2)
    enters = state.is_relaxed & (is_tight | has_failed)
    relaxes = ~state.is_relaxed & has_failed & ~moves_on
    sides = jnp.where(enters, _pairs(form).sides(w[:n]), jnp.where(moves_on, better, state.sides))
    failures = state.failures + relaxes
    mu = jnp.where(moves_on | has_failed, near_mu(dtype), inner.mu)
    mu = jnp.where(relaxes, jnp.minimum(1e-3 * 10.0**failures, FIRST_MU), mu).astype(dtype)
    is_spent = is_unsettled | (failures > _FAILURES) | (state.moves + moves_on > _MOVES)
    new = state._replace(
        inner=inner._replace(mu=mu, status=running(), shift=0 * mu),
        is_relaxed=relaxes,
        sides=sides,
        age=0 * state.age,
        moves=state.moves + moves_on,
        failures=failures,
        status=give_up(state.status, is_spent, Status.STALLED),
    )
    w = jnp.where(moves_on, joined([corner, w[n:]], w), inner.w)
    products = (jnp.arange(len(w)) >= n) & (jnp.arange(len(w)) < len(w) - form.region.row_count)
    w = jnp.where(products | (has_failed & (jnp.arange(len(w)) >= n)), 0, w)
    new = new._replace(inner=recentred(_now(form, new), new.inner, w, mu))
    state = select(enters | moves_on | relaxes, new, state)
    return state._replace(
        found=found, estimate=jnp.where(is_settled & ~moves_on, 0, state.estimate)
    )
