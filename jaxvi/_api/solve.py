"""`solve`: check the arguments, pick the methods, run them and attach derivatives."""

import functools
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._batch.batching import run_whole
from jaxvi._batch.deferral import fast_first
from jaxvi._batch.door import in_one_launch
from jaxvi._certify.certificates import multipliers
from jaxvi._certify.confirmation import confirmed
from jaxvi._derivatives.failures import constant_only_if
from jaxvi._derivatives.implicit import implicit
from jaxvi._derivatives.smoothing import barrier_forces, require_slacks
from jaxvi._derivatives.unrolling import unrolled
from jaxvi._form.basis import Basis
from jaxvi._form.entry import flatten, prepare
from jaxvi._form.estimates import seed_of
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._form.solution import Diagnosis, History, Multipliers, Solution, Status
from jaxvi._form.validation import is_invalid
from jaxvi._jax.loops import any_instance
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._jax.pytree import PyTree, is_traced, require_callable
from jaxvi._jax.settings import own_settings
from jaxvi._solver.chain import run_chain
from jaxvi._solver.diagnosis import diagnose
from jaxvi._solver.driver import Limits, Outcome, is_final
from jaxvi._solver.infeasibility import ended_if_empty
from jaxvi._solver.refinement import Accuracy, refined
from jaxvi._solver.resumption import no_progress
from jaxvi._solver.watching import Watch
from jaxvi._thresholds import ALWAYS_DENSE, BRIEF, BRIEF_LEADER
from jaxvi._trace.cache import is_our_object, staged
from jaxvi.methods._defaults import default_chain, is_worth_polishing, members_of, unrolled_default
from jaxvi.methods.base import Method, require_method, traced
from jaxvi.methods.chain import Chain
from jaxvi.methods.newton.interior_point import InteriorPoint
from jaxvi.methods.newton.semismooth import Newton
from jaxvi.methods.pivoting.active_set import ActiveSet

_MOST_STEPS = 2**30


def solve(
    problem: Any,
    x0: PyTree = None,
    method: Any = None,
    *,
    tol: Any = None,
    max_steps: Any = None,
    history: int = 0,
    derivative: Literal["implicit", "unroll"] = "implicit",
    smoothing: Any = 0.0,
    fallback: bool = True,
    key: Any = None,
    verbose: bool = False,
    callback: Callable[[int, PyTree, float], Any] | None = None,
    time_limit: Any = None,
) -> Solution:
    """Solve a problem. It composes with `jit`, `vmap`, `grad`, `scan` and `shard_map`.

    Args:
        problem: a `VI`, `QVI`, `Inclusion`, `System`, `Equilibrium`, `FixedPoint` or `MPEC`.
        x0: the start, any pytree of arrays, or an earlier `Solution`. If that ran out of
            steps or time on this problem, the run goes on where it stopped. It may be left out
            where the problem shows the shape. The result has its dtype.
        method: one of `jaxvi.methods`, or one of your own. By default one is picked by
            structure and size, with fall-backs.
        tol: a bound on `residual`; 0 runs `max_steps` steps and returns the last point. The
            default bounds each equation's misfit beside the size of its own terms: by 1e-8 in
            float64, 1e-4 in float32, and 5e-3 for the averaging methods.
        max_steps: the most steps, over all methods tried.
        history: how many evenly spaced records of step, x and residual to keep.
        derivative: "implicit" differentiates the exact solution, "unroll" the steps taken.
        smoothing: if positive, the implicit derivative is that of the nearby problem in which
            each slack times its multiplier is this number.
        fallback: with False, only the first method of the chain is compiled and run. That shortens
            a first call under `jit`; an instance that needed more comes back unsolved.
        key: a random key, for a `Sampled` operator or a method that draws terms. The same key
            gives the same run.
        verbose: print a line at each check of each instance.
        callback: called at each check as `callback(step, x, residual)`, with NumPy arrays.
        time_limit: the seconds, compilation apart, after which the next check returns the best
            point as TIME_LIMIT.

    >>> def price(cost):
    ...     return jaxvi.solve(jaxvi.mcp(lambda x: x**3 + x - cost, 0.0, jnp.inf), 0.0).x
    >>> print(price(2.0).round(6), jax.grad(price)(2.0).round(6))
    1.0 0.25
    """
    if method is not None:
        require_method("`method`", method)
    if not isinstance(fallback, (bool, np.bool_)):
        raise TypeError(f"`fallback` must be True or False, and not traced; got {fallback!r}.")
    if derivative not in ("implicit", "unroll"):
        raise ValueError(f'`derivative` must be "implicit" or "unroll", got {derivative!r}.')
    if not isinstance(history, numbers.Integral) or history < 0:
        raise ValueError(f"`history` must be a number of records, 0 or more, got {history!r}.")
    if callback is not None:
        require_callable("callback", callback)
    watch = Watch(bool(verbose), callback)
    progress = _to_go_on_from(x0, is_limited=max_steps is not None or time_limit is not None)
    with own_settings():
        method, problem, x0, duals = prepare(method, problem, x0)
        dtype = jax.tree.leaves(x0)[0].dtype
        limits = Limits(_number("tol", tol, dtype), _number("max_steps", max_steps, np.int32))
        limits = limits._replace(seconds=_number("time_limit", time_limit, dtype))
        smoothing, seed = _number("smoothing", smoothing, dtype), seed_of(key)
    if smoothing is not None and not is_traced(smoothing) and smoothing == 0:
        smoothing = None
    unroll = None
    if derivative == "unroll":
        if is_traced(max_steps) or smoothing is not None:
            raise ValueError(
                '`derivative="unroll"` needs a concrete `max_steps` and no `smoothing`.'
            )
        unroll = 0 if limits.steps is None else max(int(limits.steps), 1)
    run = staged(
        _described,
        problem,
        x0,
        duals,
        seed,
        method,
        limits,
        smoothing,
        None if unroll is not None else progress,
    )
    is_whole = problem._is_staged_whole
    size = sum(map(np.size, jax.tree.leaves(x0)))
    is_brief = (
        method is None and max_steps is None and size <= (BRIEF_LEADER if is_whole else BRIEF)
    )
    has_fall_backs = method is None or isinstance(method, (Chain, InteriorPoint, ActiveSet))

    def attempt(fast_only: bool, examines: bool = True) -> tuple[Solution, Array]:
        options = dict(history=int(history), unroll=unroll, fast_only=fast_only, watch=watch)
        options |= dict(is_alone=run.is_concrete, examines=examines)
        return run(_solve, is_brief and (fast_only or is_whole), is_whole, **options)

    if is_whole:
        return attempt(fast_only=False)[0]
    if has_fall_backs and not fallback:
        return attempt(fast_only=True)[0]
    # The first is not meant to end SOLVED, and the others must not be run twice.
    if (
        (not is_traced(limits.tol) and limits.tol == 0)
        or watch != Watch()
        or time_limit is not None
    ):
        return attempt(fast_only=False)[0]
    # The examination waits with the fall-backs, unless those take far longer to compile.
    waits = size <= ALWAYS_DENSE or not has_fall_backs
    deferred = lambda fast_only: attempt(fast_only, examines=not (fast_only and waits))
    return fast_first(deferred, run.key, may_defer=has_fall_backs)


def _to_go_on_from(x0: PyTree, is_limited: bool) -> Array | None:
    """A call with no limit can do without it, and compiles for it only where it sees some."""
    if not isinstance(x0, Solution) or x0.progress is None:
        return None
    is_seen = not is_traced(x0.progress) and np.asarray(x0.progress).any()
    return x0.progress if is_limited or is_seen else None


def _number(name: str, value: Any, dtype: Any) -> Any:
    """An option that is one number, 0 or more, or None."""
    if value is None:
        return None
    if getattr(value, "shape", ()) or not isinstance(value, (numbers.Real, jax.Array, np.ndarray)):
        raise TypeError(f"`{name}` must be one number, got {value!r}.")
    if is_traced(value):
        return jax.lax.stop_gradient(jnp.asarray(value, dtype))
    whole = dtype is np.int32
    value = min(float(value), _MOST_STEPS) if whole else float(value)
    if not value >= 0 or (whole and value % 1):
        raise ValueError(f"`{name}` must be a {'whole ' * whole}number, 0 or more, got {value:g}.")
    return np.asarray(value, dtype)


def _described(
    problem: Any, x0: PyTree, duals: Any, seed: Array | None, method: Any, *options: Any
) -> tuple[Any, ...]:
    """Trace all that the user wrote."""
    form, guess = flatten(method, problem, x0, duals, seed)
    # A method of ours alone comes through as it is, and is checked where no call traces it again.
    invalid = is_invalid(problem if is_our_object(method) else (problem, method))
    if method is not None:
        method = traced(method, problem, form, guess.x)
    return form, guess, method, invalid, *options


def _chain(method: Method | None, form: Form, guess: Report, unroll: bool) -> tuple[Method, ...]:
    if method is not None:
        return members_of(method, form)[: 1 if unroll else None]
    return (unrolled_default(form),) if unroll else default_chain(form, guess.duals is not None)


def _outputs(
    form: Form, x: Array, duals: Array, value: Array, mu: Any, side: Any
) -> tuple[PyTree, Multipliers]:
    found = multipliers(form, x, duals, value, side)
    if mu is not None:
        forces = barrier_forces(x, form.region.lower, form.region.upper, mu)
        lower, upper = map(form.layout.unravel, forces)
        found = found._replace(lower=lower, upper=upper)
    return form.layout.unravel(x), found


def _solve(
    form: Form,
    guess: Report,
    method: Method | None,
    invalid: Array,
    limits: Limits,
    smoothing: Array | None,
    progress: Array | None,
    *,
    history: int,
    unroll: int | None,
    fast_only: bool,
    examines: bool,
    watch: Watch,
    is_alone: bool,
) -> tuple[Solution, Array]:
    """The solution, and whether any instance has a status that more work could change."""
    chain = _chain(method, form, guess, unroll is not None)
    quick = replace(form, fast_only=fast_only)
    seen = chain[0]._seen(form) if isinstance(chain[0], Newton) else form
    if smoothing is not None:
        require_slacks(form)
        smoothing = jnp.maximum(smoothing, jnp.finfo(smoothing.dtype).eps ** 0.75)

    invalid |= is_invalid(method)
    if limits.tol is not None:
        invalid |= ~(limits.tol >= 0)

    def search() -> tuple[Outcome, Diagnosis, Basis | None]:
        explains = limits.tol is None or limits.tol != 0
        if_empty = functools.partial(ended_if_empty, quick, explains)
        outcome = run_chain(
            chain, quick, guess, limits, history, invalid, watch, progress, if_empty, in_one_launch
        )
        accuracy = Accuracy.unknown(outcome.best.error)
        if limits.tol is None:
            outcome, accuracy = refined(
                replace(seen, fast_only=fast_only), outcome, unroll is None, examines
            )
        diagnosis = diagnose(quick, outcome, accuracy, guess.x, explains, is_alone)
        return outcome._replace(basis=None), diagnosis, outcome.basis

    outcome, diagnosis, basis = run_whole(search, form)
    form = form.on_piece(outcome.best.pieces)
    best, status = outcome.best, confirmed(form, outcome.best, outcome.status, limits.tol)
    table = None if outcome.records is None else outcome.records.table
    if unroll is None:
        solved = status == Status.SOLVED.value
        sources = chain[:1] if form.is_kinked else chain
        rough = limits.tol is not None and is_worth_polishing(chain[0], form)
        rough = rough or any(m.pace(quick).accept > 1e-3 for m in sources)
        x, found = implicit(seen, best, solved, _outputs, smoothing, rough, basis)
        # The way to an exact solution does not matter to it, but does to all else.
        x, found = constant_only_if(solved, (x, found), (guess, method))
        residual = constant_only_if(solved, best.residual, (form, guess, method))
        table = constant_only_if(jnp.array(False), table, (form, guess, method))
    else:
        limit = unroll or chain[0].pace(form).steps
        best, table = unrolled(chain[0], form, guess, outcome, limit)
        x, found = _outputs(form, best.x, best.duals, best.value, None, None)
        residual = best.residual
    records = None
    if table is not None:
        steps, work = lax.stop_gradient((table[:, 0], table[:, 2]))
        records = History(steps, form.layout.unravel(table[:, 3:]), table[:, 1], work)
    counts = outcome.steps, outcome.evaluations
    progress = no_progress(form) if outcome.progress is None else outcome.progress.flat()
    progress = vary(progress, varying_axes(status))
    solution = Solution(x, status, residual, *counts, found, records, diagnosis, progress)
    return solution, any_instance(~is_final(status))
