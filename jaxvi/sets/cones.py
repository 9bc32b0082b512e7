"""The second-order and the semidefinite cone. They have no rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._form.layout import Layout
from jaxvi._form.region import Region
from jaxvi._jax.pytree import Requirements, as_array, assign
from jaxvi._jax.settings import own_settings
from jaxvi._linalg import dense
from jaxvi._linalg.vectors import norm, positive, ratio
from jaxvi.sets.base import Set, array_shape


class SecondOrderCone(Set):
    """|x[..., 1:]| <= slope x[..., 0], with x[..., 0] >= 0. Leading axes make a product of cones.

    `slope` broadcasts over those axes, and may be 0. With the coefficient of friction for a slope
    this is Coulomb's cone.

    >>> print(sets.SecondOrderCone().project([0.0, 2.0, 0.0]))
    [1. 1. 0.]
    """

    slope: Any = 1.0

    def _requirements(self) -> Requirements:
        wrong = (self.slope < 0) | (self.slope == np.inf)
        yield wrong, "`slope` must be finite and not negative, got {slope}"

    def __post_init__(self) -> None:
        assign(self, slope=as_array(self.slope))

    def _describe(self, layout: Layout, x: Array) -> Region:
        *leading, width = array_shape(self, layout, 1)
        slope = Layout.of(np.empty(leading), x.dtype).spread(self.slope, "slope")[:, None]

        def project(y: Array) -> Array:
            y = y.reshape(-1, width)
            height, length = y[:, :1], norm(y[:, 1:])[:, None]
            level = (height + slope * length) / (1 + slope**2)
            on_boundary = jnp.concatenate([level, ratio(slope * level, length) * y[:, 1:]], axis=1)
            outside = jnp.where(slope * length <= -height, 0, on_boundary)
            # A cone of slope 0 has no inside, in which the projection would be the identity.
            return jnp.where((length <= slope * height) & (slope > 0), y, outside).ravel()

        return Region.by_projection(x, project)


@jax.custom_jvp
@own_settings()
def _positive_part(matrix: Array) -> Array:
    values, vectors = dense.eigh(matrix)
    return (vectors * positive(values)) @ vectors.T


def _solve_anticommutator(size: Array, rhs: Array) -> Array:
    """The X with size X + X size = rhs, for a semidefinite `size`."""
    values, vectors = dense.eigh(size)
    sums = jnp.abs(values)[:, None] + jnp.abs(values)
    sums = jnp.where(sums > 8 * jnp.finfo(sums.dtype).eps * sums.max(), sums, 0)

    def solve(_: Any, b: Array) -> Array:
        return vectors @ ratio(vectors.T @ b @ vectors, sums) @ vectors.T

    return jax.lax.custom_linear_solve(lambda v: size @ v + v @ size, rhs, solve, symmetric=True)


@_positive_part.defjvp
@own_settings()
def _positive_part_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Differentiating |A|^2 = A^2 needs no derivative of the eigenvectors, which is infinite at
    # repeated eigenvalues, and can itself be differentiated again.
    (matrix,), (change,) = primals, tangents
    kept = _positive_part(matrix)
    size_change = _solve_anticommutator(2 * kept - matrix, matrix @ change + change @ matrix)
    return kept, (change + size_change) / 2


class PSDCone(Set):
    """Symmetric positive semidefinite matrices on the last two axes.

    Leading axes make a product of cones. Derivatives stay finite at repeated eigenvalues.

    >>> print(sets.PSDCone().project([[1.0, 0.0], [0.0, -1.0]]))
    [[1. 0.]
     [0. 0.]]
    """

    def _describe(self, layout: Layout, x: Array) -> Region:
        shape = array_shape(self, layout, 2)
        if shape[-1] != shape[-2]:
            raise ValueError(f"PSDCone needs square matrices, got an unknown of shape {shape}.")

        def project_one(matrix: Array) -> Array:
            kept = _positive_part((matrix + matrix.T) / 2)
            return (kept + kept.T) / 2

        def project(y: Array) -> Array:
            if len(shape) == 2:
                return project_one(y.reshape(shape)).ravel()
            return jax.vmap(project_one)(y.reshape(-1, *shape[-2:])).ravel()

        return Region.by_projection(x, project)
