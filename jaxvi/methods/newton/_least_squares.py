"""The default for problems with more conditions than unknowns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._form.residuals import stacked
from jaxvi._form.solution import Status
from jaxvi._jax.batching import Tiles
from jaxvi._jax.pytree import pytree_dataclass
from jaxvi._jax.smoothness import transposed
from jaxvi._linalg import krylov
from jaxvi._linalg.vectors import max_norm, norm
from jaxvi.methods._search import backtrack
from jaxvi.methods.base import Method, Pace, give_up, running, tiles_for


class _State(NamedTuple):
    x: Array
    damping: Array
    estimate: Array
    evaluations: Array
    status: Array


@pytree_dataclass
class LeastSquares(Method):
    """Levenberg-Marquardt steps, matrix-free, on the stacked natural residuals."""

    def _start(self, flat: Flat, guess: Report) -> _State:
        x = flat.region.clip(guess.x)
        one = jnp.ones((), x.dtype)
        return _State(x, 1e-2 * one, jnp.inf * one, jnp.int32(0), running())

    def _advance(self, flat: Flat, state: _State) -> _State:
        x, equations = state.x, stacked(flat, state.x)
        residual, forward = jax.linearize(lambda y: equations(flat, y), x)
        merit = norm(residual)
        damping = state.damping * jnp.minimum(merit / (1 + norm(x)), 1)
        limit = min(krylov.budget(len(x)), 8 * len(x) + 8)
        move, products = krylov.least_squares(
            forward, transposed(forward, x), -residual, 1e-4 * merit, limit, damping
        )

        def attempt(length: Array) -> tuple[Array, tuple[Array, Array]]:
            y = flat.region.clip(x + length * move)
            new = equations(flat, y)
            return norm(new) < (1 - 1e-4 * length) * merit, (y, max_norm(new))

        passed, (y, estimate), length, tries = backtrack(attempt, jnp.ones_like(merit), 0.4, 8)
        damping = state.damping * jnp.where(passed, jnp.where(length == 1, 0.3, 3), 100)
        count = max(1, sum(group.count for group in flat.components))
        return _State(
            jnp.where(passed, y, x),
            jnp.maximum(damping, 1e-6).astype(x.dtype),
            jnp.where(passed, estimate, 0),
            state.evaluations + count * (1 + products + tries),
            give_up(state.status, damping > 1e6, Status.STALLED),
        )

    def _pace(self, flat: Flat) -> Pace:
        return super()._pace(flat)._replace(steps=200, patience=0)

    def _gap(self, usual: Any) -> Any:
        return 20

    def _tiles(self, flat: Flat) -> Tiles:
        return tiles_for(64 * flat.size * max(1, sum(group.count for group in flat.components)), 16)
