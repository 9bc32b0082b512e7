import os
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.memory import resident_megabytes
from jaxvi._linalg import host, needs
from jaxvi._linalg.patterns import Pattern
from jaxvi._linalg.sparse import BAND, Sparse
from tests.helpers import close, finish, start_script

N = 150


def banded(rng):
    """In a shuffled order, and with a diagonal of zeros, so that it needs pivoting."""
    order = rng.permutation(N)
    bands = [rng.normal(size=N - abs(k)) for k in (-2, -1, 1, 3)]
    return sp.diags_array(bands, offsets=(-2, -1, 1, 3)).toarray()[order][:, order]


def scattered(rng):
    return rng.normal(size=(N, N)) * (rng.uniform(size=(N, N)) < 0.06)


def saddle(rng):
    rows = scattered(rng)[:50, :100] + np.eye(50, 100)
    return np.block([[np.eye(100), rows.T], [-rows, np.zeros((50, 50))]])


@pytest.mark.parametrize("library", ["all", "scipy alone"])
@pytest.mark.parametrize("kind", [banded, scattered, saddle])
def test_solves_in_a_batch_with_a_broken_instance(kind, library, monkeypatch):
    if library != "all":
        monkeypatch.setattr(host, "qdldl", None)
        host._idle.cache_clear()
    rng = np.random.default_rng(0)
    matrix, rhs, ones = kind(rng), rng.normal(size=N), np.ones(N)
    matrix += (kind is banded) * np.eye(N) * (np.arange(N) % 2)
    pattern = Pattern((matrix != 0) | np.eye(N, dtype=bool))
    assert (pattern.band[1] <= BAND) == (kind is banded)

    def both(factor):
        values = factor * matrix[pattern.rows, pattern.columns]
        solve = Sparse(values, pattern).solver(ones, 0 * ones)
        return solve(rhs), jax.linear_transpose(solve, rhs)(rhs)[0]

    x, y = jax.jit(jax.vmap(both))(np.array([1, np.nan, 0, 2]))
    close([matrix @ x[0], 2 * matrix @ x[3], y[0] @ matrix], [rhs] * 3, 1e-5)
    assert not np.isfinite(x[1]).any()


def test_a_dense_row_and_column_cost_few_colours():
    fn = lambda x: (x**2 + x[0] * x).at[5].add(x @ x)
    x = np.linspace(1, 2, N)
    dense = jax.jacfwd(fn)(x)
    pattern = Pattern(np.asarray(dense) != 0)
    assert len(pattern.colouring[0]) + pattern.colouring[1].max() < 4
    close(Sparse.jacobian(fn, x, pattern).todense(), dense)


def path_graph(skew):
    lines = sp.diags_array([-1 - skew, 2, skew - 1], offsets=[-1, 0, 1], shape=(N, N)).tolil()
    lines[0, 0], lines[-1, -1] = 1 - skew, 1 + skew  # so that every row adds up to 0
    return Pattern(lines), lines.tocsr().data


@pytest.mark.parametrize("skew", [0.0, 0.01])
def test_a_singular_system_is_solved_only_if_it_is_consistent(skew):
    (pattern, values), x = path_graph(skew), np.sin(np.arange(N))
    matrix = sp.csr_array((values, (pattern.rows, pattern.columns)))
    close(matrix @ host.solve(pattern, values, np.zeros(N), matrix @ x), matrix @ x)
    assert np.isnan(host.solve(pattern, values, np.zeros(N), np.ones(N))).all()


def test_a_solver_that_is_evicted_takes_its_thread_along():
    threads = lambda: sum(thread.name == "jaxvi.factors" for thread in threading.enumerate())
    for n in range(3, 23):
        host.solve(Pattern(np.tri(n)), np.ones(n * (n + 1) // 2), np.zeros(n), np.ones(n))
    assert 0 < threads() <= 16
    host._idle.cache_clear()
    assert threads() == 0


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="it reads the process's size")
def test_factors_made_in_callbacks_are_freed():
    line = sp.diags_array([-1.5, 2.1, -0.5], offsets=[-1, 0, 1], shape=(45, 45))
    matrix = sp.kronsum(line, line, "csr")
    solver = Sparse(matrix.data, Pattern(matrix)).solver
    ones = np.ones(matrix.shape[0])
    run = jax.jit(lambda shifts: jax.lax.map(lambda t: solver(ones, t * ones)(ones)[0], shifts))
    run(np.linspace(1, 2, 150)).block_until_ready()
    before = resident_megabytes()
    run(np.linspace(2, 3, 150)).block_until_ready()
    assert resident_megabytes() - before < 30


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it pins a process to one core")
def test_a_large_call_of_the_host_returns_on_one_core():
    code = """
        import os
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        from jaxvi._batch.door import on_host
        double = lambda x: on_host(lambda v: 2 * v, jax.typeof(x), x, who="", instead="")
        total = jax.jit(lambda x: jax.lax.fori_loop(0, 3, lambda _, v: double(v), x).sum())
        assert total(jnp.ones(10**6)) == 8e6
    """
    finish(start_script(code))


def test_a_rough_step_finds_the_directions_that_every_shift_hides(monkeypatch):
    monkeypatch.setattr(host, "_SHIFT", 1e-2)
    gaps = [1e-8, 3e-8, 1e-7, *[1.0] * 20]
    matrix = sp.block_diag([sp.coo_array([[1, 1], [1, 1 + gap]]) for gap in gaps], "csr")
    rhs = np.random.default_rng(0).normal(size=matrix.shape[0])
    x = host.solve(Pattern(matrix), matrix.data, 0 * rhs, rhs, need=needs.ROUGH_STEP)
    close(matrix @ x, rhs, 1e-4)
