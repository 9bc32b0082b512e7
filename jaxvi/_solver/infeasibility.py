"""Prove that a set is empty, after a solve has failed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.backward_errors import accurate_tolerance
from jaxvi._form.region import Region
from jaxvi._jax.directions import scattered
from jaxvi._jax.loops import loop
from jaxvi._linalg import krylov
from jaxvi._linalg.vectors import dot, finite_or, joined, norm, ratio
from jaxvi._trace.smoothness import transposed
from jaxvi.methods._search import backtrack

_STEPS = 50


def _looks_convex(rows: Callable[[Array], Array], y: Array, weights: Array, size: Array) -> Array:
    """Whether the weighted rows curve upwards round y. If not, their gradient proves nothing."""
    shares = enumerate((0.01, 1, 1))
    ways = jnp.stack([share * size * scattered(len(y), y.dtype, k) for k, share in shares])
    ahead, behind = jax.vmap(lambda way: (rows(y + way), rows(y - way)))(ways)
    noise = jnp.finfo(y.dtype).eps ** 0.5 * dot(jnp.abs(weights), jnp.abs(ahead) + jnp.abs(behind))
    return ~(dot(weights, ahead + behind - 2 * rows(y)) < -noise).any()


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

    signed = lambda y: weights * region.values(y)

    def step(carry: Any) -> Any:
        y, damping, _, k = carry
        r, forward = jax.linearize(violations, y)
        backward = transposed(forward, y)
        size = 1 + norm(y)
        proved = (dot(r, r) > tol**-0.5 * size * norm(backward(r))) & (norm(r) > 100 * tol * size)
        proved &= _looks_convex(signed, y, r[: region.row_count], size)
        most = krylov.budget(len(y))
        move, _ = krylov.least_squares(forward, backward, -r, 0 * size, most, damping)

        def attempt(length: Array) -> tuple[Array, Array]:
            return norm(violations(y + length * move)) <= norm(r), y + length * move

        passed, moved, length, _ = backtrack(attempt, jnp.ones_like(size), 0.3, 8)
        damping = jnp.where(length == 1, damping / 4, damping / length + 1e-6)
        done = proved | ~(norm(r) > 100 * tol * size)
        return jnp.where(passed, moved, y), damping, proved, jnp.where(done, _STEPS, k + 1)

    start = x, jnp.full((), 1e-6, x.dtype), jnp.array(False), jnp.int32(0)
    return loop(lambda carry: carry[-1] < _STEPS, step, start)[2]
