"""What counts as small in each dtype, and as the size of an entry."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.region import Region


def accurate_tolerance(dtype: Any) -> float:
    """The default bound on the error."""
    return 1e-8 if dtype == jnp.float64 else 1e-4


def negligible(dtype: Any) -> float:
    """An entry this small has underflowed, or the terms that it makes soon will."""
    return float(jnp.finfo(dtype).tiny) ** 0.75


def units(region: Region, x: Array) -> Array:
    """The most that counts as an entry's size: 1, less in a tiny set, more for a huge x.

    Without this cap an x that runs away along a direction in which F is constant would pass.
    """
    unit = jnp.ones_like(x)
    if region.formula is not None:
        corners = jax.vmap(region.formula)(jnp.stack([unit, -unit]))
        extent = jnp.maximum(jnp.abs(corners).max(), jnp.abs(x).max())
        unit = jnp.where(extent > 0, jnp.minimum(100 * extent, unit), unit)
    elif region.has_lower and region.has_upper:
        extent = jnp.maximum(jnp.abs(region.lower), jnp.abs(region.upper))
        unit = jnp.where(extent > 0, jnp.minimum(extent, unit), unit)
    return unit + reachable(x.dtype) * jnp.abs(x)


def reachable(dtype: Any) -> float:
    """Times the tolerance, this is the relative accuracy that arithmetic leaves within reach."""
    return float(jnp.finfo(dtype).eps / accurate_tolerance(dtype)) ** 0.5
