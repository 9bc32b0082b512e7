"""Pyomo's models, through the plug-in and through the command."""

import importlib
import os
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxvi
from tests.helpers import central_difference, close

pyo, mpec = (pytest.importorskip(f"pyomo.{name}") for name in ("environ", "mpec"))
Complementarity, complements = mpec.Complementarity, mpec.complements
importlib.import_module("jaxvi.pyomo")  # which registers the solver

# Each in its own x, with its solution.
ONE_BOUND = [
    (lambda x: complements(x >= 0, x - 2 >= 0), 2),
    (lambda x: complements(x + 3 >= 0, x >= 1), 1),
    (lambda x: complements(x <= 5, x**3 <= 8), 2),
    (lambda x: complements(x <= 1, 3 - x >= 0), 1),
    (lambda x: complements(2 * x >= 6, pyo.exp(x) >= 1), 3),
    (lambda x: complements(x == 4, x), 4),
]
TWO_BOUNDS = [
    (lambda x: complements(pyo.inequality(0, x, 1), x - 3), 1),
    (lambda x: complements(x + 3, pyo.inequality(-1, x, 1)), -1),
    (lambda x: complements(pyo.inequality(0, 2 * x, 4), x - 0.5), 0.5),
]


@pytest.mark.parametrize("name", ["jaxvi", "asl:jaxvi"])
def test_pairs_in_all_their_forms(name, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if name != "jaxvi" and not shutil.which("jaxvi"):
        pytest.skip("The command is there only once jaxvi is installed.")
    pairs, expected = zip(*ONE_BOUND, *(TWO_BOUNDS if name == "jaxvi" else ()))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(pairs)), initialize=0.5)
    m.pairs = Complementarity(range(len(pairs)), rule=lambda m, i: pairs[i](m.x[i]))
    assert pyo.check_optimal_termination(pyo.SolverFactory(name).solve(m))
    close([x.value for x in m.x.values()], expected)


def program():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(bounds=(None, 9))
    m.p = pyo.Param(["peak", "budget"], initialize={"peak": 3, "budget": 2}, mutable=True)
    m.gain = pyo.Objective(expr=m.y - (m.x - m.p["peak"]) ** 2, sense=pyo.maximize)
    m.budget, m.tie = (
        pyo.Constraint(expr=m.x + m.y <= m.p["budget"]),
        pyo.Constraint(expr=m.y - m.x == -1),
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_values_and_duals():
    m, solver = program(), pyo.SolverFactory("jaxvi")
    results = solver.solve(m, load_solutions=False)
    assert m.x.value == 0
    m.solutions.load_from(results)
    close([m.x.value, m.y.value], [1.5, 0.5])
    solver.solve(m := program())
    close([m.x.value, m.dual[m.budget], m.dual[m.tie]], [1.5, 2, -1])


@pytest.mark.long
def test_an_option_limits_the_steps():
    solver = pyo.SolverFactory("jaxvi")
    ending = solver.solve(program(), options={"max_steps": 0}).solver.termination_condition
    assert ending == pyo.TerminationCondition.maxIterations


@pytest.mark.long
def test_an_empty_set_is_infeasible():
    m = program()
    m.far = pyo.Constraint(expr=m.x >= 100)
    ending = pyo.SolverFactory("jaxvi").solve(m).solver.termination_condition
    assert ending == pyo.TerminationCondition.infeasible


@pytest.mark.long
@pytest.mark.parametrize("budget", [2.0, 50.0])
def test_a_model_as_a_function_of_its_parameters(budget):
    m = program()
    x = lambda p, solve=jaxvi.pyomo.as_function(m, m.p): solve(p)[0]["x"]  # noqa: B008
    p = np.array([3.0, budget])
    close(
        jax.vmap(x)(np.stack([p, p + 1])), np.minimum([3.5, 4.5], (budget + np.array([1, 2])) / 2)
    )
    close(jax.grad(x)(p).sum(), central_difference(x, p, np.ones(2)), 1e-6)


def test_integers_are_refused_by_name():
    m = program()
    m.x.domain = pyo.Integers
    with pytest.raises(ValueError, match="x is one"):
        pyo.SolverFactory("jaxvi").solve(m)


@pytest.mark.long
def test_an_objective_and_pairs_are_a_leader_and_its_followers():
    m = pyo.ConcreteModel()
    m.y, m.q = pyo.Var(), pyo.Var(bounds=(0, None))
    m.entry = Complementarity(expr=complements(m.y >= 0, 2 * m.y + m.q >= 8))
    m.profit = pyo.Objective(expr=(13 - m.q - m.y) * m.q, sense=pyo.maximize)
    assert pyo.check_optimal_termination(pyo.SolverFactory("jaxvi").solve(m))
    close([m.q.value, m.y.value], [8, 0])
