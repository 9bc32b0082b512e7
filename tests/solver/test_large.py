"""Sparse, matrix-free and first-order. The benchmarks run the full sizes, and report memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxvi
from jaxvi import examples, methods, sets
from tests.helpers import (
    close,
    iterates,
    long,
    monotone_matrix,
    project_on_cone,
    project_on_psd,
    project_on_simplex,
    solved,
)

FIRST_ORDER = [
    methods.Extragradient(),
    methods.Popov(),
    methods.ForwardBackwardForward(),
    methods.ForwardReflectedBackward(),
]
FIRST_ORDER += [
    methods.ReflectedGradient(),
    methods.GoldenRatio(),
    methods.AnchoredExtragradient(),
    methods.Restarted(methods.Extragradient()),
]


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float64, long(np.float32)])
@pytest.mark.parametrize("method", FIRST_ORDER, ids=lambda method: type(method).__name__)
def test_first_order_methods_find_their_own_step(method, dtype):
    tol = 1e-6 if dtype == np.float64 else 3e-3
    problem = examples.hphard(30, simplex=True).problem
    x = np.float64(solved(jaxvi.solve(problem, np.ones(30, dtype), method)).x)
    close(
        x,
        project_on_simplex(x - (problem.operator.matrix @ x + problem.operator.offset) / 300, 30),
        tol,
    )
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 50)) / 5, rng.normal(size=30)
    lasso = jaxvi.Inclusion(jaxvi.Affine(A.T @ A, -A.T @ b), jaxvi.l1(0.3))
    x = np.float64(solved(jaxvi.solve(lasso, np.zeros(50, dtype), method)).x)
    v = x - A.T @ (A @ x - b)
    close(x, np.sign(v) * np.maximum(np.abs(v) - 0.3, 0), tol)


def test_the_anchored_residual_falls_as_one_over_k():
    path = iterates(
        methods.AnchoredExtragradient(0.5), examples.rotation().problem, np.ones(2), 4000
    )
    products = (np.linalg.norm(path, axis=1) * np.arange(1, 4001))[100:]
    assert products.max() < 1.1 * products.min() < 4


@pytest.mark.long
@pytest.mark.parametrize("sparse", [False, long(True)])
def test_the_obstacle_problem_and_its_gradient(sparse):
    def volume(height):
        solution = jaxvi.solve(examples.obstacle(64, height, sparse).problem, np.zeros((64, 64)))
        return solution.x.mean(), solution

    compiled = jax.jit(jax.value_and_grad(volume, has_aux=True)).lower(0.3).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 64**4 / 10  # no dense matrix
    (_, solution), slope = compiled(0.3)
    u, hill = np.pad(solved(solution).x, 1), examples.obstacle(64).problem.feasible.lower
    force = 4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]
    close(np.minimum(u[1:-1, 1:-1] - hill, force), 0 * hill, 1e-9)
    close(slope, (compiled(0.30001)[0][0] - compiled(0.29999)[0][0]) / 2e-5, 1e-4)


@pytest.mark.long
def test_suns_problem_with_a_hundred_thousand_unknowns():
    example = examples.sun(100_000)
    for start in example.starts:
        x = solved(jaxvi.solve(example.problem, start)).x
        close((x[:2], x[50_000], x[-1]), ([0.319886319192, 0.227289699702], 0.25, 0.165761682017))


@pytest.mark.long
def test_the_nearest_correlation_matrix():
    noise = np.random.default_rng(0).uniform(-1, 1, (50, 50))
    target, diagonal = (noise + noise.T) / 2, np.eye(50, dtype=bool)
    unit = sets.Polyhedron(A=np.eye(2500)[diagonal.ravel()], b=np.ones(50))
    solution = solved(
        jaxvi.solve(
            jaxvi.VI(lambda X: X - target, sets.Intersection(sets.PSDCone(), unit)), np.eye(50)
        )
    )
    close(np.diag(solution.x), np.ones(50))
    close(solution.x, project_on_psd(target - np.diag(solution.multipliers.equality)), 1e-6)


@pytest.mark.long
def test_frictional_contact_on_a_hundred_cones():
    rng = np.random.default_rng(0)
    W, q = monotone_matrix(rng, 300, 0.01), rng.normal(size=300)
    r = np.asarray(
        solved(
            jaxvi.solve(jaxvi.VI(jaxvi.Affine(W, q), sets.SecondOrderCone()), np.zeros((100, 3)))
        ).x
    )
    close(r, [project_on_cone(v) for v in r - (W @ r.ravel() + q).reshape(100, 3)])


@pytest.mark.long
def test_a_large_sparse_polyhedron_and_a_large_sublevel_set():
    n = 3000
    target = np.linspace(0, 30, n) + np.random.default_rng(0).normal(size=n) / 10
    falls = scipy.sparse.diags([1.0, -1.0], [0, 1], (n - 1, n))
    x = solved(
        jaxvi.solve(jaxvi.VI(lambda x: x - target, sets.Polyhedron(falls, np.zeros(n - 1))))
    ).x
    close(x, scipy.optimize.isotonic_regression(target).x, 1e-6)
    x = solved(
        jaxvi.solve(jaxvi.VI(lambda x: x - target, sets.Sublevel(lambda x: x @ x - 4)), np.zeros(n))
    ).x
    close(x, 2 * target / np.linalg.norm(target))


@pytest.mark.long
def test_a_matrix_free_derivative_is_right_in_any_units_or_else_nan():
    def slopes(weights):
        operator = lambda x, t: weights * (x + x.mean()) - t
        run = lambda t: jaxvi.solve(jaxvi.VI(lambda x: operator(x, t)), 0 * t, methods.Popov()).x
        return jax.grad(lambda t: run(t).sum())(jnp.zeros(2000))

    weights = np.logspace(-14, 0, 2000)
    close(slopes(weights) * weights, np.full(2000, 0.5), 1e-6)
    assert np.isnan(slopes(weights * (weights > 1e-13))).all()


@pytest.mark.long
def test_a_dense_market_on_which_krylov_steps_fail():
    quality, cost = np.random.default_rng(2).uniform([2, 0.5], [7, 2.5], (450, 2)).T

    def marginal_loss(prices):
        shares = jax.nn.softmax(jnp.append(quality - prices, 0))[:-1]
        return shares * ((prices - cost) * (1 - shares) - 1)

    prices = np.asarray(solved(jaxvi.solve(jaxvi.mcp(marginal_loss, cost, np.inf), cost + 2)).x)
    appeal = np.exp(quality - prices)
    close(prices - cost, 1 / (1 - appeal / (1 + appeal.sum())), 1e-7)


@pytest.mark.long
def test_a_dense_derivative_on_which_krylov_steps_fail():
    rng = np.random.default_rng(0)
    axes, weights = np.linalg.qr(rng.normal(size=(420, 420)))[0], rng.normal(size=420)
    Q = axes * np.geomspace(1e-8, 1, 420) @ axes.T
    total = lambda q: weights @ jaxvi.solve(jaxvi.VI(lambda x: Q @ x - q), np.ones(420)).x
    expected = np.linalg.solve(Q, weights)
    close(
        jax.grad(total)(Q.sum(1)) / np.abs(expected).max(), expected / np.abs(expected).max(), 1e-6
    )
