"""Games from their cost functions, with one number a player."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvi import nash
from jaxvi.examples.base import Example, points
from jaxvi.sets import Box, NonNegative, Polyhedron


def river_basin() -> Example:
    """Three polluters under two shared limits."""

    def cost(i: int, x: Any) -> Any:
        unit, rising = (0.10, 0.12, 0.15)[i], (0.01, 0.05, 0.01)[i]
        return x[i] * (unit + rising * x[i] - 3 + 0.01 * jnp.stack(x).sum())

    limits = Polyhedron([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]], [100.0, 100.0])
    game = nash([functools.partial(cost, i) for i in range(3)], [NonNegative()] * 3, limits)
    known = points(21.1447960154, 16.0278534470, 2.72596270088)
    return Example(game, (points(0, 0, 0),), (known,), np.array([0.574359999355, 0]))


def harker() -> Example:
    """Two players. A segment of other generalised equilibria lies beside the variational one."""
    costs = [
        lambda x: x[0] ** 2 + 8 / 3 * x[0] * x[1] - 34 * x[0],
        lambda x: x[1] ** 2 + 5 / 4 * x[0] * x[1] - 24.25 * x[1],
    ]
    game = nash(costs, [Box(0.0, 10.0)] * 2, Polyhedron([[1.0, 1.0]], [15.0]))
    return Example(game, (points(1, 1),), (points(5, 9),), np.zeros(1))


def facchinei_kanzow_a11() -> Example:
    """Two players who share one budget."""
    costs = [lambda x: (x[0] - 1) ** 2, lambda x: (x[1] - 0.5) ** 2]
    game = nash(costs, shared=Polyhedron([[1.0, 1.0]], [1.0]))
    return Example(game, (points(0, 0),), (points(0.75, 0.25),), np.array([0.5]))


def facchinei_kanzow_a12() -> Example:
    """A duopoly with bounds alone."""
    costs = [lambda x: x[0] * (x[0] + x[1] - 16), lambda x: x[1] * (x[0] + x[1] - 16)]
    game = nash(costs, [Box(-10.0, 10.0)] * 2)
    return Example(game, (points(0, 0),), (points(16 / 3, 16 / 3),), np.zeros(0))
