import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvi
from benchmarks.datasets import BECKMANN, read_network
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


@pytest.mark.long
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


@pytest.mark.parametrize(
    ("header", "trips", "fits"),
    [
        ("1.36148e+006", 1361475, True),
        ("2.52257e+007", 25225746.76, True),
        ("1.36148e+006", 1361474, False),
        ("1361480", 1361475, False),
    ],
)
def test_a_total_is_as_exact_as_its_digits(tmp_path, header, trips, fits):
    text = f"<TOTAL OD FLOW> {header}\nOrigin 1\n2 : {trips};"
    with contextlib.nullcontext() if fits else pytest.raises(ValueError, match=r"line 1: .*add up"):
        assert read(tmp_path, trips=text).demand == trips


NAMED = """<NUMBER OF ZONES> 3
<NUMBER OF NODES> 3
<NUMBER OF LINKS> 3
<TOLL FACTOR> 0.5
75674 9007199254740993 1 10 1 1 1 0 4 1 ;
9007199254740993 12 1 0 0 0 0 0 0 1 ;
75674 12 1 0 2 1 1 0 0 1 ;
"""


def test_own_names_and_weights(tmp_path):
    network = read(tmp_path, NAMED, "Origin 75674\n12 : 4;")
    files = tmp_path / "net.tntp", tmp_path / "trips.tntp"
    assert network.head.tolist() == [9007199254740993, 12, 12]
    result = traffic.assign(network, 1e-10)
    close(result.flows, [7 / 3, 7 / 3, 5 / 3])  # 3 + x = 2 + 2 (4 - x)
    close(traffic.read_tntp(*files, toll_weight=0, length_weight=0.1).fixed_cost, [1, 0, 0])
    result.write_tntp(tmp_path / "flow")
    np.testing.assert_equal(traffic.read_flows(tmp_path / "flow"), result.table())
    assert pandas.DataFrame(result.table())["head"][0] == 9007199254740993
    with pytest.raises(ValueError, match="`toll_weight` must be finite"):
        traffic.read_tntp(*files, toll_weight=-1)
    for net, trips, message in [
        (NAMED, "Origin 12\n75674 : 4;", "line 2: there is no route .* from 12 to 75674"),
        (NAMED, "Origin 75674\n13 : 4;", "line 2: unknown destination zone .* 13"),
        (NAMED.replace("75674 12", "75675 12"), "", "line 7: unknown node 75675"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(tmp_path, net, trips)


def grid(seed, side=4):
    rng, nodes = np.random.default_rng(seed), np.arange(1, side**2 + 1).reshape(side, side)
    tail, head = (np.r_[nodes[a].ravel(), nodes.T[a].ravel()] for a in (np.s_[1:], np.s_[:-1]))
    tail, head = np.r_[tail, head, tail[:3]], np.r_[head, tail, head[:3]]
    pick = lambda *values: rng.choice(values, len(tail))
    ends, demand = rng.choice(nodes.ravel(), (2, 30)), rng.choice([0, 0.01, 1, 30], 30)
    links = tail, head, pick(1.0, 20), pick(0.0, 1, 1, 2.5)
    return traffic.Network(*links, *ends, demand, pick(0, 0.15, 2), pick(0, 0.5, 1, 4, 6.5))


def gap_of(network, flows, costs):
    """By Floyd and Warshall's method, once the flows are seen to carry the trips."""
    size = network.tail.max() + 1
    count = lambda nodes, amounts: np.bincount(nodes, amounts, size)
    leaving = count(network.origin, network.demand) - count(network.destination, network.demand)
    close(count(network.tail, flows) - count(network.head, flows), leaving)
    far = np.where(np.eye(size), 0, np.inf)
    np.minimum.at(far, (network.tail, network.head), costs)
    for k in range(size):
        far = np.minimum(far, far[:, k, None] + far[k])
    return 1 - network.demand @ far[network.origin, network.destination] / (flows @ costs)


@pytest.mark.long
@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_random_networks(seed):
    result = traffic.assign(network := grid(seed))
    assert result.success and gap_of(network, result.flows, network.times(result.flows)) < 1.01e-6


def test_scenarios_from_a_base_case(capsys):
    network, rng = grid(0), np.random.default_rng(0)
    base, tolls = traffic.assign(network), rng.uniform(0, 3, (3, len(network.tail)))
    demands = rng.uniform(0, 9, (3, 30))
    batch = dataclasses.replace(network, demand=demands)
    result = traffic.assign(batch, tolls=tolls, start=base, progress=True)
    assert result.success.all() and "gap=" in capsys.readouterr().err
    close(jax.vmap(result.routes.link_flows)(result.route_flows), result.flows)
    for demand, toll, flows in zip(demands, tolls, result.flows):
        own = dataclasses.replace(network, demand=demand)
        assert gap_of(own, flows, own.times(flows) + toll) < 1.01e-6
    assert traffic.assign(network, start=base).rounds == 0
    assert len(result.table()["scenario"]) == tolls.size
    with pytest.raises(ValueError, match="`start` has routes that do not fit"):
        traffic.assign(grid(1), start=base)
    with pytest.raises(ValueError, match=r"`tolls` has shape \(2, 51\)"):
        traffic.assign(batch, tolls=tolls[:2])


@pytest.mark.long
def test_no_trips_and_costs_that_rotate():
    none = np.zeros(0, int)
    empty = traffic.assign(traffic.Network([1], [2], 1.0, 1.0, none, none, np.zeros(0)))
    assert empty.success and empty.flows == 0
    roads = traffic.Network([1] * 3, [2] * 3, 1.0, 1.0, [1], [2], [3.0])
    costs = lambda f: 30 + 0.2 * f + 4 * (jnp.roll(f, 1) - jnp.roll(f, -1))
    close(traffic.assign(roads, 1e-9, link_costs=costs).flows, [1, 1, 1], 1e-5)


@data.needs_data
@pytest.mark.parametrize("name", BECKMANN)
def test_public_networks(name):
    network = read_network(name)
    result = traffic.assign(network)
    assert result.success and result.gap <= 1e-6
    assert network.beckmann(result.flows) == pytest.approx(BECKMANN[name], rel=1e-6)


@pytest.mark.long
@data.needs_data
def test_the_gradient_of_travel_time_in_the_tolls():
    network = read_network("SiouxFalls")
    result, way = traffic.assign(network), np.random.default_rng(0).normal(size=76)
    total = lambda flows: flows @ network.times(flows)

    def travel_time(tolls):
        x = jaxvi.solve(result.routes.problem(network, tolls), result.route_flows).x
        return total(result.routes.link_flows(x))

    anew = lambda tolls: total(traffic.assign(network, 1e-13, tolls=tolls).flows)
    expected = central_difference(anew, np.zeros(76), way, 1e-4)
    assert jax.grad(travel_time)(np.zeros(76)) @ way == pytest.approx(expected[0], rel=1e-4)


def test_a_link_with_no_capacity_and_no_time_costs_nothing(tmp_path):
    free = NET.replace("\t1\t4\t10\t1\t0\t0\t0", "1 4 0 1 0 0.15 4")
    found = traffic.assign(read(tmp_path, free), 1e-9)
    close((found.flows, found.costs[0]), (FLOWS, 0), 1e-5)
    with pytest.raises(ValueError, match="capacity is 0"):
        read(tmp_path, free.replace("1 4 0 1 0 ", "1 4 0 1 2 "))


def test_a_link_with_an_infinite_time_is_closed(tmp_path):
    counts = "<NUMBER OF ZONES> 2\n<NUMBER OF NODES> 2\n<NUMBER OF LINKS> 3\n"
    links = "1 2 1 1 inf 1 1 ;\n1 2 1 1 1 1 1 ;\n1 2 1 1 2 1 1 ;\n"
    (net := tmp_path / "net").write_text(counts + links)
    (trips := tmp_path / "trips").write_text("Origin 1\n2 : 4;")
    found = traffic.assign(roads := traffic.read_tntp(net, trips), 1e-12)
    close((found.flows, found.costs[1:], roads.beckmann(found.flows)), [0, 3, 1, 4, 4, 10.5])
    found.write_tntp(tmp_path / "flow")
    assert traffic.read_flows(tmp_path / "flow")["cost"][0] == np.inf

    def flow(capacity):
        problem = found.routes.problem(dataclasses.replace(roads, capacity=capacity))
        return found.routes.link_flows(jaxvi.solve(problem, found.route_flows).x)[1]

    close(jax.grad(flow)(np.ones(3)), [0, 1, -2 / 3])
    closures = dataclasses.replace(
        roads, free_flow_time=np.array([[np.inf, 1, 2], [1, np.inf, np.inf]])
    )
    close(traffic.assign(closures, 1e-12).flows, [[0, 3, 1], [4, 0, 0]])
    with pytest.raises(ValueError, match="no route"):
        traffic.assign(dataclasses.replace(roads, free_flow_time=np.inf))
