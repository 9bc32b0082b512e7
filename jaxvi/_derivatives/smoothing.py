"""The nearby problem in which every slack times its multiplier is mu."""

import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._linalg.vectors import finite_or, ratio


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
