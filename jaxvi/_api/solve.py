"""`solve`: check the arguments, pick the methods, run them in tiles and attach derivatives."""

import numbers
from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._derivatives.failures import constant_only_if
from jaxvi._derivatives.implicit import implicit
from jaxvi._derivatives.smoothing import barrier_forces, require_slacks
from jaxvi._derivatives.unrolling import unrolled
from jaxvi._form.basis import Basis
from jaxvi._form.certificates import Report, multipliers
from jaxvi._form.confirmation import confirmed
from jaxvi._form.entry import flatten, prepare
from jaxvi._form.flat import Flat
from jaxvi._form.solution import Diagnosis, History, Multipliers, Solution, Status
from jaxvi._form.validation import is_invalid
from jaxvi._jax.batching import run_compiled
from jaxvi._jax.cache import is_our_object, staged
from jaxvi._jax.haste import hasty_first
from jaxvi._jax.loops import any_lane
from jaxvi._jax.pytree import PyTree, is_traced
from jaxvi._jax.settings import own_settings
from jaxvi._solver.chain import run_chain
from jaxvi._solver.defaults import default_chain, unrolled_default
from jaxvi._solver.diagnosis import diagnose
from jaxvi._solver.driver import Limits, Outcome, is_final
from jaxvi.methods._custom import Custom, is_custom
from jaxvi.methods.base import Method, require_fit

_MOST_STEPS = 2**30
_BRIEF = 20  # unknowns, up to which a default's first method takes next to no time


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
) -> Solution:
    """Solve a problem. It composes with `jit`, `vmap`, `grad`, `scan` and `shard_map`.

    Args:
        problem: a `VI`, `QVI`, `Inclusion`, `System`, `Equilibrium` or `FixedPoint`.
        x0: the start, any pytree of arrays, or an earlier `Solution`. It may be left out where
            the problem shows the shape. The result has its dtype.
        method: one of `jaxvi.methods`, or a class of yours with `init` and `step`. By default
            one is picked by structure and size, with fall-backs.
        tol: a bound on `residual`; 0 runs `max_steps` steps and returns the last point. The
            default bounds each equation's misfit beside the size of its own terms: by 1e-8 in
            float64, 1e-4 in float32, and 5e-3 for the averaging methods.
        max_steps: the most steps, over all methods tried.
        history: how many evenly spaced records of step, x and residual to keep.
        derivative: "implicit" differentiates the exact solution, "unroll" the steps taken.
        smoothing: if positive, the implicit derivative is that of the nearby problem in which
            each slack times its multiplier is this number.

    >>> def price(cost):
    ...     return jaxvi.solve(jaxvi.mcp(lambda x: x**3 + x - cost, 0.0, jnp.inf), 0.0).x
    >>> print(price(2.0).round(6), jax.grad(price)(2.0).round(6))
    1.0 0.25
    """
    if method is not None:
        is_custom(method)
    if derivative not in ("implicit", "unroll"):
        raise ValueError(f'`derivative` must be "implicit" or "unroll", got {derivative!r}.')
    if not isinstance(history, numbers.Integral) or history < 0:
        raise ValueError(f"`history` must be a number of records, 0 or more, got {history!r}.")
    with own_settings():
        method, problem, x0, duals = prepare(method, problem, x0)
        dtype = jax.tree.leaves(x0)[0].dtype
        limits = Limits(_number("tol", tol, dtype), _number("max_steps", max_steps, np.int32))
        smoothing = _number("smoothing", smoothing, dtype)
    if smoothing is not None and not is_traced(smoothing) and smoothing == 0:
        smoothing = None
    unroll = None
    if derivative == "unroll":
        if is_traced(max_steps) or smoothing is not None:
            raise ValueError(
                '`derivative="unroll"` needs a concrete `max_steps` and no `smoothing`.'
            )
        unroll = 0 if limits.steps is None else max(int(limits.steps), 1)
    run = staged(_described, problem, x0, duals, method, limits, smoothing)
    is_brief = (
        method is None and max_steps is None and sum(map(np.size, jax.tree.leaves(x0))) <= _BRIEF
    )

    def attempt(hasty: bool) -> tuple[Solution, Array]:
        return run(_solve, is_brief and hasty, history=int(history), unroll=unroll, hasty=hasty)

    if not is_traced(limits.tol) and limits.tol == 0:  # it is not meant to end SOLVED
        return attempt(hasty=False)[0]
    return hasty_first(attempt, run.key, may_postpone=method is None)


def _number(name: str, value: Any, dtype: Any) -> Any:
    """An option that is one number, 0 or more, or None."""
    if value is None:
        return None
    if (
        not isinstance(value, (numbers.Real, jax.Array, np.ndarray))
        or getattr(value, "shape", ()) != ()
    ):
        raise TypeError(f"`{name}` must be one number, got {value!r}.")
    if is_traced(value):
        return jax.lax.stop_gradient(jnp.asarray(value, dtype))
    whole = dtype is np.int32
    value = min(float(value), _MOST_STEPS) if whole else float(value)
    if not value >= 0 or (whole and value % 1):
        raise ValueError(f"`{name}` must be a {'whole ' * whole}number, 0 or more, got {value:g}.")
    return np.asarray(value, dtype)


def _described(
    problem: Any, x0: PyTree, duals: Multipliers | None, method: Any, *options: Any
) -> tuple[Any, ...]:
    """Trace all that the user wrote."""
    flat, guess = flatten(method, problem, x0, duals)
    # A method of ours alone comes through as it is, and is checked where no call traces it again.
    invalid = is_invalid(problem if is_our_object(method) else (problem, method))
    if method is not None and is_custom(method):
        method = Custom.of(method, problem, flat, guess.x)
    elif method is not None:
        require_fit(method, flat)
        method = method._closed(flat, guess.x)
    return flat, guess, method, invalid, *options


def _chain(method: Method | None, flat: Flat, guess: Report, unroll: bool) -> tuple[Method, ...]:
    if method is not None:
        return (method,)
    chain = (unrolled_default(flat),) if unroll else default_chain(flat, guess.duals is not None)
    is_convex = not (flat.region.is_moving or flat.region.is_curved_surface)
    if flat.is_kinked and not (flat.is_plain and is_convex):
        require_fit(chain[-1], flat)
    return chain


def _outputs(
    flat: Flat, x: Array, duals: Array, value: Array, mu: Any, side: Any
) -> tuple[PyTree, Multipliers]:
    found = multipliers(flat, x, duals, value, side)
    if mu is not None:
        lower, upper = map(
            flat.layout.unravel, barrier_forces(x, flat.region.lower, flat.region.upper, mu)
        )
        found = found._replace(lower=lower, upper=upper)
    return flat.layout.unravel(x), found


def _solve(
    flat: Flat,
    guess: Report,
    method: Method | None,
    invalid: Array,
    limits: Limits,
    smoothing: Array | None,
    *,
    history: int,
    unroll: int | None,
    hasty: bool,
) -> tuple[Solution, Array]:
    """The solution, and whether any instance has a status that more work could change."""
    chain, quick = _chain(method, flat, guess, unroll is not None), replace(flat, is_hasty=hasty)
    if smoothing is not None:
        require_slacks(flat)
        smoothing = jnp.maximum(smoothing, jnp.finfo(smoothing.dtype).eps ** 0.75)

    invalid |= is_invalid(method)
    if limits.tol is not None:
        invalid |= ~(limits.tol >= 0)

    def search() -> tuple[Outcome, Array, Diagnosis, Basis | None]:
        outcome = run_chain(chain, quick, guess, limits, history, invalid)
        found = diagnose(quick, outcome, guess.x, limits.tol is None or limits.tol != 0)
        return outcome._replace(basis=None), *found, outcome.basis

    outcome, status, diagnosis, basis = run_compiled(search, flat)
    best, status = outcome.best, confirmed(flat, outcome.best, status, limits.tol)
    table = None if outcome.records is None else outcome.records.table
    if unroll is None:
        solved = status == Status.SOLVED.value
        rough = limits.tol is not None or chain[0]._pace(flat).accept > 1e-3
        x, found = implicit(flat, best, solved, _outputs, smoothing, rough, basis)
        # The way to an exact solution does not matter to it, but does to all else.
        x, found = constant_only_if(solved, (x, found), (guess, method))
        residual = constant_only_if(solved, best.residual, (flat, guess, method))
        table = constant_only_if(jnp.array(False), table, (flat, guess, method))
    else:
        limit = unroll or chain[0]._pace(flat).steps
        best, table = unrolled(chain[0], flat, guess, outcome, limit)
        (x, found), residual = (
            _outputs(flat, best.x, best.duals, best.value, None, None),
            best.residual,
        )
    records = None
    if table is not None:
        records = History(
            lax.stop_gradient(table[:, 0]), flat.layout.unravel(table[:, 2:]), table[:, 1]
        )
    solution = Solution(
        x, status, residual, outcome.steps, outcome.evaluations, found, records, diagnosis
    )
    return solution, any_lane(~is_final(status))
