"""The nearby problem in which every slack times its multiplier is mu."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.batching import run_instance
from jaxvi._form.accuracy import accurate_tolerance
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.solution import RUNNING
from jaxvi._jax.loops import loop
from jaxvi._linalg.vectors import finite_or, ratio
from jaxvi.methods import InteriorPoint


def require_slacks(form: Form) -> None:
    if form.region.projections or form.resolvent is not None or not form.is_plain:
        raise ValueError(
            "`smoothing` needs a set made of bounds and rows, which have slacks. Cones, `L1Ball`, "
            "`Projection`, resolvents, `System` and `within` have none: use `smoothing=0`."
        )


def barrier_forces(x: Array, lower: Array, upper: Array, mu: Array) -> tuple[Array, Array]:
    """mu over the slack of each lower and upper bound; 0 where there is none."""

    def force(bound: Array, sign: int) -> Array:
        barred = jnp.isfinite(bound) & (lower != upper)
        return ratio(mu, jnp.where(barred, sign * (x - finite_or(bound)), 0))

    return force(lower, 1), force(upper, -1)


def barrier_equations(lifted: Lifted, w: Array, mu: Array) -> Array:
    lower, upper = lifted.bounds()
    up, down = barrier_forces(w, lower, upper, mu)
    return jnp.where(lower == upper, w - finite_or(lower), lifted.operator(w) - up + down)


def central_point(form: Form, x: Array, mu: Array) -> tuple[Lifted, Array, Array]:
    """The nearby problem's solution, and whether it was reached."""
    method, tol = InteriorPoint(), accurate_tolerance(x.dtype)

    def gap(state: Any) -> Array:
        products = state.at.slacks * state.at.duals / (mu * state.gain)
        off_centre = jnp.abs(jnp.where(state.at.duals > 0, products - 1, 0)).max()
        return jnp.maximum(state.misfit, off_centre)

    def follow() -> tuple[Array, Array, Array]:
        def goes_on(carry: Any) -> Array:
            is_running = (carry[1] < 100) & (carry[0].status == RUNNING.value)
            return (gap(carry[0]) > 0.1 * tol) & is_running

        step = lambda carry: (method.advance(form, carry[0], mu), carry[1] + 1)
        state, _ = loop(goes_on, step, (method.start(form, x), 0))
        return state.at.w * state.units, state.scale, gap(state) <= 100 * tol

    w, scale, reached = lax.stop_gradient(run_instance(follow, method.pace(form).work))
    return Lifted(form, scale), w, reached
