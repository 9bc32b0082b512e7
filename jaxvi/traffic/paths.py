"""Shortest routes for all pairs, on the host."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from jaxvi.traffic.network import Network


class ShortestPaths:
    """The shortest-path trees from every origin under given link costs."""

    def __init__(self, network: Network, costs: np.ndarray) -> None:
        ends = [
            np.asarray(v) for v in (network.tail, network.head, network.origin, network.destination)
        ]
        nodes = np.unique(np.concatenate(ends))
        tail, head, origin, self.goal = (np.searchsorted(nodes, v) for v in ends)
        self.staying = origin == self.goal
        # A node that no route may pass through gets a twin, from which its links leave.
        twin = np.arange(len(nodes)) + len(nodes) * (nodes < network.first_thru_node)
        self.size, self.source = 2 * len(nodes), twin[origin]
        arcs = twin[tail] * self.size + head
        by_cost = np.lexsort((costs, arcs))
        self.arcs, first = np.unique(arcs[by_cost], return_index=True)
        self.links = by_cost[first]  # the cheapest of parallel links
        weights = np.maximum(costs[self.links], np.finfo(float).tiny)  # 0 would mean no link
        graph = scipy.sparse.csr_matrix(
            (weights, np.divmod(self.arcs, self.size)), (self.size,) * 2
        )
        sources, self.tree = np.unique(self.source, return_inverse=True)
        distances, self.before = dijkstra(graph, indices=sources, return_predecessors=True)
        self.lengths = np.where(self.staying, 0, distances[self.tree, self.goal])

    def routes(self, pairs: np.ndarray) -> list[tuple[int, ...]]:
        """The links of these pairs' shortest routes, in the order driven."""
        node, steps = np.where(self.staying, self.source, self.goal)[pairs], []
        while (going := node != self.source[pairs]).any():
            before = np.where(going, self.before[self.tree[pairs], node], node).astype(np.int64)
            found = np.searchsorted(self.arcs, before * self.size + node).clip(
                max=len(self.arcs) - 1
            )
            steps.append(np.where(going, self.links[found], -1))
            node = before
        table = np.array(steps[::-1], int).reshape(len(steps), len(pairs)).T
        return [tuple(row[row >= 0].tolist()) for row in table]


def unreachable(network: Network) -> np.ndarray:
    """The pairs that no route joins."""
    return np.flatnonzero(np.isinf(ShortestPaths(network, np.ones(len(network.tail))).lengths))
