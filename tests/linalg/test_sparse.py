import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxvi._linalg import host
from jaxvi._linalg.patterns import Pattern
from jaxvi._linalg.sparse import BAND, Sparse
from tests.helpers import close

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
