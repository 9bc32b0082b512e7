"""The plug-in behaves as Pyomo's other solvers do, under JAX's default settings."""

import importlib
import logging

import jax
import numpy as np
import pytest

from jaxvi._files import command
from tests.helpers import close, finish, start_script

pyo, mpec, gdp, network = (
    pytest.importorskip(f"pyomo.{name}") for name in ("environ", "mpec", "gdp", "network")
)
importlib.import_module("jaxvi.pyomo")  # which registers the solver


def solved(m, solver=None, **settings):
    with jax.enable_x64(False):
        results = (solver or pyo.SolverFactory("jaxvi")).solve(m, **settings)
    assert pyo.check_optimal_termination(results)
    return m


def model(cost=None, **variables):
    m = pyo.ConcreteModel()
    for name, options in (variables or {"x": {}, "y": {}}).items():
        m.add_component(name, pyo.Var(**{"initialize": 1} | options))
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    if cost:
        m.cost = pyo.Objective(expr=cost(m))
    return m


def pair(*sides):
    return mpec.Complementarity(expr=mpec.complements(*sides))


def test_a_sparse_model_in_a_process_that_has_no_float64():
    code = """
    jax.config.update("jax_enable_x64", False)
    import pyomo.environ as pyo, jaxvi.pyomo
    from pyomo.mpec import Complementarity, complements
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(20), range(20))
    at = lambda i, j: m.u[i, j] if (i, j) in m.u else 0
    bent = lambda i, j: 4 * at(i, j) - at(i - 1, j) - at(i + 1, j) - at(i, j - 1) - at(i, j + 1)
    rule = lambda m, *k: complements(m.u[k] >= 0, bent(*k) >= 1)
    m.c = Complementarity(m.u.index_set(), rule=rule)
    pyo.SolverFactory("jaxvi").solve(m)
    with jax.enable_x64(True):
        root = jaxvi.solve(jaxvi.mcp(jaxvi.from_numpy(lambda x: np.sinh(x) - 1)), 0.0).x
    print(m.u[10, 10].value, float(root))
    """
    close(np.array(finish(start_script(code)).split(), float), [32.3064998, np.arcsinh(1)])


@pytest.mark.parametrize("name", ["either", "logic", "pipe"])
def test_what_would_be_left_out_is_refused_by_name(name):
    m = model(lambda m: (m.x - 4) ** 2)
    m.b, m.inlet, m.outlet = (
        pyo.BooleanVar(),
        *(network.Port(initialize={"v": v}) for v in (m.x, m.y)),
    )
    parts = {
        "either": lambda: gdp.Disjunction(expr=[[m.x <= 2], [m.x >= 8]]),
        "logic": lambda: pyo.LogicalConstraint(expr=~m.b),
        "pipe": lambda: network.Arc(source=m.outlet, destination=m.inlet),
    }
    m.add_component(name, parts[name]())
    with pytest.raises(ValueError, match=name):
        solved(m)


def test_a_kernel_model_is_refused_by_name():
    with pytest.raises(TypeError, match=r"pyomo\.core\.kernel"):
        solved(importlib.import_module("pyomo.kernel").block())


@pytest.mark.parametrize("is_transformed", [False, True])
def test_pairs_with_a_fixed_variable_and_after_the_transformation(is_transformed):
    m = model(x={}, p={}, q={}, cap={})
    m.first, m.capped = pair(m.x >= 0, m.x + 2 >= 0), pair(m.cap <= 5, m.cap <= 9)
    m.goods, m.money = (
        pair(m.p >= 0, 2 * m.p - 6 * m.q >= 0),
        pair(m.q >= 0, 6 * m.q - 2 * m.p >= 0),
    )
    m.idle = pyo.Constraint(expr=2 * m.q == 2)
    if is_transformed:
        pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.q.fix(1)
    close([v.value for v in (solved(m).x, m.p, m.q, m.cap)], [0, 3, 1, 5])


def test_all_variables_fixed():
    m = model(lambda m: m.x**2)
    m.c = pyo.Constraint(expr=m.x + m.y <= 2)
    m.x.fix(1), m.y.fix(1)
    assert solved(m).x.value == 1 and m.dual[m.c] == 0


def test_signs_of_duals_reduced_costs_and_a_deactivated_row():
    m = model(
        lambda m: m.x**2 + m.y**2 + (m.z - 12) ** 2,
        x={},
        y={},
        z={"within": pyo.NonNegativeReals, "bounds": (0, 10)},
    )
    m.tie, m.loose = pyo.Constraint(expr=m.x == m.y - 1), pyo.Constraint(expr=m.x <= 9)
    close([solved(m).dual[m.tie], m.z.value, m.rc[m.z], m.rc[m.x]], [-1, 10, -4, 0])
    m.loose.deactivate()
    assert m.loose not in solved(m).dual


def test_only_the_branch_that_is_taken_counts():
    branch = lambda m: pyo.Expr_if(
        m.x >= 0, m.y * m.x**1.5, pyo.Expr_if(m.x < -9, pyo.log(-9 - m.x), 0)
    )
    m = model(lambda m: (m.x + 2) ** 2 + m.y**2 + branch(m), x={"initialize": -1}, y={})
    close([solved(m).x.value, m.y.value], [-2, 0])


def test_a_long_chain_of_named_expressions():
    m = model(x={})
    m.e = pyo.Expression(range(1500), rule=lambda m, k: (m.e[k - 1] if k else 0) + (m.x - k) ** 2)
    m.cost = pyo.Objective(expr=m.e[1499])
    close(solved(m).x.value, 749.5, 1e-6)


def test_options_and_endings(caplog):
    m, solver = model(lambda m: pyo.cosh(m.x - 4), x={}), pyo.SolverFactory("jaxvi")
    with caplog.at_level(logging.WARNING):
        ending = solver.solve(m, options_string="max_steps=0", keepfiles=False).solver
    assert ending.termination_condition == "maxIterations" and "warning status" in caplog.text
    solver.set_options("max_steps=0")
    assert solver.solve(m).solver.termination_condition == "maxIterations"
    m.cost.expr = pyo.sqrt(-1 - m.x**2)
    with pytest.raises(ValueError, match="bad status"):
        solver.solve(m, options={"max_steps": 9})
    assert solver.solve(m, load_solutions=False).solver.status == "error" and m.x.value == 1


def random_model(seed):
    """A convex QP whose rows are written in all the ways that Pyomo takes."""
    rng, m = np.random.default_rng(seed), model(unused={})
    m.x = pyo.Var(range(4), bounds=(-1, 1), initialize=0)
    m.p = pyo.Param(initialize=rng.uniform(0.1, 1), mutable=True)
    m.held = pyo.Var(initialize=rng.uniform(0.1, 1))
    m.held.fix()
    line = lambda: sum(w * x for w, x in zip(rng.normal(size=4).tolist(), m.x.values()))
    forms = (
        lambda: line() <= line() + m.p,
        lambda: line() + m.held >= line(),
        lambda: m.held >= line(),
        lambda: -m.p <= line(),
        lambda: pyo.inequality(-0.2, line(), m.p),
        lambda: line() == line() - 0.01,
        lambda: m.held / 99 == line(),
        lambda: (line(), 0.01),
    )
    m.rows = pyo.ConstraintList()
    for choices in (forms[:4], forms[4:5], forms[5:]):
        m.rows.add(choices[rng.integers(len(choices))]())
    sense = (pyo.minimize, pyo.maximize)[seed % 2]
    cost = sum((x - t) ** 2 for x, t in zip(m.x.values(), rng.normal(0, 2, 4).tolist()))
    m.cost = pyo.Objective(expr=cost * sense, sense=sense)
    return m


@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 200), marks=pytest.mark.long)])
def test_random_models_agree_with_the_command_through_pyomos_own_writer(seeds, tmp_path):
    for seed in seeds:
        ours, theirs = solved(random_model(seed)), random_model(seed)
        _, symbols = theirs.write(str(tmp_path / "m.nl"))
        assert command.run([str(tmp_path / "m"), "-AMPL"]) == 0
        suffixes = ["dual", "lower_bound_duals", "upper_bound_duals"]
        for name in suffixes[1:]:
            theirs.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        results = importlib.import_module("pyomo.opt").ReaderFactory("sol")(
            str(tmp_path / "m.sol"), suffixes=suffixes
        )
        results._smap_id = symbols
        theirs.solutions.load_from(results)
        numbers = lambda m: [*(x.value for x in m.x.values()), *map(m.dual.get, m.rows.values())]
        close(numbers(ours), numbers(theirs), 1e-6)
        sides = theirs.lower_bound_duals, theirs.upper_bound_duals
        close(
            [ours.rc[x] for x in ours.x.values()],
            [sum(s.get(x, 0) for s in sides) for x in theirs.x.values()],
            1e-6,
        )
