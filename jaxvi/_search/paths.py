"""`follow`: a branch of solutions, as a parameter changes."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._api.solve import solve
from jaxvi._derivatives.failures import constant_only_if
from jaxvi._form.entry import Problem, flatten, prepare
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted, structure
from jaxvi._form.reports import Report
from jaxvi._form.solution import RUNNING, Solution, Status
from jaxvi._form.validation import cast_floats
from jaxvi._jax.loops import loop
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._jax.progress import progress_bar
from jaxvi._jax.pytree import PyTree, is_traced, require_callable
from jaxvi._jax.settings import own_settings
from jaxvi._trace.cache import staged
from jaxvi._trace.closures import Closed, close
from jaxvi.methods.newton._logarithmic import Coordinates, in_logarithms
from jaxvi.methods.newton.semismooth import uses_rows
from jaxvi.methods.paths._arclength import Course, Walk, advance, begin

_LONGEST = 0.04  # step, as a share of the span or of an entry's size: short enough to draw
_CHUNK = 32  # points between two looks at the progress
_TRIES = 50  # for each point
_POINTS, _TRACED_POINTS, _NUMBERS = 100_000, 1000, 2**27
_ENDINGS = {
    Status.SOLVED: "it ends at an edge of the span",
    Status.MAX_STEPS: "the points ran out; raise `max_points`",
    Status.STALLED: "no step could go on; the branch may end or split there, or meet a continuum",
    Status.NONFINITE: "a value was NaN or infinite just beyond; the branch may leave F's domain",
    Status.DIVERGED: "x grew without bound",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Path:
    """A branch of solutions: `x` at each value of `parameter`, along the leading axis.

    `folds` has the values at which the parameter turns back, in the order of the branch. `status`
    is SOLVED if the branch reached an edge of the span, or `is_closed`. Under `jit` and `vmap`,
    unused rows are NaN. `follow` has an example.
    """

    parameter: Array
    x: PyTree
    folds: Array
    status: Array
    is_closed: Array

    @property
    def success(self) -> Array:
        """Whether the status is SOLVED."""
        return self.status == Status.SOLVED.value

    def __repr__(self) -> str:
        if not isinstance(self.status, (jax.Array, np.ndarray)) or is_traced(self.status):
            return f"Path(parameter={self.parameter}, status={self.status})"
        if (status := np.asarray(self.status)).ndim:
            counts = (
                f"{n:,} {Status(s).name}" for s, n in zip(*np.unique(status, return_counts=True))
            )
            return f"Path: a batch of shape {status.shape}: {', '.join(counts)}."
        t, folds = (v[~np.isnan(v)] for v in map(np.asarray, (self.parameter, self.folds)))
        ended = Status(int(status))
        if not len(t):
            return f"Path: {ended.name}, with no points: no solution was found at the start."
        why = "it is a closed loop" if self.is_closed else _ENDINGS[ended]
        turns = f"It turns back at {', '.join(f'{t:.9g}' for t in folds)}." if len(folds) else ""
        first = f"Path: {ended.name}, with {len(t):,} points from {t[0]:.6g} to {t[-1]:.6g}: {why}."
        return f"{first}\n  {turns}".rstrip()


def follow(
    family: Callable[[Any], Any],
    x0: PyTree,
    span: Any,
    *,
    start: Any = None,
    max_points: int | None = None,
    progress: bool | None = None,
) -> Path:
    """The branch of solutions of `family(t)` that starts near `x0`, at t = `span[0]`.

    It steps along the branch's arc, and so goes round the folds at which a sweep would jump, and
    through the corners at which a bound or a row joins or leaves. It ends when t leaves the span on
    either side, or when it is back at its start. It composes with `jit` and `vmap`.

    Args:
        family: a function from one number to a smooth problem.
        x0: a start for `solve`.
        span: two numbers. The branch sets out towards the second.
        start: the t to start at, if that lies inside the span.
        max_points: by default 100,000, or what fits in a gigabyte; under `jit` or `vmap`, 1,000.
        progress: whether to show a bar. By default a long run shows one to a person.

    >>> path = jaxvi.follow(lambda t: jaxvi.VI(lambda x: x**3 - x - t), -2.0, (-1.0, 1.0))
    >>> print(path.folds.round(6), path.x[-1:].round(6))
    [ 0.3849 -0.3849] [1.324718]
    """
    require_callable("family", family)
    if isinstance(span, (list, tuple)) and not any(map(is_traced, span)):
        span = np.asarray(span, float)
    if jnp.shape(span := span if isinstance(span, np.ndarray) else jnp.asarray(span)) != (2,):
        raise ValueError(f"`span` must be two numbers, got {span!r}.")
    start = span[0] if start is None else start
    is_known = not (is_traced(span) or is_traced(start))
    if is_known and not (0 < np.ptp(span) < np.inf and min(span) <= start <= max(span)):
        raise ValueError(
            f"`span` must be two different numbers round the start {start}, got {span}."
        )
    if max_points is not None and (not isinstance(max_points, numbers.Integral) or max_points < 2):
        raise ValueError(f"`max_points` must be a whole number, 2 or more, got {max_points!r}.")
    if not isinstance(problem := family(start if is_traced(start) else float(start)), Problem):
        raise TypeError(f"`family(t)` must return a problem, got {type(problem).__name__}.")
    first = solve(problem, x0)
    with own_settings():
        x, duals = prepare(None, problem, first)[2:]
        ends = (jnp.asarray(v, first.residual.dtype) for v in (span, start))
    run = staged(_described, family, x, duals, first.status, *ends)
    if not run.is_concrete:
        return run(_whole, count=int(max_points or _TRACED_POINTS))
    size = sum(map(np.size, jax.tree.leaves(x)))
    return _in_chunks(run, first, int(max_points or min(_POINTS, _NUMBERS // size)), progress)


def _described(family: Any, x: PyTree, duals: Any, status: Array, span: Array, t: Array) -> Any:
    span, t = vary((span, t), varying_axes(x))
    at = lambda t: flatten(None, cast_floats(family(t), t.dtype), x, duals)
    form, guess = (both := close(at, t))(t)
    if form.is_kinked or form.is_noisy or form.pairs or not (form.is_plain and form.has_tangents):
        raise TypeError(
            "`follow` needs one smooth problem with forward-mode derivatives: no point-to-set or "
            "sampled operator, kinked constraint, `System`, `within` or `MPEC`."
        )
    if not structure(replace(form, must_factorise=True), rows=True).is_direct:
        raise ValueError(f"`follow` factorises, and cannot with these {form.size:,} unknowns.")
    return both, guess, status, span, t


def _course(both: Closed, guess: Report, span: Array, t: Array) -> tuple[Course, Array, Any]:
    """And the first w, and the map from w to x. Where F has a logarithm, w has those of x."""
    form = both(t)[0]
    is_logarithmic = form.region.has_bounds and form.has_logarithm and not form.region.projections
    coordinates = Coordinates.of(form) if is_logarithmic else None

    def form_at(t: Array) -> Form:
        form = replace(both(t)[0], must_factorise=True)
        return form if coordinates is None else in_logarithms(form, coordinates)

    x = guess.x if coordinates is None else coordinates.logarithm(guess.x)
    lifted = Lifted.of(form_at(t), x, uses_rows(form_at(t)))

    def point(v: Array) -> Array:
        x = v[: form.size] if coordinates is None else coordinates.point(v[: form.size])
        return both(v[-1])[0].region.clip(x)

    course = Course(lambda t: Lifted(form_at(t), lifted.scale), span, _LONGEST)
    return course, lifted.join(x, guess.duals), point


def _walked(
    both: Closed, guess: Report, status: Array, span: Array, t: Array, walk: Walk | None, count: int
) -> tuple[Walk, Array, Array]:
    """So many more points, as rows of x and t, and the folds among them. The rest is NaN."""
    course, w, point = _course(both, guess, span, t)
    if walk is None:
        walk = begin(course, w, t)
        walk = walk._replace(status=jnp.where(status == Status.SOLVED.value, walk.status, status))
    ends, snap = jnp.sort(span), 4 * jnp.finfo(t.dtype).eps * jnp.abs(span).max()

    def step(carry: Any) -> Any:
        walk, rows, folds, used, turns, tries = carry
        walk = advance(course, walk)
        t = walk.here.v[-1]
        t = jnp.where(t < ends[0] + snap, ends[0], jnp.where(t > ends[1] - snap, ends[1], t))
        row = jnp.where(walk.is_new, jnp.append(point(walk.here.v), t), jnp.nan)
        rows, folds = rows.at[used].set(row), folds.at[turns].set(walk.fold)
        return walk, rows, folds, used + walk.is_new, turns + ~jnp.isnan(walk.fold), tries + 1

    def goes_on(carry: Any) -> Array:
        walk, _, _, used, turns, tries = carry
        is_open = (walk.status == RUNNING.value) & (status == Status.SOLVED.value)
        return is_open & (jnp.maximum(used, turns) < count) & (tries < _TRIES * count)

    rows, zero = jnp.full((count, len(guess.x) + 1), jnp.nan, t.dtype), jnp.int32(0)
    return loop(goes_on, step, (walk, rows, rows[:, 0], zero, zero, zero))[:3]


def _whole(
    both: Closed, guess: Report, status: Array, span: Array, t: Array, *, count: int
) -> Path:
    given = both, guess, status, span, t
    walk, rows, folds = _walked(*lax.stop_gradient(given), None, count - 1)
    first = jnp.where(status == Status.SOLVED.value, jnp.append(guess.x, t), jnp.nan)
    rows, folds = jnp.vstack([lax.stop_gradient(first), rows]), jnp.append(folds, jnp.nan)
    # The points lie where the steps fell, which is no function of the data worth a derivative.
    rows, folds = constant_only_if(jnp.array(False), (rows, folds), given)
    x = both(t)[0].layout.unravel(rows[:, :-1])
    return Path(rows[:, -1], x, folds, walk.status, walk.is_closed)


def _begun(both: Closed, guess: Report, status: Array, span: Array, t: Array) -> Any:
    course, w, _ = _course(both, guess, span, t)
    return (both, guess, status, span, t), begin(course, w, t)


_chunk = jax.jit(functools.partial(_walked, count=_CHUNK))


def _in_chunks(run: Any, first: Solution, most: int, progress: bool | None) -> Path:
    given, walk = run(_begun)
    layout, x, t = given[0](given[-1])[0].layout, given[1].x, given[-1]
    rows = [np.append(x, t)[None][: int(first.success)]]
    folds, status = [rows[0][:0, 0]], RUNNING if first.success else first.status
    with own_settings(), progress_bar(progress, unit="point", desc="follow") as bar:
        while first.success and status == RUNNING and sum(map(len, rows)) < most:
            walk, new, turns = _chunk(*given, walk)
            status, new, turns = jax.device_get((walk.status, new, turns))
            rows, folds = [*rows, new[~np.isnan(new[:, -1])]], [*folds, turns[~np.isnan(turns)]]
            status = Status.STALLED if status == RUNNING and not len(rows[-1]) else status
            if bar is not None:
                bar.set_postfix(t=float(walk.here.v[-1]), refresh=False)
                bar.update(len(rows[-1]))
    table, turns = np.concatenate(rows), np.concatenate(folds)
    if len(table) > most:
        table, status = table[:most], RUNNING
        turns = turns[np.isin(turns, table[:, -1])]
    is_closed = walk.is_closed & (status == Status.SOLVED)
    parts = table[:, -1], layout.unravel(table[:, :-1]), turns, np.int32(status), is_closed
    return Path(*jax.device_put(parts))
