"""What the relaxed-projection methods share: the set as one inequality c(x) <= 0."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.region import Cut, Region
from jaxvi._jax.loops import loop
from jaxvi._linalg.vectors import dot, norm, ratio
from jaxvi.methods._averages import Evidence
from jaxvi.methods._halfspaces import Halfspace
from jaxvi.methods.splitting._cycle import Projector

INNER_STEPS = 64  # the cap of an inner loop; the next outer step takes up what is left
_SEARCH_STEPS = 200


class Anchor(NamedTuple):
    """A Slater point, if `value`, the constraint there, is negative."""

    point: Array
    value: Array

    @classmethod
    def of(cls, region: Region, x: Array) -> "Anchor | None":
        if region.has_formula or region.distance is not None:
            return None
        point = _search(region, x) if region.slater is None else region.slater
        return cls(point, region.cut(point).value)


def _search(region: Region, x: Array) -> Array:
    """A point well inside, by Polyak's steps towards a level that is lowered while it is met."""
    region, x = lax.stop_gradient((region, x))

    def step(carry: Any) -> Any:
        y, best, lowest, depth, k = carry
        value, normal, _ = region.cut(y)
        gained = value < lowest
        best, lowest = jnp.where(gained, y, best), jnp.where(gained, value, lowest)
        first_depth = jnp.abs(value) + 0.1 * norm(normal)
        depth = jnp.where(k == 0, first_depth, depth * jnp.where(gained, 1, 0.7))
        level = jnp.minimum(lowest, 0) - depth
        moved = y - ratio(value - level, dot(normal, normal)) * normal
        # On an unbounded set, going deeper for ever would only loosen the bound.
        settled = (lowest < 0) & (norm(moved - x) > 2 * (1 + norm(best - x)) + norm(x))
        y = jnp.where(jnp.isfinite(moved).all() & ~settled, moved, best)
        return y, best, lowest, jnp.where(settled, 0.5, 1) * depth, k + jnp.where(lowest < 0, 10, 1)

    start = x, x, jnp.full((), jnp.inf, x.dtype), jnp.zeros((), x.dtype), jnp.int32(0)
    return loop(lambda carry: carry[-1] < _SEARCH_STEPS, step, start)[1]


def is_far(region: Region, anchor: Anchor | None, y: Array, reach: Array) -> Array:
    """Whether a bound on y's distance from the set exceeds `reach`.

    The bound is c(y) |y - w| / (c(y) - c(w)) for a Slater point w; with none, only an estimate.
    """
    value, normal, _ = region.cut(y)
    if anchor is None:
        assert region.distance is not None
        return (value > 0) & (region.distance(y) > reach)
    offset = y - anchor.point  # in squares, since a root takes a twentieth of a cheap step
    exceeds = value * value * dot(offset, offset) > (reach * (value - anchor.value)) ** 2
    if region.slater is None:
        exceeds = jnp.where(anchor.value < 0, exceeds, value > reach * norm(normal))
    return (value > 0) & exceeds


def linearised(cut: Cut, y: Array) -> Halfspace:
    return Halfspace(cut.normal, cut.value, y)


def onto(region: Region, halfspace: Halfspace, row: Array) -> Projector:
    """The projection on a halfspace that holds the set, then on the bounds, where T is defined."""

    def project(point: Array, origin: Array, evidence: Evidence) -> tuple[Array, Evidence]:
        multiplier = halfspace.multiplier(point)
        push = multiplier * halfspace.normal
        evidence = evidence.moved(point - push - origin).with_normal(push, multiplier * row)
        return within_bounds(region, point - push, evidence)

    return project


def within_bounds(region: Region, point: Array, evidence: Evidence) -> tuple[Array, Evidence]:
    """The evidence comes in about the point, and goes out about its projection."""
    if not region.has_bounds:
        return point, evidence
    landed = region.clip(point)
    return landed, evidence.moved(landed - point).with_normal(point - landed)
