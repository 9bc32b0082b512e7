"""Complementarity problems: x >= 0, F(x) >= 0 and <x, F(x)> = 0."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxvi import VI, lcp
from jaxvi.examples.base import Example, points
from jaxvi.sets import NonNegative


def _kojima_shindo(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def kojima_shindo() -> Example:
    """Not monotone, with two solutions, of which one is degenerate."""
    corners = [1, 0, 1, 0], [1, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1], [1.25, 0, 0, 0.5]
    starts = points([0] * 4, [1] * 4, [100] * 4, *corners)
    solutions = points([6**0.5 / 2, 0, 0, 0.5], [1, 0, 3, 0])
    return Example(VI(_kojima_shindo, NonNegative()), starts, solutions)


def _marginal_loss(costs: Array, x: Array) -> Array:
    returns = jnp.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75], x.dtype)
    price = (5000 / x.sum()) ** (1 / 1.2)
    return costs + (10 * x) ** (1 / returns) - price + x * price / (1.2 * x.sum())


def cournot(cost_factors: Any = None) -> Example:
    """Harker's ten firms, whose unit costs may be scaled. F is undefined outside the orthant."""
    costs = np.array([5.0, 3, 8, 5, 1, 3, 7, 4, 6, 3])
    outputs = [7.44154669706, 4.09781044735, 2.59064374744, 0.935385768072, 17.9489523420]
    outputs += [4.09781044735, 1.30472575768, 5.59008254356, 3.22217945382, 1.67709431684]
    operator = Partial(_marginal_loss, costs if cost_factors is None else costs * cost_factors)
    known = points(outputs) if cost_factors is None else ()
    return Example(VI(operator, NonNegative()), points([1] * 10, [10] * 10), known)


def billups() -> Example:
    """One unknown, with a false minimum of the usual merit functions beside the start."""
    problem = VI(lambda x: (x - 1) ** 2 - 1.01, NonNegative())
    return Example(problem, points([0]), points([1 + 1.01**0.5]))


def transport() -> Example:
    """Dantzig's model: six shipments, two plant prices and three market prices, in that order.

    The shipments are not unique; `objective` is their cost.
    """
    costs = 0.09 * np.array([2.5, 1.7, 1.8, 2.5, 1.8, 1.4])
    ends = np.hstack([np.repeat(np.eye(2), 3, axis=0), -np.tile(np.eye(3), (2, 1))])
    matrix = np.block([[np.zeros((6, 6)), ends], [-ends.T, np.zeros((5, 5))]])
    problem = lcp(matrix, np.concatenate([costs, [350, 600, -325, -300, -275]]))
    return Example(problem, points([0] * 11), objective=lambda x: costs @ x[:6], optimum=153.675)


def munson() -> Example:
    """An LCP with a zero on its diagonal."""
    problem = lcp([[1.0, 2, 3], [0, 1, -1], [1, 1, 0]], [-1.0, 1, 1])
    return Example(problem, points([0, 0, 0]), points([1, 0, 0]))


def murty(n: int = 10, transposed: bool = False) -> Example:
    """An LCP on which some pivoting rules take 2^n - 1 steps."""
    matrix = np.eye(n) + 2 * np.tri(n, k=-1)
    problem = lcp(matrix.T if transposed else matrix, -np.ones(n))
    return Example(problem, (np.zeros(n),), (np.eye(n)[-1 if transposed else 0],))


def csizmadia(n: int = 10, alternating: bool = False) -> Example:
    """An LCP whose inverse matrix grows as 2^n. The solution is 0, or (1, 0, 1, ...)."""
    matrix, known = np.eye(n) - np.tri(n, k=-1), alternating * (1.0 - np.arange(n) % 2)
    offset = 1 - known - matrix @ known if alternating else np.arange(n, dtype=float)
    return Example(lcp(matrix, offset), (np.ones(n),), (known,))


def ben_gharbia_gilbert(n: int = 10) -> Example:
    """An LCP on which undamped Newton steps on min(x, Mx + q) cycle."""
    shift = np.roll(np.eye(n), 1, axis=0)
    matrix = np.eye(n) + (2 * shift if n % 2 else 4 / 3 * shift + shift @ shift / 2)
    return Example(lcp(matrix, np.ones(n)), (-np.eye(n)[0],), (np.zeros(n),))
