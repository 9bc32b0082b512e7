"""The backtracking search of Armijo."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import inner_loop
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._linalg.vectors import dot
from jaxvi._trace.closures import close
from jaxvi.methods._halfspaces import Halfspace

T = TypeVar("T")
_SEARCH_STEPS = 60


def backtrack(
    attempt: Callable[[Array], tuple[Array, T]], first: Array, factor: Any, limit: int
) -> tuple[Array, T, Array, Array]:
    """Try first, first * factor, ... until `attempt(length)` returns (True, result).

    Returns whether one passed, its result and length, and the number of attempts.
    """
    closed = close(attempt, first)
    axes = varying_axes((closed, first))
    passed, result = closed.zeros()

    def step(carry: Any) -> Any:
        length = jnp.where(carry[3] == 0, first, carry[2] * factor).astype(first.dtype)
        return *closed(length), length, carry[3] + 1

    start = vary((passed, result, first, jnp.int32(0)), axes)
    return inner_loop(lambda carry: ~carry[0], step, start, limit)


def separating(
    element: Callable[[Array], Array], x: Array, trial: Array, steep: Array, factor: Any
) -> tuple[Halfspace, Array]:
    """A halfspace that holds the solutions but not x, and the evaluations that it took.

    It goes from `trial` towards x until the element u at that point y has
    <u, x - trial> >= steep |x - trial|^2. The halfspace is then {<u, . - y> <= 0}.
    """
    gap = x - trial

    def attempt(length: Array) -> tuple[Array, Halfspace]:
        y = x - length * gap
        u = element(y)
        return dot(u, gap) >= steep * dot(gap, gap), Halfspace(u, jnp.zeros_like(length), y)

    _, found, _, tries = backtrack(attempt, jnp.ones((), x.dtype), factor, _SEARCH_STEPS)
    # Rounding may fail the test for good, but by monotonicity any finite u still separates.
    useful = (gap != 0).any() & jnp.isfinite(found.normal).all()
    return found._replace(normal=jnp.where(useful, found.normal, 0)), tries
