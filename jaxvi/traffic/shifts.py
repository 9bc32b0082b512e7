"""Shift flow between the routes known so far, by projected Newton steps.

Routes come and go in every round, so this runs on SciPy's sparse matrices, which need no
compiling. Only pairs with a choice are unknowns, and a route is stated by how it differs from
its pair's busiest one: a few links, however long the two are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Costs: TypeAlias = Callable[[np.ndarray], np.ndarray]

_NEWTON_STEPS = 8  # in one round
_PASSES, _PRODUCTS = 6, 12  # guesses at the bounds that bind, and conjugate gradients for each
_DAMPING = 1e-3  # of the diagonal: there are far more routes than links, so it is singular
_SEARCHES = 20


class Loading(NamedTuple):
    """Routes in the order of their pairs, with the flow on each."""

    incidence: Any  # a sparse row for each route
    pair: np.ndarray
    flow: np.ndarray

    def only(self, routes: np.ndarray) -> "Loading":
        return Loading(self.incidence[routes], self.pair[routes], self.flow[routes])

    def link_flows(self) -> np.ndarray:
        return self.flow @ self.incidence

    def firsts(self) -> np.ndarray:
        """Where each pair's routes begin."""
        return np.flatnonzero(np.diff(self.pair, prepend=-1))


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return np.einsum("i,i", a, b)  # waking the threads of BLAS costs more than the product


def _conjugate_gradients(product: Costs, rhs: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    x, way = np.zeros_like(rhs), inverse * rhs
    first = size = _dot(way, rhs)
    for _ in range(_PRODUCTS):
        image = product(way)
        if not size > 1e-3 * first or not (curvature := _dot(way, image)) > 0:
            break
        x, rhs = x + size / curvature * way, rhs - size / curvature * image
        size, last = _dot(inverse * rhs, rhs), size
        way = inverse * rhs + size / last * way
    return x


def _newton_move(
    detours: Any, slopes: np.ndarray, excess: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Roughly minimise excess . d + d . (detours slopes detours^T) d / 2 within the bounds."""
    back, diagonal = detours.T, abs(detours) @ slopes
    # Where no link's cost rises, all the flow may move.
    diagonal = np.maximum(diagonal, np.abs(excess) / (upper - lower) * _DAMPING) + 1e-300
    damping = _DAMPING * diagonal
    product = lambda d: detours @ (slopes * (back @ d)) + damping * d
    move, gradient = np.zeros_like(excess), excess
    for _ in range(_PASSES):
        free = np.where(gradient > 0, move > lower, move < upper)
        way = _conjugate_gradients(product, -gradient, free / (diagonal + damping))
        for length in 0.4 ** np.arange(_SEARCHES):
            step = np.clip(move + length * way, lower, upper) - move
            change, slope = product(step), _dot(gradient, step)
            if slope + _dot(step, change) / 2 <= 0.1 * slope:
                move, gradient = move + step, gradient + change
                break
    return move


def _length(costs: Costs, flows: np.ndarray, change: np.ndarray, slope: float) -> float:
    """How far to go along `change` before its cost, `slope` < 0 at first, turns against it."""
    length = 1.0
    for _ in range(_SEARCHES):
        if (reached := _dot(costs(np.maximum(flows + length * change, 0)), change)) <= -0.3 * slope:
            break
        length *= max(slope / (slope - reached), 0.25)
    return length


def shifted(loading: Loading, costs: Costs, enough: float) -> np.ndarray:
    """New route flows, which aim to pay at most `enough` above the cheapest known routes."""
    flows, all_flows = loading.link_flows(), loading.flow.copy()
    open_ = np.flatnonzero(np.bincount(loading.pair)[loading.pair] > 1)
    if not len(open_):
        return all_flows
    incidence, _, x = choices = loading.only(open_)
    firsts = choices.firsts()
    group = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(x)))
    reach = 0.05 * flows + 0.01 * flows.mean()
    for steps in range(_NEWTON_STEPS + 1):
        prices = costs(flows)
        paid = incidence @ prices
        waste = _dot(x, paid - np.minimum.reduceat(paid, firsts)[group])
        if (steps and waste <= enough) or steps == _NEWTON_STEPS:
            break
        is_busiest = x == np.maximum.reduceat(x, firsts)[group]
        busiest = np.maximum.reduceat(is_busiest * np.arange(len(x)), firsts)[group]
        excess = paid - paid[busiest]
        moving = np.flatnonzero((busiest != np.arange(len(x))) & ((x > 0) | (excess < 0)))
        main = busiest[moving]
        detours = incidence[moving] - incidence[main]
        # Secants over the last move, since an empty link's tangent hides how steep it will be.
        reach = reach + 1e-6 * (flows + flows.mean())
        slopes = np.abs(costs(flows + reach) - prices) / reach
        room = x[main] / np.bincount(main)[main]
        move = _newton_move(detours, slopes, excess[moving], -x[moving], room)
        change = move @ detours
        length = _length(costs, flows, change, _dot(move, excess[moving]))
        x[moving] += length * move
        x = np.maximum(x - np.bincount(main, length * move, len(x)), 0)
        flows, reach = np.maximum(flows + length * change, 0), np.abs(length * change)
    all_flows[open_] = x
    return all_flows
