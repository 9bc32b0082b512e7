"""Values and gradients off the CPU's own path, on planted problems in mixed units."""

import warnings

import jax
import numpy as np
import pytest

import jaxvi
from jaxvi import sets
from jaxvi._kernel import launch
from tests.helpers import backend, close, long, monotone_matrix, run_portable
from tests.kernel.programs import in_c

CLOSE = {"float64": 1e-7, "float32": 5e-3}


def on_each(way, fn, cases, folder):
    if way == "exported":
        return in_c(fn, cases, folder)
    launch._warn.cache_clear()
    with backend(way), warnings.catch_warnings():
        warnings.filterwarnings("error", "A solve takes the portable")
        return jax.jit(jax.vmap(lambda *case: fn(*case)))(*cases)


def with_gradient(solve):
    """Of weights @ x, in the first of the data."""

    def loss(first, weights, *rest):
        found = solve(first, *rest)
        return weights @ found.x, (found.x, found.success)

    return jax.grad(loss, has_aux=True)


@pytest.mark.parametrize("dtype", ["float64", long("float32")])
@pytest.mark.parametrize("way", ["kernel", "exported"])
def test_300_lcps_with_a_unit_for_each_entry(way, dtype, tmp_path):
    rng = np.random.default_rng(0)
    M = np.array([monotone_matrix(rng, 5) for _ in range(300)])
    is_free, (sizes, weights) = rng.random((300, 5)) < 0.6, rng.uniform(0.5, 2, (2, 300, 5))
    x, units = is_free * sizes, 10 ** rng.uniform(-2, 2, (300, 5))
    q = ~is_free * sizes - np.einsum("bij,bj->bi", M, x)
    cases = q / units, weights / units, M / units[:, None] / units[..., None]
    fn = with_gradient(lambda q, M: jaxvi.solve(jaxvi.lcp(M, q), fallback=False))
    slopes, (found, success) = on_each(way, fn, [c.astype(dtype) for c in cases], tmp_path)
    block = np.where(is_free[:, None] & is_free[..., None], M, np.eye(5))
    expected = -np.linalg.solve(block.mT, (is_free * weights)[..., None])[..., 0]
    assert success.all() and slopes.dtype == dtype
    close((found / units, slopes / units), (x, expected), CLOSE[dtype])


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("way", ["portable", "exported"])
def test_300_projections_with_a_row_that_is_stated_twice(way, dtype, tmp_path):
    rng = np.random.default_rng(0)
    normal, weights, x = rng.normal(size=(3, 300, 4))
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    unit, rows = 10 ** rng.uniform(-2, 2, (300, 1)), 10 ** rng.uniform(-2, 2, (300, 2))
    G, h = rows[..., None] * normal[:, None], rows * unit * (normal * x).sum(1, keepdims=True)

    def nearest(t, G, h):
        problem = jaxvi.VI(jaxvi.Affine(np.eye(4, dtype=dtype), -t), sets.Polyhedron(G, h))
        return jaxvi.solve(problem, fallback=False)

    cases = [c.astype(dtype) for c in (unit * (x + normal), weights, G, h)]
    slopes, (found, success) = on_each(way, with_gradient(nearest), cases, tmp_path)
    expected = weights - normal * (normal * weights).sum(1, keepdims=True)
    assert success.all()
    close((found / unit, slopes), (x, expected), CLOSE[dtype])


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_200_long_bands_one_at_a_time(dtype):
    rng = np.random.default_rng(0)
    (x, slopes), unit = rng.normal(size=(2, 200, 1500)), 10 ** rng.uniform(-2, 2, (200, 1))
    band = lambda v: (
        4 * v - np.pad(v[:, 1:], ((0, 0), (0, 1))) - np.pad(v[:, :-1], ((0, 0), (1, 0)))
    )

    def root(load, unit):
        operator = lambda x: unit * (4 * x).at[1:].add(-x[:-1]).at[:-1].add(-x[1:]) - load
        return jaxvi.solve(jaxvi.VI(operator), 0 * load, jaxvi.methods.Newton())

    cases = [c.astype(dtype) for c in (unit * band(x), band(slopes), unit)]
    in_turn = lambda *cases: jax.lax.map(lambda case: with_gradient(root)(*case), cases)
    ours, (found, success) = run_portable(in_turn, *cases)
    assert success.all()
    close((found, ours * unit), (x, slopes), CLOSE[dtype])
