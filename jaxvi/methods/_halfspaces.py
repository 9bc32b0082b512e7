"""Projections on one, two and many halfspaces."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._core.loops import inner_loop
from jaxvi.linalg.tableau import Tableau
from jaxvi.linalg.vectors import dot, norm, positive, ratio


class Halfspace(NamedTuple):
    """The x with value + <normal, x - point> <= 0. A zero normal means the whole space."""

    normal: Array
    value: Array
    point: Array

    def excess(self, x: Array) -> Array:
        return self.value + dot(self.normal, x - self.point)

    def multiplier(self, x: Array) -> Array:
        """The multiple of the normal that the projection takes from x."""
        return ratio(positive(self.excess(x)), dot(self.normal, self.normal))

    def project(self, x: Array) -> Array:
        return x - self.multiplier(x) * self.normal


def multipliers_of_two(z: Array, y: Array, first: Halfspace) -> tuple[Array, Array, Array]:
    """Project z on `first` and {x: <x - y, z - y> <= 0}, where y lies outside `first`.

    The projection is z - a normal - b (z - y). Returns a, b, and whether the two do not meet.
    """
    g, d = first.normal, z - y
    alone = first.multiplier(z)
    gd, dd = dot(g, d), dot(d, d)
    across = g - ratio(gd, dd) * d  # the part of the normal that is along the second boundary
    parallel = dot(across, across) <= (16 * jnp.finfo(z.dtype).eps) ** 2 * dot(g, g)
    enough = dd - alone * gd <= 0
    a = ratio(first.excess(y), jnp.where(parallel, 0, dot(across, across)))
    b = 1 - ratio(a * gd, dd)
    empty = (parallel & ~enough & (gd < 0)) | (dot(g, g) == 0)
    return jnp.where(enough, alone, a), jnp.where(enough, 0, b), empty


def project_on_all(x: Array, halfspaces: Halfspace) -> Array:
    """The projection on the intersection of halfspaces stacked along a leading axis.

    Lawson and Hanson's least-distance form is an LCP in which no pivot vanishes, however many
    normals depend on each other. Its weights combine the halfspaces into one that contains
    them all, so even inexact weights give a valid step.
    """
    lengths = norm(halfspaces.normal)
    units = ratio(halfspaces.normal, lengths[:, None])
    distances = ratio(halfspaces.excess(x), lengths)
    scaled = jnp.maximum(ratio(distances, positive(distances).max()), -1e3)
    gram = units @ units.T + jnp.outer(scaled, scaled)
    start = Tableau.of(gram, -scaled, jnp.zeros_like(scaled), None)
    end = inner_loop(lambda t: t.wants_pivot, Tableau.pivot, start, 10 * min(units.shape) + 20)
    weights = positive(end.point())
    return Halfspace(weights @ units, weights @ distances, x).project(x)
