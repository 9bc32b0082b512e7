"""Traffic on a given set of routes, as an ordinary VI."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.tree_util import Partial

from jaxvi import VI
from jaxvi._jax.pytree import as_data
from jaxvi.sets import Simplex
from jaxvi.traffic.network import Network
from jaxvi.traffic.shifts import Loading


def _folded(real: Any, x: Array) -> Array:
    """A pair's spare places count for its first route."""
    return x.at[:, 0].add(sum(jnp.unstack(jnp.where(real, 0, x), axis=1))).ravel()


def _spread(values: Array, sources: Any, targets: Any, size: int) -> Array:
    """Add values[sources] into `targets`: a product with the incidence matrix or its transpose."""
    return jax.ops.segment_sum(values[sources], targets, size)


def _route_costs(
    routes: Any, chosen: Any, fixed: Array, costs: Any, tolls: Array, x: Array
) -> Array:
    slots, links, real = routes
    flows = fixed + _spread(_folded(real, x), chosen[0], chosen[1], len(tolls))
    totals = _spread(costs(flows) + tolls, links, slots, x.size).reshape(x.shape)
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
        flat = [tuple(route) for pair in links for route in pair]
        driven = np.array([link for route in flat for link in route], np.int32)
        counts = np.array([len(pair) for pair in links], int)
        if not counts.all() or ((driven < 0) | (driven >= link_count)).any():
            raise ValueError(
                f"Every pair needs a route, of link indices from 0 to {link_count - 1}."
            )
        self._store(counts, np.cumsum([0, *map(len, flat)]), driven, link_count)

    def _store(self, counts: np.ndarray, starts: Any, driven: Any, link_count: int) -> None:
        self.link_count, self.shape = link_count, (len(counts), int(counts.max(initial=1)))
        self._real = np.arange(self.shape[1]) < counts[:, None]
        self._starts, self._links = starts, driven.astype(np.int32)
        self._slots = np.repeat(np.flatnonzero(self._real), np.diff(starts)).astype(np.int32)

    @classmethod
    def _of(cls, loading: Loading) -> "Routes":
        routes, matrix = cls.__new__(cls), loading.incidence
        routes._store(np.bincount(loading.pair), matrix.indptr, matrix.indices, matrix.shape[1])
        return routes

    @functools.cached_property
    def links(self) -> tuple[tuple[tuple[int, ...], ...], ...]:
        """For each pair its routes, and for each route its links in the order driven."""
        driven = self._links.tolist()
        flat = (tuple(driven[a:b]) for a, b in itertools.pairwise(self._starts.tolist()))
        return tuple(tuple(itertools.islice(flat, count)) for count in self._real.sum(1).tolist())

    def __len__(self) -> int:
        return int(self._real.sum())

    def __repr__(self) -> str:
        return f"Routes({len(self):,} routes for {self.shape[0]:,} pairs)"

    def _arranged(self, values: Any) -> np.ndarray:
        """One number for each route, in the array of `shape`."""
        table = np.zeros(self.shape)
        table[self._real] = values
        return table

    def _loading(self, x: Any) -> Loading:
        entries = np.ones(len(self._links)), self._links.copy(), self._starts.astype(np.int32)
        incidence = scipy.sparse.csr_array(entries, (len(self), self.link_count))
        return Loading(incidence, np.nonzero(self._real)[0], np.asarray(x, float)[self._real])

    def link_flows(self, x: Array) -> Array:
        """The flow on each link, from the flows on the routes."""
        flows = _folded(self._real, jnp.asarray(x))
        return _spread(flows, self._slots, self._links, self.link_count)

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
        costs, tolls = cost_function(network, link_costs), link_tolls(network, tolls)
        # A pair with one route puts its demand on it, so only the others' flows are read.
        slots, links, pairs = self._slots, self._links, self._slots // self.shape[1]
        is_alone = (self._real.sum(1) == 1)[pairs]
        fixed = _spread(jnp.asarray(network.demand), pairs[is_alone], links[is_alone], len(tolls))
        chosen = slots[~is_alone], links[~is_alone]
        operator = Partial(_route_costs, (slots, links, self._real), chosen, fixed, costs, tolls)
        return VI(operator, Simplex(network.demand))


def cost_function(network: Network, link_costs: Any) -> Any:
    return Partial(Network.times, network) if link_costs is None else as_data(link_costs)


def link_tolls(network: Network, tolls: Any) -> Array:
    if np.shape(tolls) not in ((), np.shape(network.tail)):
        raise ValueError(
            f"`tolls` has shape {np.shape(tolls)}, but there are {len(network.tail)} links."
        )
    return jnp.asarray(tolls) + jnp.zeros(len(network.tail), bool)
