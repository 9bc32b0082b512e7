"""A batch runs with its instances side by side, and each gets what it would get alone."""

import re
from typing import Any, NamedTuple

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
from jaxvi._jax import batching
from jaxvi._jax.batching import Tiles
from jaxvi._jax.compaction import run_until_done
from jaxvi._jax.internals import may_tune
from jaxvi._jax.kernels import fits
from jaxvi._jax.lanes import side_by_side
from jaxvi._jax.tracing import close as closed
from tests.helpers import close, monotone_matrix, solved


def test_loops_branches_and_products_agree_with_vmap():
    def fn(x, matrix):
        y = lax.while_loop(lambda v: v @ v < 50, lambda v: 1.5 * v + matrix @ v / 9, x)
        grown = jax.vmap(lambda row: lax.while_loop(lambda v: v @ v < 9, lambda v: 2 * v, row))
        y += grown(jnp.stack([x, x / 7])).sum(0) + grown(matrix)[0]
        y = lax.cond(y[0] > 0, jnp.flip, jnp.negative, y)
        total, sums = lax.scan(lambda c, v: (c + v,) * 2, 0.0, y)
        return y[jnp.argmin(y)], jnp.argmax(jnp.round(x)), total, jnp.outer(sums, x) @ matrix

    xs, matrix = np.split(np.random.default_rng(0).normal(size=(23, 3)), [20])
    found = side_by_side(closed(fn, xs[0], matrix), [xs, matrix], [True, False], 20)
    close(found, jax.vmap(fn, (0, None))(xs, matrix), 1e-11)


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


class Countdown(NamedTuple):
    left: Any
    rounds: Any  # that its lane has run, wanted or not
    live: Any


@pytest.mark.core
def test_work_follows_the_sum_of_the_steps_and_not_the_slowest_of_each_tile():
    def step(old):
        left = old.left - old.live
        return Countdown(left, old.rounds + 1, left > 0)

    def run(needed):
        start = lambda: Countdown(needed, 0 * needed, needed > 0)
        return run_until_done(start, step, lambda end: end[:2], Tiles(64, 2**20, lanes=64))

    needed = np.random.default_rng(0).integers(0, 40, 4500)
    needed[::50] = 1000
    left, rounds = jax.jit(jax.vmap(run))(needed)
    assert not left.any() and (rounds >= needed).all()
    assert jax.default_backend() != "cpu" or rounds.sum() < 1.3 * needed.sum()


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


def test_newton_and_pivoting_across_lanes():
    rng = np.random.default_rng(0)
    A, q = rng.normal(size=(1030, 4, 4)), rng.normal(size=(1030, 4))
    M = A @ A.mT + 2 * (A - A.mT) + 0.1 * np.eye(4)
    M[7, 0], q[7, 0], q[9, 1] = 0, -1, np.nan  # no solution, and no problem
    sound = ~np.isin(np.arange(len(q)), [7, 9])

    def run(M, q):
        curved = jaxvi.mcp(lambda x: M @ x + q + x**1.5 * jnp.any(M, 1), 0.0, jnp.inf)
        pivoted = jaxvi.solve(jaxvi.lcp(M, q), method=methods.Pivoting())
        return pivoted, jaxvi.solve(curved, np.ones(4), methods.Newton())

    batch = jax.jit(jax.vmap(run))
    for weight, found, turned in zip((0, 1), batch(M, q), batch(M[::-1], q[::-1])):
        x = np.asarray(found.x)
        assert (found.success == sound).all() and np.isfinite(x).all()
        misfit = np.minimum(x, np.einsum("bij,bj->bi", M, x) + q + weight * x**1.5)
        assert np.abs(misfit[sound]).max() < 1e-7
        close((x, found.steps), (turned.x[::-1], turned.steps[::-1]), 0)


def test_dense_data_and_scatters_stay_in_lanes(monkeypatch):
    def run(case):
        M, q = case
        F = lambda x: (M @ x + q).at[1:].add(x[:-1] / 20) + jnp.cumsum(x) / 20
        return jaxvi.solve(jaxvi.mcp(F), np.zeros(10), methods.Extragradient())

    rng, verdicts = np.random.default_rng(0), []
    M, q = np.array([monotone_matrix(rng, 10, 1.0) for _ in range(64)]), rng.normal(size=(64, 10))
    monkeypatch.setattr(batching, "fits", lambda j: verdicts.append(fits(j)) or verdicts[-1])
    x = np.asarray(solved(jax.jit(jax.vmap(run))((M, q))).x)
    value = np.einsum("bij,bj->bi", M + (np.eye(10, k=-1) + np.tri(10)) / 20, x) + q
    assert np.abs(np.minimum(x, value)).max() < 1e-7
    assert verdicts == [True] or not may_tune()


def layer(Q, q):
    return jaxvi.solve(jaxvi.VI(jaxvi.Affine(Q, q), sets.Polyhedron(Q, q))).x.sum()


BATCHES = {
    "schedules": (schedule_runner(), schedule_cases(Settings(False, "float32"), 32)),
    "lcp": (lambda M: jaxvi.solve(jaxvi.lcp(M, M[0])), np.ones((1024, 16, 16), "f4")),
    "cournot": (cournot_outputs, np.ones((1024, 10), "f4")),
    "layer": (jax.grad(lambda Q: layer(Q, Q[0])), np.ones((1024, 16, 16), "f4")),
}


@pytest.mark.parametrize("name", BATCHES)
def test_a_gpu_gets_the_whole_batch_at_once(name):
    fn, cases = BATCHES[name]
    text = jax.jit(jax.vmap(fn)).trace(cases).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "xla_cpu" not in text
    # A loop over tiles would slice the batch's own axis.
    assert not re.search(r"dynamic_slice.*\(tensor<1024x.*-> tensor<(?!1024x)", text)
