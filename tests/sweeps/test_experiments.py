"""Methods as an axis of a sweep, and a batch of solutions as an array."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest

import jaxvi
from jaxvi import methods
from tests.helpers import close

KINDS = methods.ProjectedGradient, methods.Extragradient
CASES = jaxvi.grid(step=[0.1, 0.5], method=KINDS, start=[1.0, 2.0])


def shrink(case):
    method, problem = case["method"](case["step"]), jaxvi.VI(lambda x: x)
    return jaxvi.solve(problem, case["start"] * np.ones(2), method, tol=0, max_steps=4, history=8)


def test_methods_as_an_axis_with_a_checkpoint(tmp_path):
    results, looks_ahead = (
        jaxvi.sweep(shrink, CASES, checkpoint=tmp_path),
        CASES["method"] == KINDS[1],
    )
    rate = 1 - CASES["step"] + looks_ahead * CASES["step"] ** 2
    close(results.x[:, 0], CASES["start"] * rate**4, 1e-14)
    close(results[looks_ahead][0].history.evaluations[:5], [1, 3, 5, 7, 9], 0)
    next((tmp_path / "part-1").glob("chunk*")).unlink()
    stored = jaxvi.load_sweep(tmp_path)
    assert 4 <= len(stored.indices) < stored.total == 8
    close(stored.results, results[stored.indices], 0)
    close(jaxvi.sweep(shrink, CASES, checkpoint=tmp_path), results, 0)
    with pytest.raises(ValueError, match="other cases"):
        jaxvi.sweep(shrink, CASES | {"method": CASES["method"][::-1]}, checkpoint=tmp_path)
    ax = jaxvi.plot.convergence(results[looks_ahead], against="evaluations")
    assert ax.get_xlabel() == "evaluations" and ax.lines[0].get_xdata().max() == 9


def test_texts_and_keys_as_axes():
    cases = jaxvi.grid(name=["sum", "max"], key=[jax.random.key(0), jax.random.key(1)])
    run = lambda case: getattr(jax.random.normal(case["key"], (3,)), case["name"])()
    expected = [run({"name": name, "key": key}) for name, key in zip(*cases.values())]
    close(jaxvi.sweep(run, cases), expected, 1e-15)
    with pytest.raises(ValueError, match="results of one shape"):
        jaxvi.sweep(
            lambda case: case["n"] * np.ones(len(case["text"])), jaxvi.grid(text=["a", "bb"], n=1)
        )


def test_a_solution_is_indexed_on_the_axes_of_its_batch():
    run = jax.vmap(lambda start: shrink({"method": KINDS[0], "step": 0.5, "start": start}))
    batch = jax.vmap(run)(16 * np.arange(6.0).reshape(2, 3))
    close((batch[1, 2].x, batch[..., 0].x[:, 1], batch[-1][[0, 1]].x[:, 0]), [5, 5, 0, 3, 3, 4], 0)
    close(jax.jit(lambda batch, i: batch[i].x[0])(batch, 1), [3, 3], 0)
    assert len(list(batch)) == 2 and "after 4 steps" in str(batch[0, 1])
    with pytest.raises(IndexError):
        batch[0, 0, 0]


def test_a_history_still_unpacks_and_one_stored_without_evaluations_resumes(tmp_path):
    run = lambda start: shrink({"method": KINDS[0], "step": 0.5, "start": start})

    def without(start):
        found = run(start)
        return dataclasses.replace(found, history=found.history._replace(evaluations=None))

    stored = jaxvi.sweep(without, np.arange(3.0), checkpoint=tmp_path)
    step, _, residual = jaxvi.sweep(run, np.arange(3.0), checkpoint=tmp_path).history
    close((step, residual), stored.history[::2], 0)
    assert jaxvi.load_sweep(tmp_path).results.history.evaluations is None
    close(pickle.loads(pickle.dumps(run(1.0))).history.evaluations[:3], [0, 1, 2], 0)
