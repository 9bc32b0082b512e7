"""Right answers that rounding in the data or in float32 must not cost their status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi import sets
from tests.helpers import close, long, solved


def is_projection(G, h, A, b, y, x):
    """By the KKT conditions on the rows that bind, solved in float64."""
    G, h, A, b, y, x = (np.asarray(v, float) for v in (G, h, A, b, y, x))
    binds = G @ x - h > -1e-4
    rows, limits = np.vstack([A, G[binds]]), np.r_[b, h[binds]]
    multipliers = np.linalg.lstsq(rows @ rows.T, rows @ y - limits)[0]
    exact = y - multipliers @ rows
    is_optimal = (multipliers[len(b) :] > -1e-3).all() and (G @ exact - h).max() < 1e-3
    return is_optimal and np.abs(x - exact).max() < 1e-3


def test_projections_on_a_polytope_in_float32():
    rng = np.random.default_rng(17)
    A, G = np.float32(rng.normal(size=(2, 50, 100)))
    h = np.abs(G @ np.linalg.pinv(A)).sum(1)
    ys = np.float32(rng.normal(size=(1000, 100)) * rng.choice([0.3, 3], (1000, 1)))
    bs = np.float32(rng.uniform(-1, 1, (1000, 50)))
    xs = jax.vmap(lambda y, b: sets.Polyhedron(G, h, A, b).project(y))(ys, bs)
    assert all(is_projection(G, h, A, *each) for each in zip(bs, ys, np.asarray(xs)))


@pytest.mark.parametrize("kind", ["Gh", long("Ab")])
def test_a_row_of_zeros_whose_limit_is_rounding(kind):
    rows = np.array([[0.0, 0], [1, 1], [1, -1]])

    def run(limit):
        feasible = sets.Polyhedron(**dict(zip(kind, (rows, jnp.array([limit, 0.06, 0.06])))))
        return jaxvi.solve(jaxvi.VI(jaxvi.Affine(np.eye(2), [-1.0, 0]), feasible))

    found = jax.vmap(run)(jnp.array([-3e-17, -1e-9]))
    solved(found[0], [0.06, 0])
    assert not found.success[1]


def test_differences_follow_a_tiny_scale():
    F = jaxvi.from_numpy(lambda x: x / (1e-8 + x))
    root = lambda t: jaxvi.solve(jaxvi.mcp(lambda x: F(x) - t), 0.0).x
    np.testing.assert_allclose(jax.value_and_grad(root)(0.5), [1e-8, 4e-8], rtol=1e-6)


def test_differences_see_a_slope_that_float32_nearly_hides():
    rise = lambda v, rate, limit: 1 - np.exp(rate * (v / limit - 1))
    F = jaxvi.from_numpy(lambda v: 9.889 * rise(v, 14.38922, 60) - 4.964 * rise(v, 18.952, 80))
    solved(jaxvi.solve(jaxvi.VI(F), np.float32(0)), 57.11177, 1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_differences_at_random_scales(dtype):
    """Some entries are 0, and some are tiny beside the scale of their function."""
    rng, count = np.random.default_rng(0), 600
    scales = 10 ** rng.uniform(-9, 6, count)
    points = rng.uniform(-2, 2, count) * rng.choice([1, 1, 1e-5, 0], count)
    offsets = rng.choice([0, 1, 30], count)
    function = lambda x: dtype(offsets) + np.tanh(x / dtype(scales)) - dtype(offsets / 2)
    F = jaxvi.from_numpy(function, sparsity=np.eye(count))
    slopes = jax.jvp(F, (dtype(points * scales),), (dtype(scales),))[1]
    close(slopes, np.cosh(points) ** -2, 1e-5 if dtype == np.float64 else 2e-2)


def test_a_rare_large_sample_is_not_overlooked():
    def sample(x, key):
        rare, noise = jax.random.split(key)
        return x - 1000 * jax.random.bernoulli(rare, 1e-3) + 0.1 * jax.random.normal(noise)

    problem = jaxvi.VI(jaxvi.Sampled(sample))
    run = lambda key: jaxvi.solve(problem, 0.0, tol=0.05, max_steps=2000, key=key)
    found = jax.vmap(run)(jax.random.split(jax.random.key(0), 50))
    assert (np.abs(found.x - 1)[found.success] <= 0.05).all()


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_five_players_on_simplices(dtype):
    def payoff(table, x):
        for own in reversed(x):
            table = table @ own
        return table

    def run(tables, totals):
        costs = [lambda x, t=t: -payoff(t, [p / s for p, s in zip(x, totals)]) for t in tables]
        game = jaxvi.nash(costs, [sets.Simplex(total) for total in totals])
        return jaxvi.solve(game, tuple(jnp.full(3, total / 3) for total in totals))

    rng = np.random.default_rng(0)
    tables, totals = rng.normal(size=(200, 5, *[3] * 5)), 10 ** rng.uniform(-1, 1, (200, 5))
    totals[:100] = 1
    found = jax.vmap(run)(dtype(tables), dtype(totals))
    assert found.success.all()
    for game, x in zip(tables, np.stack(found.x, 1) / totals[..., None]):
        for i, table in enumerate(game):
            pure = [payoff(table, [*x[:i], action, *x[i + 1 :]]) for action in np.eye(3)]
            assert max(pure) - payoff(table, x) < (1e-7 if dtype == np.float64 else 1e-3)
