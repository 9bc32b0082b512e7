"""How steep an operator is near a point: the scale of tolerances and of first steps."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.form import Form
from jaxvi._form.region import Region
from jaxvi._jax.directions import scattered
from jaxvi._linalg.vectors import finite_or, max_norm, norm, ratio

Operator: TypeAlias = Callable[[Array], Array]


def nearby(region: Region, x: Array, shift: Array) -> Array:
    """x + shift, turned round where that would leave the bounds."""
    moved = x + shift
    return region.clip(jnp.where(region.clip(moved) == moved, moved, x - shift))


def defined_start(form: Form, x: Array) -> Array:
    """x within the bounds; and off them if F is not finite there, as log x is not at 0."""
    region = form.region
    x = region.settled(x) if region.has_formula else region.base(x)
    if form.affine is not None or not region.has_bounds:
        return x
    defined = jnp.isfinite(form.operator(lax.stop_gradient(x))).all()
    return jnp.where(defined, x, region.pushed_in(x, 1.0))


def slope(operator: Operator, region: Region, x: Array, value: Array) -> Array:
    """One positive number for the operator's slope, from one more evaluation."""
    reach = 1e-2 * (1e-1 + jnp.abs(x)) * scattered(x.size, x.dtype)
    y = nearby(region, x, reach)
    secant = finite_or(ratio(norm(operator(y) - value), norm(y - x)))
    # A constant operator has no slope: then its size over the size of x stands in.
    level = finite_or(max_norm(value) / (1 + max_norm(x)))
    found = jnp.where(secant > jnp.finfo(x.dtype).eps ** 0.75 * level, secant, level)
    return lax.stop_gradient(jnp.where(found > 0, found, 1))


def step_near(form: Form, x: Array) -> Array:
    """A step that suits the operator's slope."""
    return 1 / slope(form.operator, form.region, x, form.operator(x))
