"""The default for problems with more conditions than unknowns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.residuals import stacked
from jaxvi._form.solution import Status
from jaxvi._jax.mapping import Work
from jaxvi._linalg import krylov
from jaxvi._linalg.vectors import max_norm, norm
from jaxvi._trace.smoothness import transposed
from jaxvi.methods._search import backtrack
from jaxvi.methods._steps import give_up, running
from jaxvi.methods.base import Method
from jaxvi.methods.pace import Pace


class _State(NamedTuple):
    x: Array
    damping: Array
    estimate: Array
    evaluations: Array
    status: Array


class LeastSquares(Method):
    """Levenberg-Marquardt steps, matrix-free, on the stacked natural residuals."""

    takes = ("resolvent", "moving set", "system", "within")

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        x = form.region.clip(x)
        one = jnp.ones((), x.dtype)
        return _State(x, 1e-2 * one, jnp.inf * one, jnp.int32(0), running())

    def advance(self, form: Form, state: _State) -> _State:
        x, equations = state.x, stacked(form, state.x)
        residual, forward = jax.linearize(lambda y: equations(form, y), x)
        merit = norm(residual)
        damping = state.damping * jnp.minimum(merit / (1 + norm(x)), 1)
        limit = min(krylov.budget(len(x)), 8 * len(x) + 8)
        turned = transposed(forward, x)
        move, products = krylov.least_squares(
            forward, turned, -residual, 1e-4 * merit, limit, damping
        )

        def attempt(length: Array) -> tuple[Array, tuple[Array, Array]]:
            y = form.region.clip(x + length * move)
            new = equations(form, y)
            return norm(new) < (1 - 1e-4 * length) * merit, (y, max_norm(new))

        passed, (y, estimate), length, tries = backtrack(attempt, jnp.ones_like(merit), 0.4, 8)
        damping = state.damping * jnp.where(passed, jnp.where(length == 1, 0.3, 3), 100)
        count = max(1, sum(group.count for group in form.components))
        return _State(
            jnp.where(passed, y, x),
            jnp.maximum(damping, 1e-6).astype(x.dtype),
            jnp.where(passed, estimate, 0),
            state.evaluations + count * (1 + products + tries),
            give_up(state.status, damping > 1e6, Status.STALLED),
        )

    def pace(self, form: Form) -> Pace:
        work = Work(64 * form.size * max(1, sum(group.count for group in form.components)))
        return super().pace(form)._replace(steps=200, patience=0, gap=20, work=work)
