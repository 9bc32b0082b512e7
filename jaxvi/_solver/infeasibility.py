"""Prove that a set is empty, after a solve has failed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.backward_errors import accurate_tolerance
from jaxvi._form.region import Region
from jaxvi._jax.loops import loop
from jaxvi._linalg import krylov
from jaxvi._linalg.vectors import dot, finite_or, joined, norm, ratio
from jaxvi.methods._search import backtrack

_STEPS = 50


def is_empty(region: Region, x: Array) -> Array:
    """Minimise the squared violation |r|^2 / 2, by Gauss-Newton steps, and test its gradient g.

    By convexity no point of the set is nearer than |r|^2 / |g|. If that is beyond all reach
    while r is clear of rounding, the set counts as empty.
    """
    norms = finite_or(region.gradient_norms(x))
    weights, tol = ratio(1, norms, 1), accurate_tolerance(x.dtype)

    def violations(y: Array) -> Array:
        rows, outside = region.excess(y)
        return joined([weights * rows, outside], y)

    def step(carry: Any) -> Any:
        y, damping, _, k = carry
        r, forward = jax.linearize(violations, y)
        transposed = jax.linear_transpose(forward, y)
        backward = lambda v: transposed(v)[0]
        size = 1 + norm(y)
        proved = (dot(r, r) > tol**-0.5 * size * norm(backward(r))) & (norm(r) > 100 * tol * size)
        move, _ = krylov.least_squares(
            forward, backward, -r, 0 * size, krylov.budget(len(y)), damping
        )

        def attempt(length: Array) -> tuple[Array, Array]:
            return norm(violations(y + length * move)) <= norm(r), y + length * move

        passed, moved, length, _ = backtrack(attempt, jnp.ones_like(size), 0.3, 8)
        damping = jnp.where(length == 1, damping / 4, damping / length + 1e-6)
        done = proved | ~(norm(r) > 100 * tol * size)
        return jnp.where(passed, moved, y), damping, proved, jnp.where(done, _STEPS, k + 1)

    start = x, jnp.full((), 1e-6, x.dtype), jnp.array(False), jnp.int32(0)
    return loop(lambda carry: carry[-1] < _STEPS, step, start)[2]
