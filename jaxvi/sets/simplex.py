"""The simplex."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._batch.door import faster
from jaxvi._form.layout import Layout
from jaxvi._form.region import Factor, Region, Rows
from jaxvi._jax.loops import loop
from jaxvi._jax.pytree import Requirements
from jaxvi._linalg.vectors import dot, greatest, ratio
from jaxvi._linalg.vectors import total as summed
from jaxvi._trace.smoothness import Shape
from jaxvi.sets.base import Set, array_shape

_COMPARED = 64  # entries, up to which comparing all pairs is quicker than a sort


def _level(values: Array, total: Array, support: Array) -> Array:
    count = summed(support.astype(values.dtype), -1)[..., None]
    return (summed(jnp.where(support, values, 0), -1)[..., None] - total) / count


def _support_by_passes(values: Array, total: Array) -> Array:
    """Michelot's method: drop entries below the level until none is left."""

    def shrink(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        support = carry[0] & (values >= jnp.minimum(_level(values, total, carry[0]), 0))
        return support, jnp.any(support != carry[0])

    return loop(lambda carry: carry[1], shrink, (values >= -total, jnp.array(True)))[0]


def _support_at_once(values: Array, total: Array) -> Array:
    """An entry stays if those above it exceed it by no more than the total, all together."""
    if values.shape[-1] <= _COMPARED:
        excess = jnp.maximum(values[..., None, :] - values[..., None], 0).sum(-1)
        return (excess <= total) & (values >= -total)
    ordered = -jnp.sort(-jnp.maximum(values, -total), -1, stable=False)
    ranks = jnp.arange(1, values.shape[-1] + 1, dtype=values.dtype)
    stays = jnp.cumsum(ordered, -1) - ranks * ordered <= total
    return values >= jnp.where(stays, ordered, 0).min(-1, keepdims=True)


def project_on_simplex(x: Array, total: Array) -> Array:
    """Along the last axis. With the support found apart, it is differentiable in both modes."""
    x = x - lax.stop_gradient(greatest(x, -1)[..., None])
    total = jnp.asarray(total)[..., None]
    # A few passes cost less than a sort, except where each makes the device wait for the host.
    support = faster(_support_at_once, *lax.stop_gradient((x, total)), instead=_support_by_passes)
    shifted = x - _level(x, total, support)
    return jnp.where((support & (shifted > 0)) | jnp.isnan(x + total), shifted, 0)


class Simplex(Set):
    """x >= 0 with sum(x) = total along the last axis: mixed strategies, shares, route flows.

    Leading axes make a product of simplices, and `total` broadcasts against them.
    Rows: the equality sum(x) - total = 0 of each simplex.

    >>> print(sets.Simplex().project([1.0, 0.5, -1.0]))
    [0.75 0.25 0.  ]
    """

    total: Any = 1.0

    def _describe(self, layout: Layout, x: Array) -> Region:
        shape = array_shape(self, layout, 1)
        count = math.prod(shape[:-1])
        total = jnp.asarray(self.total, x.dtype)
        if total.ndim == len(shape) and total.shape[-1] == 1:
            total = total[..., 0]
        total = Layout.of(np.empty(shape[:-1]), x.dtype).spread(total, "total")

        def grouped(y: Array) -> Array:
            return y.reshape(count, shape[-1])

        def recover(y: Array, normal: Array) -> Array:
            y, normal = grouped(y), grouped(normal)
            return ratio(dot(y, normal), y.sum(-1), normal.max(-1))

        excess = lambda y: summed(grouped(y), -1) - total
        norms = jnp.full(count, shape[-1] ** 0.5, x.dtype)
        sums = Rows(excess, count, Shape.AFFINE, equality=True, norms=norms, recover=recover)
        formula = lambda y: project_on_simplex(grouped(y), total).ravel()
        bounds = jnp.zeros_like(x), jnp.full_like(x, jnp.inf)
        factors = (Factor(0, len(x), shape[-1]),)
        return Region(*bounds, has_lower=True, rows=(sums,), formula=formula, factors=factors)

    def _requirements(self) -> Requirements:
        yield self.total < 0, "`total` must not be negative, got {total}"
