"""`assign`: check a network, and find the equilibrium of each of its scenarios."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jaxvi._jax.progress import progress_bar
from jaxvi._jax.pytree import is_traced
from jaxvi.traffic.equilibrium import Equilibrium, Scenario, equilibrate
from jaxvi.traffic.flow_files import write_flows
from jaxvi.traffic.network import Network
from jaxvi.traffic.paths import Graph
from jaxvi.traffic.routes import Routes
from jaxvi.traffic.shifts import Loading

_ENDS = "tail", "head", "origin", "destination"
_OF_LINKS = "capacity", "free_flow_time", "b", "power", "fixed_cost"


@dataclasses.dataclass(frozen=True)
class Assignment:
    """`flows` and `costs`, tolls included, are in the network's link order.

    `route_flows` goes with `routes`, and is a warm start for `routes.problem(...)`. In a batch
    all share the `routes`, and the other results have a leading axis.
    """

    flows: np.ndarray
    costs: np.ndarray
    gap: Any
    success: Any
    routes: Routes
    route_flows: np.ndarray = dataclasses.field(repr=False)
    rounds: Any
    tail: Any = dataclasses.field(default=None, repr=False)
    head: Any = dataclasses.field(default=None, repr=False)

    def table(self) -> dict[str, np.ndarray]:
        """The columns `tail`, `head`, `flow` and `cost`, as `pandas.DataFrame` takes them.

        A batch has a row for each scenario and link, and the column `scenario` too.
        """
        columns = dict(tail=self.tail, head=self.head, flow=self.flows, cost=self.costs)
        if self.flows.ndim > 1:
            columns = {"scenario": np.arange(len(self.flows))[:, None], **columns}
        return {k: np.broadcast_to(v, self.flows.shape).flatten() for k, v in columns.items()}

    def write_tntp(self, path: Any, scenario: int | None = None) -> None:
        """Write a TNTP flow file, which `read_flows` reads. Of a batch, name one `scenario`."""
        if (self.flows.ndim > 1) != (scenario is not None):
            raise ValueError("A flow file holds one scenario: pass `scenario` for a batch alone.")
        chosen = ... if scenario is None else scenario
        write_flows(path, self.tail, self.head, self.flows[chosen], self.costs[chosen])


def assign(
    network: Network,
    gap: float = 1e-6,
    *,
    tolls: Any = 0.0,
    link_costs: Callable[[Array], Array] | None = None,
    max_rounds: int = 200,
    start: Assignment | None = None,
    progress: bool | None = None,
) -> Assignment:
    """The flows at which no driver has a cheaper route, to a relative `gap`.

    The gap is 1 - (the cost if all took a shortest route) / (the cost that they pay). Each round
    adds the shortest routes and shifts flow among the routes so far. It runs on the host, in
    float64; to differentiate, use the result's `routes.problem`, which also explains `tolls` and
    `link_costs`.

    A leading axis on `tolls`, or on the network's demand, capacities or other numbers, makes a
    batch of scenarios. Each begins at `start`, an earlier result for the same links and pairs, or
    else at the first one's equilibrium. `progress` shows a bar with the gap; by default a long
    run does so in a terminal or a notebook.

    >>> roads = jaxvi.traffic.Network([1, 1], [2, 2], 1.0, [1.0, 2.0], [1], [2], [4.0], 1.0, 1.0)
    >>> base = jaxvi.traffic.assign(roads)
    >>> print(base.flows.round(4))
    [3. 1.]
    >>> print(jaxvi.traffic.assign(roads, tolls=[[3, 0], [6, 0]], start=base).flows.round(4))
    [[2. 2.]
     [1. 3.]]
    """
    if not gap > 0 or max_rounds < 1:
        raise ValueError(f"`gap` and `max_rounds` must be positive, got {gap} and {max_rounds}.")
    if any(map(is_traced, jax.tree.leaves((network, tolls)))):
        raise TypeError(
            "`assign` cannot be traced. Give it a batch of scenarios as it is, or use "
            "`assign(network).routes.problem(...)` there."
        )
    ends: Any = {k: np.asarray(getattr(network, k)) for k in _ENDS}
    network = dataclasses.replace(network, **ends)
    # A new `jit` for each call, which cannot be stale.
    own = None if link_costs is None else jax.jit(lambda flows: link_costs(flows))
    scenarios, is_batch = _scenarios(network, tolls, own)
    graph, times = Graph(network), [each.network.free_flow_time for each in scenarios]
    for closures in np.unique(np.where(np.isinf(times), times, 0), axis=0):
        if len(lost := graph.unreachable(closures)):
            origin, destination = network.origin[lost[0]], network.destination[lost[0]]
            raise ValueError(f"There is no route for the trips from {origin} to {destination}.")
    base = None if start is None else _base(start, graph)
    found: list[Equilibrium] = []
    with jax.enable_x64(True), _shown(progress, len(scenarios), gap, found) as show:
        for scenario in scenarios:
            found.append(equilibrate(graph, scenario, base, gap, max_rounds, show))
            base = base or found[0].loading
    loadings, *others = zip(*found)
    routes, route_flows = _on_shared_routes(loadings)
    flows, costs, gaps, rounds = (np.array(v) if is_batch else v[0] for v in others)
    x = np.array(route_flows) if is_batch else route_flows[0]
    return Assignment(
        flows, costs, gaps, gaps <= gap, routes, x, rounds, network.tail, network.head
    )


def _scenarios(network: Network, tolls: Any, link_costs: Any) -> tuple[list[Scenario], bool]:
    given = {name: getattr(network, name) for name in (*_OF_LINKS, "demand")} | {"tolls": tolls}
    given = {name: np.asarray(value, float) for name, value in given.items()}
    count = max((len(value) for value in given.values() if value.ndim > 1), default=None)
    for name, value in given.items():
        size, what = (
            (network.origin.size, "pairs") if name == "demand" else (network.tail.size, "links")
        )
        fitting = [(), (size,), (count, size), (count, 1), *[(1,)] * (name != "tolls")]
        if value.shape not in fitting or count == 0:
            batch = "" if count is None else f" and {count} scenarios"
            raise ValueError(
                f"`{name}` has shape {value.shape}, but there are {size} {what}{batch}."
            )
        given[name] = np.broadcast_to(value, (count or 1, size))
    if not (np.isfinite(given["demand"]) & (given["demand"] >= 0)).all():
        raise ValueError("The network's `demand` must be finite and not negative.")
    all_tolls = given.pop("tolls")
    return [
        Scenario(
            dataclasses.replace(network, **{k: v[i] for k, v in given.items()}), own, link_costs
        )
        for i, own in enumerate(all_tolls)
    ], count is not None


def _base(start: Assignment, graph: Graph) -> Loading:
    if not isinstance(start, Assignment) or start.route_flows.ndim != 2:
        raise TypeError("`start` must be the `Assignment` of one scenario.")
    loading = start.routes._loading(start.route_flows)
    if not graph.joins(loading.incidence, loading.pair):
        raise ValueError("`start` has routes that do not fit this network's links and pairs.")
    return loading


def _on_shared_routes(loadings: Sequence[Loading]) -> tuple[Routes, list[np.ndarray]]:
    """The routes that any scenario uses, and each one's flows on them."""
    shared, places = loadings[0], [np.arange(len(loadings[0].pair))]
    if len(loadings) > 1:
        # Whole numbers add up exactly, so a route has one mark wherever it comes from.
        marks = np.random.default_rng(0).integers(2**40, size=(shared.incidence.shape[1], 2))
        keys = [
            np.column_stack([one.pair, one.incidence @ marks.astype(float)]) for one in loadings
        ]
        _, firsts, place = np.unique(np.vstack(keys), True, True, axis=0)
        ends = np.cumsum([len(key) for key in keys])
        places, sources = np.split(place.ravel(), ends[:-1]), np.sort(firsts)
        own = np.split(sources, np.searchsorted(sources, ends[:-1]))
        parts = [
            one.only(rows - end + len(one.pair)) for one, rows, end in zip(loadings, own, ends)
        ]
        incidences, pairs, flows = zip(*parts)
        whole = Loading(scipy.sparse.vstack(incidences, "csr"), np.hstack(pairs), np.hstack(flows))
        shared = whole.only(np.searchsorted(sources, firsts))
    routes = Routes._of(shared)
    return routes, [
        routes._arranged(np.bincount(own, one.flow, len(routes)))
        for own, one in zip(places, loadings)
    ]


@contextlib.contextmanager
def _shown(
    progress: bool | None, count: int, target: float, done: list[Equilibrium]
) -> Iterator[Callable[[float], None]]:
    """A bar that fills as the gap gains digits."""
    layout = "{l_bar}{bar}| {elapsed}{postfix}"
    with progress_bar(progress, total=count, desc="assign", bar_format=layout) as bar:

        def show(gap: float) -> None:
            if bar is not None:
                share = 1 if gap <= target else math.log(gap) / math.log(target)
                bar.set_postfix_str(f"gap={gap:.1e}", refresh=False)
                bar.update(max(len(done) + share - bar.n, 0))

        yield show
