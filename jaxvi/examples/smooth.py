"""Smooth VIs, small and large."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxvi import VI, Affine
from jaxvi.examples.base import Example, points
from jaxvi.sets import Box, NonNegative, Simplex, Sublevel


def rotation() -> Example:
    """F(x) = (x2, -x1): monotone, and no more than that. Plain gradient steps spiral outwards."""
    return Example(VI(Affine([[0.0, 1.0], [-1.0, 0.0]])), points([1, 1]), points([0, 0]))


def _fukushima(x: Array) -> Array:
    a, b, c = x
    return jnp.stack(
        [
            2 * a + 0.2 * a**3 - 0.5 * b + 0.1 * c - 4,
            -0.5 * a + b + 0.1 * b**3 + 0.5,
            0.5 * a - 0.2 * b + 2 * c - 0.5,
        ]
    )


def fukushima() -> Example:
    """Fukushima's example (a): a cubic operator on an ellipsoid."""
    ellipsoid = Sublevel(lambda x: x[0] ** 2 + 0.4 * x[1] ** 2 + 0.6 * x[2] ** 2 - 1)
    return Example(VI(_fukushima, ellipsoid), points([0, 0, 0]), points([1, 0, 0]), np.array([0.9]))


def _sun(x: Array) -> Array:
    before, after = jnp.pad(x[:-1], (1, 0)), jnp.pad(x[1:], (0, 1))
    return before**2 + x**2 + before * x + x * after + before + 4 * x - 2 * after - 1


def sun(n: int = 5, simplex: bool = False) -> Example:
    """Sun's tridiagonal problem, on the orthant or on sum(x) = n. Solutions are known for n = 5."""
    known = [0.318955150862, 0.224594240839, 0.248474222409, 0.220652774277, 0.166543622146]
    if simplex:
        known = [1.35925935267, 0.790092270787, 1.06373513616, 0.921620396962, 0.865292843421]
    starts = np.zeros(n), np.random.default_rng(0).uniform(-10, 10, n)
    return Example(
        VI(_sun, Simplex(n) if simplex else NonNegative()), starts, points(known) * (n == 5)
    )


def hphard(n: int = 4, simplex: bool = False, seed: int | None = None) -> Example:
    """Harker and Pang's dense unsymmetric family. The default draw has a known answer."""
    rng, known = np.random.default_rng(seed or 0), points()
    root, upper = rng.uniform(-5, 5, (n, n)), np.triu(rng.uniform(-5, 5, (n, n)), 1)
    diagonal, offset = rng.uniform(0, 0.3, n), rng.uniform(-500, 0, n)
    if n == 4 and seed is None:
        root, upper, diagonal, offset = points(
            [
                [0.1, 4.5, -3.6, 4.5],
                [-1.9, -0.8, 3.3, -0.9],
                [0.5, -4.7, 2.5, 0.4],
                [-1.7, 2.9, -2, -0.5],
            ],
            [[0, -1, -3, -2.4], [0, 0, -0.1, 4.8], [0, 0, 0, -2.2], [0, 0, 0, 0]],
            [0.19, 0.23, 0.18, 0.28],
            [-480, -236, -270, -469],
        )
        on_orthant = [66.0770902066, 0, 155.653580851, 117.061595603]
        known = points([0.372450487733, 0, 0, 3.62754951227] if simplex else on_orthant)
    operator = Affine(root @ root.T + upper - upper.T + np.diag(diagonal), offset)
    return Example(VI(operator, Simplex(n) if simplex else NonNegative()), (np.ones(n),), known)


def obstacle(n: int = 32, height: Any = 0.3, sparse: bool = False) -> Example:
    """A membrane on an n x n grid of the unit square, fixed at the edge, over a round hill.

    The operator is the five-point Laplacian, as a function or as a sparse matrix.
    """
    axis = np.arange(1, n + 1) / (n + 1) - 0.5
    hill = height - 4 * (axis[:, None] ** 2 + axis**2)

    def laplacian(u: Array) -> Array:
        v = jnp.pad(u, 1)
        return (4 * u - v[:-2, 1:-1] - v[2:, 1:-1] - v[1:-1, :-2] - v[1:-1, 2:]) * (n + 1) ** 2

    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    operator = Affine(scipy.sparse.kronsum(line, line)) if sparse else laplacian
    return Example(VI(operator, Box(hill)), (np.zeros((n, n)),))
