"""Shortest routes for all pairs, on the host."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from jaxvi.traffic.network import Network


class Trees(NamedTuple):
    """The shortest-path trees from every origin."""

    lengths: np.ndarray  # of each pair's shortest route
    before: np.ndarray  # for each origin and node, the node before
    links: np.ndarray  # for each arc, the cheapest of its parallel links


class Graph:
    """A network's links and pairs, with the nodes numbered from 0."""

    def __init__(self, network: Network) -> None:
        names = (network.tail, network.head, network.origin, network.destination)
        ends = [np.asarray(v) for v in names]
        nodes = np.unique(np.concatenate(ends))
        tail, head, origin, goal = (np.searchsorted(nodes, v) for v in ends)
        # A node that no route may pass through gets a twin, from which its links leave.
        closed = nodes < network.first_thru_node
        twin = np.arange(len(nodes)) + len(nodes) * closed
        self.size, self.source = len(nodes) + int(closed.sum()), twin[origin]
        self.goal = np.where(origin == goal, self.source, goal)
        self.tail, self.head = twin[tail], head
        self.sources, self.tree = np.unique(self.source, return_inverse=True)
        self.arcs, self.arc_of = np.unique(twin[tail] * self.size + head, return_inverse=True)
        self.firsts = np.searchsorted(np.sort(self.arc_of), np.arange(len(self.arcs)))
        places = np.divmod(self.arcs, self.size)
        self.matrix = scipy.sparse.csr_matrix((np.ones(len(self.arcs)), places), (self.size,) * 2)

    def trees(self, costs: np.ndarray) -> Trees:
        links = np.lexsort((costs, self.arc_of))[self.firsts]
        self.matrix.data = np.maximum(costs[links], np.finfo(float).tiny)  # 0 would mean no link
        distances, before = dijkstra(self.matrix, indices=self.sources, return_predecessors=True)
        return Trees(distances[self.tree, self.goal], before, links)

    def routes(self, trees: Trees, pairs: np.ndarray) -> Any:
        """A sparse row for each of these pairs' shortest routes, its links in the order driven."""
        rows, places, before = (
            np.arange(len(pairs)),
            self.tree[pairs] * self.size,
            trees.before.ravel(),
        )
        node, counts, steps = self.goal[pairs], np.zeros(len(pairs), np.int32), []
        while len(rows):
            previous = before[places + node]
            going = previous >= 0
            rows, places, node, previous = rows[going], places[going], node[going], previous[going]
            arcs = np.searchsorted(self.arcs, previous * np.int64(self.size) + node)
            steps.append((rows, trees.links[arcs]))
            counts[rows] += 1
            node = previous
        starts = np.append(0, np.cumsum(counts)).astype(np.int32)
        links = np.empty(starts[-1], np.int32)
        for back, (rows, found) in enumerate(steps, 1):
            links[starts[rows + 1] - back] = found
        shape = len(pairs), len(self.arc_of)
        return scipy.sparse.csr_array((np.ones(len(links)), links, starts), shape)

    def joins(self, routes: Any, pairs: np.ndarray) -> bool:
        """Whether each of these routes leads from its pair's origin to its destination."""
        if routes.shape[1] != len(self.tail) or pairs.max(initial=-1) + 1 != len(self.source):
            return False
        starts, ends = routes.indptr[:-1], routes.indptr[1:]
        left = np.insert(self.head[routes.indices], starts, self.source[pairs])
        return np.array_equal(left, np.insert(self.tail[routes.indices], ends, self.goal[pairs]))

    def unreachable(self, free_flow_time: np.ndarray) -> np.ndarray:
        """The pairs that no route of open links joins."""
        return np.flatnonzero(
            np.isinf(self.trees(np.where(free_flow_time == np.inf, np.inf, 1)).lengths)
        )
