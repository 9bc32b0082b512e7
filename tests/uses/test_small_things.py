"""Serialised programs, two paths in one picture, and a table of iterations."""

import jax
import numpy as np
import pytest

import jaxvi
from jaxvi import examples, methods, sets
from tests.helpers import close, iterates, solved


def test_a_function_that_returns_a_solution_can_be_serialised():
    pytest.importorskip("flatbuffers")
    run = lambda q: jaxvi.solve(jaxvi.lcp(np.eye(2), q), history=4, fallback=False)
    stored = jax.export.export(jax.jit(run))(np.ones(2)).serialize()
    found = solved(jax.export.deserialize(stored).call(np.array([-2.0, 1.0])), [2, 0])
    assert found.history.evaluations.shape == (4,) and "SOLVED" in repr(found)


def test_two_paths_share_one_window():
    problem, ax = jaxvi.VI(examples.rotation().problem.operator, sets.Box(-9, 9)), None
    for size, label in ((5.0, "far"), (1.0, "near")):
        ax = jaxvi.plot.path(problem, [size, size], methods.Extragradient(0.3), 30, ax, label)
    assert ax.get_legend_handles_labels()[1] == ["far", "start", "near"]
    assert len(ax.collections) == 2 and ax.get_xlim()[1] > 5


def test_a_history_gives_the_first_step_that_meets_tol():
    problem, method = jaxvi.VI(lambda x: x), methods.ProjectedGradient(0.1)
    found = jaxvi.solve(problem, 1.0, method, tol=1.1e-3, history=200)
    first = found.history.step[(found.history.residual <= 1.1e-3).argmax()]
    assert first == 65 < found.steps
    close(iterates(method, problem, 1.0, 65)[-1], 0.9**65)
