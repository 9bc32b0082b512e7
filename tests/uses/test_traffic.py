import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi import traffic
from tests import data
from tests.helpers import central_difference, close, solved

NET = """<NUMBER OF ZONES> 3
<NUMBER OF NODES> 5
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 7
<ORIGINAL HEADER>~ tail head
<END OF METADATA>

~ tail head capacity length time b power speed toll type ;
\t1\t4\t10\t1\t0\t0\t0\t0\t0\t1\t;
4 5 10 1 1 1 1 0 0 1;
4 5 10 1 2 1 1 0 0 1 ;
5 2 0 1 1 0 0.5 0 0 1 ;
1 3 10 1 0.1 0 4 0 0 1 ;
3 2 10 1 0.1 0 4 0 0 1 ;
4 2 10 1 50 0.15 0.5 0 0 1 ;
"""
TRIPS = """<NUMBER OF ZONES> 3
<TOTAL OD FLOW> 52.0
<END OF METADATA>

Origin 1
  1 : 5.0;  2 : 40.0 ;  3 : 7.0;
Origin 2

Origin \t3
  2 : 0.0;
"""
FLOWS = [40, 30, 10, 40, 7, 0, 0]  # the short way through zone 3 is closed


def read(folder, net=NET, trips=TRIPS, save=str.encode):
    (folder / "net.tntp").write_bytes(save(net))
    (folder / "trips.tntp").write_bytes(save(trips))
    return traffic.read_tntp(folder / "net.tntp", folder / "trips.tntp")


def public(name):
    return traffic.read_tntp(
        *(data.FOLDER / "tntp" / f"{name}_{part}.tntp" for part in ("net", "trips"))
    )


@pytest.mark.parametrize(
    "save",
    [
        *(
            lambda text, codec=codec: text.encode(codec)
            for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")
        ),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.swapcase().encode(),
        lambda text: text.replace("\n", "  ~ déjà vu\n\n").encode("latin-1"),
        lambda text: text.rstrip().encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, save):
    close(read(tmp_path, save=save), read(tmp_path), 0)


@pytest.mark.parametrize(
    ("net", "trips", "message"),
    [
        (NET[:-12], TRIPS, r"net\.tntp, line 15: .*truncated"),
        (NET[: NET.index("4 2 10")], TRIPS, r"net\.tntp, line 4: .*is 7.*6 links"),
        ("", TRIPS, r"net\.tntp: .*missing"),
        (NET.replace("3 2 10", "3 9 10"), TRIPS, r"net\.tntp, line 14: unknown node 9"),
        (NET.replace("3 2 10", "3 2 -10"), TRIPS, r"net\.tntp, line 14: the capacity is negative"),
        (NET.replace("3 2 10", "3 2 nan"), TRIPS, r"line 14: the capacity must be a finite number"),
        (
            NET.replace("ZONES> 3", "ZONES> 1000000000"),
            TRIPS,
            r"net\.tntp, line 1: <NUMBER OF ZONES>",
        ),
        (
            NET,
            TRIPS.replace("ZONES> 3", "ZONES> 1000000000"),
            r"trips\.tntp, line 1: <NUMBER OF ZONES>",
        ),
        (NET, TRIPS[: TRIPS.index("3 : 7")], r"trips\.tntp, line 2: .*add up to 45.*truncated"),
        (NET, TRIPS.replace("3 : 7", "4 : 7"), r"trips\.tntp, line 6: unknown destination"),
        (NET, TRIPS.replace("3 : 7", "2 : 7"), r"line 6: the trips from 1 to 2 are given twice"),
        (
            NET.replace("1 3 10", "3 1 10"),
            TRIPS,
            r"trips\.tntp, line 6: there is no route .* from 1 to 3",
        ),
    ],
    ids=range(12),
)
def test_faults_are_named(tmp_path, net, trips, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, net, trips)


def test_a_small_network_batched_and_with_unsymmetric_costs(tmp_path):
    network = read(tmp_path)
    result = traffic.assign(network, 1e-9)
    assert result.success and len(result.routes) == 3
    close((result.flows, result.costs[1:3]), (FLOWS, [4, 4]), 1e-5)

    def run(factor, spill):
        costs = lambda flows: network.times(flows).at[1].add(spill * flows[2])
        problem = result.routes.problem(
            dataclasses.replace(network, demand=factor * network.demand), link_costs=costs
        )
        return jaxvi.solve(problem, result.route_flows, jaxvi.methods.Newton())

    x = solved(jax.vmap(run)(jnp.array([2.5, 1.0]), jnp.array([0.0, 0.1]))).x
    close(jax.vmap(result.routes.link_flows)(x)[:, 1:3], [[70, 30], [25, 15]])


@data.needs_data
@pytest.mark.parametrize(
    ("name", "best"),
    [("Braess", 386), ("SiouxFalls", 4231335.28710744), ("Anaheim", 1286032.171096)],
)
def test_public_networks(name, best):
    network = public(name)
    result = traffic.assign(network)
    assert result.success and result.gap <= 1e-6
    assert network.beckmann(result.flows) == pytest.approx(best, rel=1e-6)


@data.needs_data
def test_the_gradient_of_travel_time_in_the_tolls():
    network = public("SiouxFalls")
    result = traffic.assign(network)

    def travel_time(tolls):
        x = jaxvi.solve(result.routes.problem(network, tolls), result.route_flows).x
        flows = result.routes.link_flows(x)
        return flows @ network.times(flows)

    both, direction = (
        jax.jit(jax.value_and_grad(travel_time)),
        np.random.default_rng(0).normal(size=76),
    )
    expected = central_difference(lambda tolls: both(tolls)[0], np.zeros(76), direction, 1e-3)
    assert both(np.zeros(76))[1] @ direction == pytest.approx(expected[0], rel=1e-4)
