"""In a batch, each instance gets what it would get alone, on every platform."""

import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxvi
from benchmarks.harness import Settings
from benchmarks.small import cournot_outputs
from benchmarks.splitting import schedule_cases, schedule_runner
from jaxvi import methods, sets
from tests.helpers import ROOT, close, finish, long, start_script


@pytest.mark.long
@pytest.mark.core
def test_an_instance_does_not_depend_on_its_neighbours():
    def run(target):
        problem = jaxvi.VI(lambda x: x**3 + x - target, sets.Ball(1.0))
        found = jaxvi.solve(problem, np.zeros(3), methods.Extragradient())
        return found.x, found.steps, found.status

    targets, batch = np.random.default_rng(0).normal(size=(70, 3)), jax.jit(jax.vmap(run))
    others = np.vstack([targets[:1], 1e3 * targets[2:], np.full(3, np.nan)])
    first = lambda results: jax.tree.map(lambda leaf: leaf[0], results)
    close(first(batch(targets)), first(batch(others)), 0)
    close(first(batch(targets)), run(targets[0]), 1e-12)


def test_packed_instances_get_what_they_would_alone():
    def run(case):
        slope, limit = case
        problem = jaxvi.mcp(lambda x: jnp.array([slope, 1.0]) * x - 1.0)
        return jaxvi.solve(problem, np.zeros(2), methods.Popov(), max_steps=limit, history=4)

    rng = np.random.default_rng(0)
    cases = 10 ** rng.uniform(-2.5, 0, 301), rng.choice([0, 7, 150, 20_000], 301)
    batch, alone = jax.jit(jax.vmap(run))(cases), jax.jit(lambda c: lax.map(run, c))(cases)
    assert (batch.status == alone.status).all() and (batch.steps == alone.steps).all()
    close((batch.x, batch.history.x), (alone.x, alone.history.x), 1e-9)
    assert batch.success[cases[1] == 20_000].all()
    close(batch.x[batch.success, 0] * cases[0][batch.success], np.ones(batch.success.sum()), 1e-6)


def layer(Q, q):
    return jaxvi.solve(jaxvi.VI(jaxvi.Affine(Q, q), sets.Polyhedron(Q, q))).x.sum()


BATCHES = {
    "schedules": (schedule_runner(), schedule_cases(Settings(False, "float32"), 32)),
    "lcp": (lambda M: jaxvi.solve(jaxvi.lcp(M, M[0])), np.ones((1024, 16, 16), "f4")),
    "cournot": (cournot_outputs, np.ones((1024, 10), "f4")),
    "layer": (jax.grad(lambda Q: layer(Q, Q[0])), np.ones((1024, 16, 16), "f4")),
}


@pytest.mark.long
@pytest.mark.parametrize("name", ["schedules", "lcp", long("cournot"), long("layer")])
def test_a_gpu_gets_the_whole_batch_at_once(name):
    fn, cases = BATCHES[name]
    text = jax.jit(jax.vmap(fn)).trace(cases).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "xla_cpu" not in text
    # A loop over tiles would slice the batch's own axis.
    assert not re.search(r"dynamic_slice.*\(tensor<1024x.*-> tensor<(?!1024x)", text)


@pytest.mark.long_but_for("deleted")
@pytest.mark.parametrize("way", ["deleted", "JAXVI_BACKEND=portable"])
def test_all_works_without_the_machinery_of_the_cpu(way, tmp_path, monkeypatch):
    ignored = shutil.ignore_patterns("__pycache__", *["_cpu", "_kernel"] * (way == "deleted"))
    shutil.copytree(ROOT / "jaxvi", tmp_path / "jaxvi", ignore=ignored)
    if way != "deleted":
        monkeypatch.setenv(*way.split("="))
    code = """
    run = lambda c: jaxvi.solve(jaxvi.mcp(lambda x: x**3 + x - c), 0.0, methods.Popov()).x
    cases = np.linspace(-2, 2, 17)
    print("xla_cpu" in jax.jit(jax.vmap(run)).lower(cases).as_text(), jaxvi.__file__)
    print(*jaxvi.sweep(run, cases))
    """
    is_tuned, file, *x = finish(start_script(code, cwd=tmp_path)).split()
    assert is_tuned == "False" and file.startswith(str(tmp_path))
    x = np.array(x, float)
    close(x**3 + x, np.maximum(np.linspace(-2, 2, 17), 0))


def test_an_unknown_backend_is_refused(monkeypatch):
    monkeypatch.setenv("JAXVI_BACKEND", "fast")
    with pytest.raises(ValueError, match="JAXVI_BACKEND"):
        jaxvi.solve(jaxvi.VI(lambda x: jnp.expm1(x) * x + x), np.ones(11))


def test_few_files_know_of_a_platform_and_no_folder_is_crowded():
    files = [
        path for path in (ROOT / "jaxvi").rglob("*.py") if not {"_cpu", "_kernel"} & {*path.parts}
    ]
    knows = lambda path: re.search(
        r"\b([cgt]pus?|cuda|mlir|platform(?!dirs)\w*)\b", path.read_text(), re.I
    )
    assert len(knowing := [path.name for path in files if knows(path)]) <= 4, knowing
    assert max(len(list(path.parent.glob("*.py"))) for path in files) <= 20
