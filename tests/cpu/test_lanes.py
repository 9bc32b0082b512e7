"""A batch runs with its instances side by side, and each gets what it would get alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxvi
from jaxvi import methods
from jaxvi._batch.batching import run_until_done
from jaxvi._cpu import batches
from jaxvi._cpu.lanes import side_by_side
from jaxvi._cpu.restating import fitted
from jaxvi._jax.internals import is_tried
from jaxvi._jax.mapping import Work
from jaxvi._linalg import dense
from jaxvi._trace.closures import close as closed
from tests.helpers import close, monotone_matrix, solved


@pytest.mark.long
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
        return run_until_done(start, step, lambda end: end[:2], Work(16, vector=1))

    needed = np.random.default_rng(0).integers(0, 40, 4500)
    needed[::50] = 1000
    left, rounds = jax.jit(jax.vmap(run))(needed)
    assert not left.any() and (rounds >= needed).all()
    assert jax.default_backend() != "cpu" or rounds.sum() < 1.3 * needed.sum()


@pytest.mark.long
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
        close(
            (x, found.steps), (turned.x[::-1], turned.steps[::-1]), 1e-14
        )  # LLVM fuses multiply-adds


@pytest.mark.long
def test_dense_data_and_scatters_stay_in_lanes(monkeypatch):
    def run(case):
        M, q = case
        F = lambda x: (M @ x + q).at[1:].add(x[:-1] / 20) + jnp.cumsum(x) / 20
        return jaxvi.solve(jaxvi.mcp(F), np.zeros(10), methods.Extragradient())

    rng, verdicts = np.random.default_rng(0), []
    M, q = np.array([monotone_matrix(rng, 10, 1.0) for _ in range(64)]), rng.normal(size=(64, 10))
    monkeypatch.setattr(batches, "fitted", lambda j: verdicts.append(fitted(j)) or verdicts[-1])
    x = np.asarray(solved(jax.jit(jax.vmap(run))((M, q))).x)
    value = np.einsum("bij,bj->bi", M + (np.eye(10, k=-1) + np.tri(10)) / 20, x) + q
    assert np.abs(np.minimum(x, value)).max() < 1e-7
    assert (verdicts and None not in verdicts) or not is_tried()


@pytest.mark.long
@pytest.mark.core
@pytest.mark.parametrize("n", [1, 2, 10, 11])
def test_across_lanes_each_matrix_has_its_own_pivots(n):
    rng = np.random.default_rng(n)
    matrices, rhs = rng.normal(size=(32, n, n)), rng.normal(size=(32, n))
    matrices[1:9] *= 1 - (1 - 1e-30) * np.eye(n) * (n > 1)
    matrices[0, :, 0] = 0
    one = closed(dense.solve, matrices[0], rhs[0])
    found = jax.jit(lambda *args: side_by_side(one, args, [True, True], 32))(matrices, rhs)
    assert not np.isfinite(found[0]).all()
    close(found[1:], np.linalg.solve(matrices[1:], rhs[1:, :, None]), 1e-9)
