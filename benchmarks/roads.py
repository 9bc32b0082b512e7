"""Public road networks, to a relative gap of 1e-6."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

import jaxvi
from benchmarks.datasets import BECKMANN, read_network
from benchmarks.harness import Rows, Settings, columns, data_folder, peer, race
from jaxvi.traffic import assign


def _pytraf(pytraf: Any, roads: Any) -> Any:
    links = dict(from_node=roads.tail - 1, to_node=roads.head - 1, capacity=roads.capacity)
    links.update(free_flow_time=roads.free_flow_time, b=roads.b)
    links.update(power=np.where(roads.b == 0, 1, roads.power))  # it refuses a power of 0
    closed = np.arange(1, max(roads.tail.max(), roads.head.max()) + 1) < roads.first_thru_node
    network = pytraf.Network.from_tables(links, is_centroid=closed)
    trips = dict(origin=roads.origin - 1, destination=roads.destination - 1, flow=roads.demand)
    cars = pytraf.TrafficClass(
        pytraf.Demand.from_table(network, trips), extra_link_cost=roads.fixed_cost
    )
    return functools.partial(network.assign, cars, gap=1e-6, max_iter=2000)


def traffic(settings: Settings, only: Any = None) -> Rows:
    """Four networks, beside pytraf."""
    data_folder("tntp")
    pytraf = peer("pytraf")
    for name in only or list(BECKMANN)[1 : settings.size(None, 2)]:
        network = read_network(name)
        runs = {"jaxvi": functools.partial(assign, network)}
        times = race(runs | ({"pytraf": _pytraf(pytraf, network)} if pytraf else {}), 2)
        found = times["jaxvi"].result
        with jax.enable_x64(True):
            error = network.beckmann(found.flows) / BECKMANN[name] - 1
        row = {"name": name, "gap": found.gap, "rounds": found.rounds, "objective_error": error}
        ratio = times["jaxvi"].best / times["pytraf"].best if pytraf else np.nan
        yield {**row, **columns(times), "ratio": ratio}


def toll_gradient(settings: Settings, only: Any = None) -> Rows:
    """Total travel time and its gradient in all of Anaheim's tolls, beside one assignment."""
    data_folder("tntp")
    network = read_network(only[0] if only else settings.size("Anaheim", "SiouxFalls"))
    base, tolls = assign(network, 1e-12), np.zeros(len(network.tail))

    def travel_time(tolls: jax.Array) -> Any:
        found = jaxvi.solve(base.routes.problem(network, tolls), base.route_flows)
        flows = base.routes.link_flows(found.x)
        return flows @ network.times(flows), found

    both = jax.jit(jax.value_and_grad(travel_time, has_aux=True))
    times = race({"assign": lambda: assign(network), "gradient": lambda: both(tolls)}, 3)
    (_, found), gradient = times["gradient"].result
    # Routes come into use at tolls as small as 1e-5, so the step must be far smaller.
    way = 1e-7 * np.random.default_rng(0).uniform(size=len(tolls))
    ahead, behind = assign(network, 1e-13, tolls=np.stack([way, -way]), start=base).flows
    difference = (ahead @ network.times(ahead) - behind @ network.times(behind)) / 2
    ratio, error = times["gradient"].best / times["assign"].best, gradient @ way / difference - 1
    yield {
        **columns(times),
        "solved": found.success,
        "steps": found.steps,
        "ratio": ratio,
        "error": error,
    }


def scenarios(settings: Settings) -> Rows:
    """Sixteen demands within 5% of Anaheim's: from the base case, and each from scratch."""
    data_folder("tntp")
    network, shape = read_network("Anaheim"), (settings.size(16, 2), 1)
    demands = network.demand * np.random.default_rng(0).uniform(0.95, 1.05, shape)
    base, under = assign(network), lambda demand: dataclasses.replace(network, demand=demand)
    runs = {
        "batch": lambda: assign(under(demands), start=base),
        "cold": lambda: [assign(under(demand)) for demand in demands],
    }
    times = race(runs, 2)
    yield {**columns(times), "solved": times["batch"].result.success.mean()}
