"""Balls of the Euclidean norm and of the 1-norm, over all entries of the unknown."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._form.layout import Layout
from jaxvi._form.region import Region, Rows
from jaxvi._jax.pytree import PyTree, Requirements
from jaxvi._linalg.vectors import dot, norm, positive, ratio
from jaxvi._trace.smoothness import Shape
from jaxvi.sets.base import Set, scalar, template_of
from jaxvi.sets.simplex import project_on_simplex


class Ball(Set):
    """|x - center| <= radius, in the Euclidean norm.

    Rows: the inequality (|x - center|^2 - radius^2) / (2 radius) <= 0. Its gradient on the
    sphere is the unit normal.

    >>> print(sets.Ball(2.5).project([3.0, 4.0]))
    [1.5 2. ]
    """

    radius: Any = 1.0
    center: Any = 0.0

    def _describe(self, layout: Layout, x: Array) -> Region:
        radius, center = scalar("radius", self.radius, x), layout.spread(self.center, "center")
        unbounded = radius == jnp.inf
        safe = jnp.where(unbounded, 1, radius)

        def project(y: Array) -> Array:
            length = norm(y - center)
            return jnp.where(length <= radius, y, center + ratio(safe, length) * (y - center))

        def values(y: Array) -> Array:
            excess = (dot(y - center, y - center) - safe**2) / jnp.where(safe == 0, 1, 2 * safe)
            return jnp.where(unbounded, -1, excess)[None]

        def recover(y: Array, normal: Array) -> Array:
            return positive(ratio(dot(normal, y - center), radius))[None]

        rows = Rows(values, 1, Shape.SMOOTH, recover=recover)
        return Region.everything(x, rows=(rows,), formula=project)

    def _template(self) -> PyTree:
        return template_of(self.center)

    def _requirements(self) -> Requirements:
        yield self.radius < 0, "`radius` must not be negative, got {radius}"


class L1Ball(Set):
    """sum(|x|) <= radius, which favours sparse solutions. It has no rows.

    >>> print(sets.L1Ball().project([2.0, -0.5]))
    [1. 0.]
    """

    radius: Any = 1.0

    def _describe(self, layout: Layout, x: Array) -> Region:
        radius = scalar("radius", self.radius, x)

        def project(y: Array) -> Array:
            inside = jnp.abs(y).sum() <= radius
            shrunk = project_on_simplex(jnp.abs(y), jnp.where(inside, 1, radius))
            return jnp.where(inside, y, jnp.where((y < 0) & (shrunk != 0), -shrunk, shrunk))

        return Region.by_projection(x, project)

    def _requirements(self) -> Requirements:
        yield self.radius < 0, "`radius` must not be negative, got {radius}"
