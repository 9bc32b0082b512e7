"""The user equilibrium of a network, by generating routes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi.traffic.network import Network
from jaxvi.traffic.paths import ShortestPaths, unreachable
from jaxvi.traffic.restricted import Choices, Shifter
from jaxvi.traffic.routes import Routes, cost_function, link_tolls

_FIRST_STEPS, _MOST_STEPS = 50, 4000  # of one round


@dataclasses.dataclass(frozen=True)
class Assignment:
    """`flows` and `costs`, tolls included, are in the network's link order.

    `route_flows` goes with `routes`, and is a warm start for `routes.problem(...)`.
    """

    flows: np.ndarray
    costs: np.ndarray
    gap: float
    success: bool
    routes: Routes
    route_flows: np.ndarray = dataclasses.field(repr=False)
    rounds: int


def assign(
    network: Network,
    gap: float = 1e-6,
    *,
    tolls: Any = 0.0,
    link_costs: Callable[[Array], Array] | None = None,
    max_rounds: int = 200,
) -> Assignment:
    """The flows at which no driver has a cheaper route, to a relative `gap`.

    The gap is 1 - (the cost if all took a shortest route) / (the cost that they pay). Each round
    adds the shortest routes and solves over the routes so far. It runs on the host, in float64;
    to batch or differentiate, use the result's `routes.problem`, which also explains `tolls`
    and `link_costs`.

    >>> roads = jaxvi.traffic.Network([1, 1], [2, 2], 1.0, [1.0, 2.0], [1], [2], [4.0], 1.0, 1.0)
    >>> print(jaxvi.traffic.assign(roads).flows.round(4))
    [3. 1.]
    """
    if not gap > 0 or max_rounds < 1:
        raise ValueError(f"`gap` and `max_rounds` must be positive, got {gap} and {max_rounds}.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((network, tolls))):
        raise TypeError(
            "`assign` cannot be traced. Use `assign(network).routes.problem(...)` there."
        )
    network = jax.tree.map(np.asarray, network)
    demand = np.asarray(network.demand, float)
    if not (np.isfinite(demand) & (demand >= 0)).all():
        raise ValueError("The network's `demand` must be finite and not negative.")
    if len(lost := unreachable(network)):
        origin, destination = network.origin[lost[0]], network.destination[lost[0]]
        raise ValueError(f"There is no route for the trips from {origin} to {destination}.")
    with jax.enable_x64(True):
        shifter = Shifter(
            cost_function(network, link_costs), np.asarray(link_tolls(network, tolls), float)
        )
        return _equilibrate(network, demand, shifter, gap, max_rounds)


def _costs_and_slopes(costs: Any, flows: Array) -> tuple[Array, Array]:
    """Slopes are secants, since an empty link's tangent hides how steep it will be."""
    reach = 0.05 * flows + 0.01 * flows.mean() + 1e-9
    here = costs(flows)
    return here, jnp.abs(costs(flows + reach) - here) / reach


def _priced(shifter: Shifter, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    costs, slopes = map(np.asarray, _costs_and_slopes(shifter.costs, jnp.asarray(flows)))
    if costs.shape != flows.shape:
        raise ValueError(
            f"`link_costs` returned shape {costs.shape} for flows of shape {flows.shape}."
        )
    costs = costs + shifter.tolls
    if len(wrong := np.flatnonzero(~(np.isfinite(costs) & (costs >= 0)))):
        raise ValueError(
            f"Link {wrong[0]} costs {costs[wrong[0]]} at flow {flows[wrong[0]]}; shortest paths "
            "need costs that are finite and not negative."
        )
    return costs, slopes


def _equilibrate(
    network: Network, demand: np.ndarray, shifter: Shifter, target: float, limit: int
) -> Assignment:
    count = len(network.tail)
    free = ShortestPaths(network, _priced(shifter, np.zeros(count))[0])
    pairs: list[Choices] = [{r: d} for r, d in zip(free.routes(np.arange(len(demand))), demand)]
    steps, before = _FIRST_STEPS, np.inf
    for rounds in range(limit + 1):
        pairs = [{r: f for r, f in pair.items() if f > 0} or pair for pair in pairs]
        routes = Routes([list(pair) for pair in pairs], count)
        x = routes._arranged([flow for pair in pairs for flow in pair.values()])
        flows = routes._incidence().T @ x.ravel()
        costs, slopes = _priced(shifter, flows)
        shortest, paid = ShortestPaths(network, costs), flows @ costs
        gap = float(max(1 - demand @ shortest.lengths / paid, 0)) if paid else 0.0
        if gap <= target or rounds == limit:
            break
        known = np.where(x > 0, (routes._incidence() @ costs).reshape(x.shape), np.inf).min(1)
        gaining = np.flatnonzero((shortest.lengths < (1 - 1e-12) * known) & (demand > 0))
        for index, route in zip(gaining, shortest.routes(gaining)):
            pairs[index].setdefault(route, 0.0)
        # While new routes bring most of the gain, it does not pay to solve the old ones well.
        within = 1 - demand @ np.where(demand > 0, known, 0) / paid
        steps = min(2 * steps, _MOST_STEPS) if within > 0.3 * gap > 0.1 * before else steps
        shifter.shift(pairs, flows, slopes, steps)
        before = gap
    return Assignment(flows, costs, gap, gap <= target, routes, x, rounds)
