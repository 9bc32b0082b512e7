"""One scenario's equilibrium: add the shortest routes, shift flow, and repeat."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxvi import solve
from jaxvi.methods import Extragradient, Restarted
from jaxvi.traffic.network import Network
from jaxvi.traffic.paths import Graph
from jaxvi.traffic.routes import Routes
from jaxvi.traffic.shifts import Loading, shifted

_SHARE = 0.05  # of the gap that a round aims to leave, since new routes will bring more
# Near the end, a few spare routes are balanced exactly: `routes.problem` then starts solved.
_NEAR, _FEW, _ROUNDING = 100, 2000, 1e-15
_SETBACKS = 4  # rounds that gain nothing, before the general solver takes over
_GENERAL_STEPS = 2000

_times = jax.jit(Network.times)


class Scenario(NamedTuple):
    network: Network
    tolls: np.ndarray
    link_costs: Any

    @property
    def is_closed(self) -> np.ndarray:
        return np.asarray(self.network.free_flow_time) == np.inf

    def costs(self) -> Callable[[np.ndarray], np.ndarray]:
        """They leave out what makes a link closed, since no route has such a link."""
        if self.link_costs is None:
            own = jax.device_put(jax.tree.map(lambda v: np.asarray(v, float), self.network))
            return lambda flows: self._checked(_times(own, flows), flows)
        return lambda flows: self._checked(self.link_costs(flows), flows)

    def _checked(self, costs: Any, flows: np.ndarray) -> np.ndarray:
        if np.shape(costs) != flows.shape:
            raise ValueError(
                f"`link_costs` returned shape {np.shape(costs)} for flows of shape {flows.shape}."
            )
        return np.where(self.is_closed, 0, costs) + self.tolls

    def require_usable(self, costs: np.ndarray, flows: np.ndarray) -> np.ndarray:
        if len(wrong := np.flatnonzero(~(np.isfinite(costs) & (costs >= 0)))):
            link = wrong[0]
            raise ValueError(
                f"Link {link} costs {costs[link]} at flow {flows[link]}, from node "
                f"{self.network.tail[link]} to {self.network.head[link]}; shortest paths need "
                "costs that are finite and not negative."
            )
        return costs


class Equilibrium(NamedTuple):
    loading: Loading
    flows: np.ndarray
    costs: np.ndarray
    gap: float
    rounds: int


def _rescaled(loading: Loading, demand: np.ndarray) -> Loading:
    """The same shares of a new demand; a pair that had no trips takes its first route."""
    flow, firsts = np.maximum(loading.flow, 0), loading.firsts()
    flow[firsts] += np.add.reduceat(flow, firsts) == 0
    return loading._replace(flow=flow * (demand / np.add.reduceat(flow, firsts))[loading.pair])


def _by_the_solver(scenario: Scenario, loading: Loading) -> np.ndarray:
    """For costs so unsymmetric that each link's own slope is no guide."""
    routes = Routes._of(loading)
    problem = routes.problem(*scenario)
    start, method = routes._arranged(loading.flow), Restarted(Extragradient())
    found = solve(problem, start, method, tol=0.0, max_steps=_GENERAL_STEPS)
    return _rescaled(routes._loading(found.x), scenario.network.demand).flow


def equilibrate(
    graph: Graph,
    scenario: Scenario,
    start: Loading | None,
    target: float,
    limit: int,
    show: Callable[[float], Any],
) -> Equilibrium:
    demand, price, setbacks, lowest = scenario.network.demand, scenario.costs(), 0, np.inf
    priced = lambda flows: scenario.require_usable(price(flows), flows)
    barred = lambda costs: np.where(scenario.is_closed, np.inf, costs)
    if start is None or (start.incidence @ scenario.is_closed).any():
        pairs, empty = np.arange(len(demand)), priced(np.zeros_like(scenario.tolls))
        start = Loading(graph.routes(graph.trees(barred(empty)), pairs), pairs, demand)
    loading = _rescaled(start, demand)
    for rounds in range(limit + 1):
        costs = priced(flows := loading.link_flows())
        trees, paid = graph.trees(barred(costs)), (flows * costs).sum()
        gap = float(max(1 - (demand * trees.lengths).sum() / paid, 0)) if paid else 0.0
        show(gap)
        offers = loading.incidence @ costs
        best = np.minimum.reduceat(offers, loading.firsts())
        # Only unsymmetric costs can go round in circles, and then no route may be forgotten.
        setbacks += scenario.link_costs is not None and gap > 0.9 * lowest
        is_stuck, lowest = setbacks >= _SETBACKS, min(gap, lowest)
        kept = np.flatnonzero((loading.flow > 0) | (offers == best[loading.pair]) | is_stuck)
        if gap <= target or rounds == limit:
            break
        gaining = np.flatnonzero((trees.lengths < (1 - 1e-12) * best) & (demand > 0))
        both = Loading(
            scipy.sparse.vstack([loading.incidence, graph.routes(trees, gaining)], "csr"),
            np.append(loading.pair, gaining),
            np.append(loading.flow, np.zeros(len(gaining))),
        )
        kept = np.append(kept, np.arange(len(loading.pair), len(both.pair)))
        loading = both.only(kept[np.argsort(both.pair[kept], kind="stable")])
        if not is_stuck:
            is_cheap = gap < _NEAR * target and len(loading.pair) - len(demand) < _FEW
            aim = _ROUNDING if is_cheap else max(_SHARE * gap, 0.3 * target)
            flow = shifted(loading, price, aim * paid)
        else:
            flow = _by_the_solver(scenario, loading)
        loading = loading._replace(flow=flow)
    return Equilibrium(loading.only(kept), flows, barred(costs), gap, rounds)
