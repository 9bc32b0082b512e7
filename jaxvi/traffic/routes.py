"""Traffic on a given set of routes, as an ordinary VI."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.tree_util import Partial

from jaxvi._api.problems import VI
from jaxvi._jax.pytree import as_data
from jaxvi.sets import Simplex
from jaxvi.traffic.network import Network


def _spread(values: Array, sources: Array, targets: Array, size: int) -> Array:
    """Add values[sources] into `targets`: a product with the incidence matrix or its transpose."""
    return jax.ops.segment_sum(values[sources], targets, size)


def _link_flows(slots: Array, links: Array, real: Array, count: int, x: Array) -> Array:
    folded = x.at[:, 0].add(jnp.where(real, 0, x).sum(1))
    return _spread(folded.ravel(), slots, links, count)


def _route_costs(
    slots: Array, links: Array, real: Array, costs: Any, tolls: Array, x: Array
) -> Array:
    priced = costs(_link_flows(slots, links, real, len(tolls), x)) + tolls
    totals = _spread(priced, links, slots, x.size).reshape(x.shape)
    return jnp.where(real, totals, totals[:, :1] + 1)


class Routes:
    """For each origin-destination pair of a network, some routes, each a tuple of link indices.

    Route flows form an array of `shape` (pairs, most routes of any pair). A pair's spare places
    stand for its first route at a higher cost, so they stay empty.

    >>> roads = jaxvi.traffic.Network([1, 1], [2, 2], 1.0, [1.0, 2.0], [1], [2], [4.0], 1.0, 1.0)
    >>> routes = jaxvi.traffic.Routes([[(0,), (1,)]], link_count=2)
    >>> x = jaxvi.solve(routes.problem(roads), jnp.zeros(routes.shape)).x
    >>> print(routes.link_flows(x).round(6))
    [3. 1.]
    """

    def __init__(self, links: Sequence[Sequence[Sequence[int]]], link_count: int) -> None:
        self.links = tuple(tuple(tuple(route) for route in pair) for pair in links)
        self.link_count = link_count
        counts = np.array([len(pair) for pair in self.links], int)
        self.shape = len(counts), int(counts.max(initial=1))
        self._real = np.arange(self.shape[1]) < counts[:, None]
        flat = [route for pair in self.links for route in pair]
        self._slots = np.repeat(np.flatnonzero(self._real), [len(r) for r in flat]).astype(np.int32)
        self._links = np.array([link for route in flat for link in route], np.int32)
        if not counts.all() or ((self._links < 0) | (self._links >= link_count)).any():
            raise ValueError(
                f"Every pair needs a route, of link indices from 0 to {link_count - 1}."
            )

    def __len__(self) -> int:
        return int(self._real.sum())

    def __repr__(self) -> str:
        return f"Routes({len(self):,} routes for {self.shape[0]:,} pairs)"

    def _arranged(self, values: Sequence[float]) -> np.ndarray:
        """One number for each route, in the array of `shape`."""
        table = np.zeros(self.shape)
        table[self._real] = values
        return table

    def _incidence(self) -> Any:
        entries = np.ones(len(self._slots)), (self._slots, self._links)
        return scipy.sparse.coo_array(entries, (self._real.size, self.link_count)).tocsr()

    def link_flows(self, x: Array) -> Array:
        """The flow on each link, from the flows on the routes."""
        return _link_flows(self._slots, self._links, self._real, self.link_count, jnp.asarray(x))  # type: ignore[arg-type]

    def problem(
        self, network: Network, tolls: Any = 0.0, link_costs: Callable[[Array], Array] | None = None
    ) -> VI:
        """Wardrop's condition on these routes: every route in use is a cheapest one of its pair.

        `tolls` are in units of time. `link_costs`, from all links' flows to all their costs,
        replaces the network's times, and may be unsymmetric.
        """
        if np.shape(network.demand) != self.shape[:1] or np.shape(network.tail) != (
            self.link_count,
        ):
            raise ValueError(
                f"These routes are for {self.shape[0]} pairs and {self.link_count} links, but the "
                f"network has {np.size(network.demand)} and {len(network.tail)}."
            )
        costs = cost_function(network, link_costs)
        operator = Partial(
            _route_costs, self._slots, self._links, self._real, costs, link_tolls(network, tolls)
        )
        return VI(operator, Simplex(network.demand))


def cost_function(network: Network, link_costs: Any) -> Any:
    return Partial(Network.times, network) if link_costs is None else as_data(link_costs)


def link_tolls(network: Network, tolls: Any) -> Array:
    if np.shape(tolls) not in ((), np.shape(network.tail)):
        raise ValueError(
            f"`tolls` has shape {np.shape(tolls)}, but there are {len(network.tail)} links."
        )
    return jnp.asarray(tolls) + jnp.zeros(len(network.tail), bool)
