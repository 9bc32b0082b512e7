"""How steep an operator is near a point: the scale of tolerances and of first steps."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.flat import Flat
from jaxvi._form.region import Region
from jaxvi._linalg.matrices import is_sparse
from jaxvi._linalg.vectors import finite_or, max_norm, norm, ratio, scattered

Operator: TypeAlias = Callable[[Array], Array]


def nearby(region: Region, x: Array, shift: Array) -> Array:
    """x + shift, turned round where that would leave the bounds."""
    moved = x + shift
    return region.clip(jnp.where(region.clip(moved) == moved, moved, x - shift))


def defined_start(flat: Flat, x: Array) -> Array:
    """x within the bounds; and off them if F is not finite there, as log x is not at 0."""
    region = flat.region
    x = region.project(x) if region.has_formula else region.base(x)
    if flat.affine is not None or not region.has_bounds:
        return x
    defined = jnp.isfinite(flat.operator(lax.stop_gradient(x))).all()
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


def step_near(flat: Flat, x: Array) -> Array:
    """A step that suits the operator's slope."""
    return 1 / slope(flat.operator, flat.region, x, flat.operator(x))


def _largest(changes: Array) -> Array:
    return finite_or(jnp.abs(changes)).max(0)


def forces(flat: Flat, x: Array, value: Array, lengths: Array, share: float) -> Array:
    """By how much each entry of F changes per move of x by `lengths`.

    The tangent alone overstates it at the foot of a root, and a secant, over this `share` of the
    lengths, across a jump; so the smaller counts.
    A flat tangent is let off if F varies between x and x / 2.
    """
    if flat.affine is not None and not is_sparse(flat.affine[0]):
        return jnp.max(jnp.abs(flat.affine[0]) * lengths, axis=1)
    moves = lengths * jnp.stack([scattered(x.size, x.dtype, seed) for seed in (0, 1)])
    points = jnp.concatenate([nearby(flat.region, x, share * moves), flat.region.clip(x / 2)[None]])
    changes = jax.vmap(flat.operator)(points) - value
    secant = _largest(changes[:2]) / share
    if not flat.has_tangents:
        return secant
    tangent = _largest(jax.vmap(lambda move: jax.jvp(flat.operator, (x,), (move,))[1])(moves))
    return jnp.minimum(secant, tangent + (0 if flat.is_set_valued else 100 * _largest(changes[2:])))
