"""Shift flow between the routes known so far, in the form that solves fastest.

Only pairs with a choice are unknowns, and a route is stated by how it differs from its pair's
first. Each pair is scaled so that all are about equally steep. Sizes are rounded up, so that
few shapes are compiled while the routes come and go.
"""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxvi._api.problems import VI
from jaxvi._api.solve import solve
from jaxvi.methods import Extragradient, Restarted
from jaxvi.sets import Simplex

Choices = dict[tuple[int, ...], float]  # a pair's routes, with their flows


def _excess_costs(
    entries: Any, base: Array, costs: Any, tolls: Array, spare: Array, x: Array
) -> Array:
    slots, links, weights = entries
    priced = costs(base + jax.ops.segment_sum(weights * x.ravel()[slots], links, len(base))) + tolls
    return jax.ops.segment_sum(weights * priced[links], slots, x.size).reshape(x.shape) + spare


class Shifter:
    def __init__(self, costs: Any, tolls: np.ndarray) -> None:
        self.costs, self.tolls = costs, tolls
        self.room = np.array([16, 4, 256])  # pairs, routes a pair, and entries

    def shift(
        self, pairs: list[Choices], flows: np.ndarray, slopes: np.ndarray, steps: int
    ) -> None:
        """Move the flows in `pairs` towards their equilibrium."""
        pairs = [pair for pair in pairs if len(pair) > 1]
        ordered = [sorted(pair, key=pair.__getitem__, reverse=True) for pair in pairs]
        found = [
            (i, k, link, sign)
            for i, (first, *others) in enumerate(
                map(lambda routes: list(map(set, routes)), ordered)
            )
            for k, other in enumerate(others, 1)
            for part, sign in ((other - first, 1), (first - other, -1))
            for link in part
        ]
        if not found:
            return
        needed = np.array([len(pairs), max(map(len, pairs)), len(found)])
        if (needed > self.room).any():
            self.room = np.maximum(self.room, 2 ** np.ceil(np.log2(1.25 * needed)).astype(int))
        owner, place, links, signs = np.array(found).T
        shape, slots = tuple(self.room[:2]), owner * self.room[1] + place
        x, spare = np.zeros(shape), np.ones(shape)
        for i, (pair, routes) in enumerate(zip(pairs, ordered)):
            x[i, : len(pair)], spare[i, : len(pair)] = [pair[route] for route in routes], 0
        base = flows - np.bincount(links, signs * x.ravel()[slots], len(flows))
        # Gershgorin's bound on each row of the Jacobian.
        crowding = (slopes * np.bincount(links, minlength=len(flows)))[links]
        steepness = np.bincount(slots, crowding, x.size).reshape(shape).max(1)
        floor = 1e-4 * np.median(steepness[steepness > 0]) if steepness.any() else 1.0
        units = np.maximum(steepness, floor)[:, None] ** -0.5
        filler = (0, self.room[2] - len(found))
        entries = [
            np.pad(v, filler)
            for v in (slots.astype(np.int32), links.astype(np.int32), signs * units[owner, 0])
        ]
        operator = Partial(_excess_costs, tuple(entries), base, self.costs, self.tolls, spare)
        problem = VI(operator, Simplex((x / units).sum(1)))
        result = solve(problem, x / units, Restarted(Extragradient()), tol=0.0, max_steps=steps)
        for pair, routes, row in zip(pairs, ordered, np.asarray(result.x) * units):
            row[0] += row[len(routes) :].sum()
            pair.update(zip(routes, row.tolist()))
