"""Kinks written in plain `jax.numpy`, with no method or option given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxvi
from benchmarks.kinked import objectives
from jaxvi import methods, sets
from tests.helpers import close, solved


def minimise(f, start, feasible=None):
    return jaxvi.solve(jaxvi.VI(jaxvi.Subdifferential(f), feasible or sets.Reals()), start)


@pytest.mark.long
@pytest.mark.parametrize(("name", "least"), [("chained_lq", -299 * 2**0.5), ("maxq", 0)])
def test_published_minima(name, least):
    f, start = objectives(300)[name]
    assert f(solved(minimise(f, start)).x) == pytest.approx(least, abs=1e-6)


@pytest.mark.long
def test_a_quantile_regression_on_a_simplex():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(120, 50)), rng.normal(size=120)
    f = lambda x: jnp.maximum(0.3 * (A @ x - b), -0.7 * (A @ x - b)).sum()
    rows = np.block([[A, -np.eye(120), np.eye(120)], [np.ones(50), np.zeros(240)]])
    best = scipy.optimize.linprog(
        np.repeat([0, 0.3, 0.7], [50, 120, 120]), None, None, rows, [*b, 1]
    )
    found = solved(minimise(f, np.zeros(50), sets.Simplex()), best.x[:50], 1e-6)
    assert "looser" not in repr(found)


@pytest.mark.long
def test_least_deviations_on_ties_twin_columns_and_columns_nearly_in_line():
    rng = np.random.default_rng(0)
    As, bs = rng.normal(size=(12, 30, 6)), rng.normal(size=(12, 30))
    As[:4], bs[:4] = np.round(As[:4]), np.round(bs[:4])
    As[4:8, :, -1] = As[4:8, :, 0]
    As[8:] = As[8:, :, :1] + 10.0 ** -np.arange(2, 6)[:, None, None] * As[8:]
    fit = lambda case: minimise(lambda x: jnp.abs(case[0] @ x - case[1]).sum(), np.zeros(6))
    found = jaxvi.sweep(fit, (As, bs))
    assert found.success.all()
    for A, b, x in zip(As, bs, found.x):
        dual = scipy.optimize.linprog(
            -b,
            A_eq=np.linalg.qr(A)[0].T[: np.linalg.matrix_rank(A)],
            b_eq=np.zeros(np.linalg.matrix_rank(A)),
            bounds=(-1, 1),
        )
        assert np.abs(A @ x - b).sum() == pytest.approx(-dual.fun, rel=1e-6)


@pytest.mark.long
def test_a_kinked_saddle():
    rng = np.random.default_rng(0)
    A, b, box = rng.normal(size=(30, 30)), 4 * rng.normal(size=30), sets.Box(-1.0, 1.0)
    f = lambda x, y: jnp.abs(x).sum() + y @ (A @ x - b) - jnp.abs(y).sum()
    x, y = solved(jaxvi.solve(jaxvi.minimax(f, box, box), (np.zeros(30),) * 2)).x
    beyond = lambda v: np.maximum(np.abs(v) - 1, 0).sum()
    close(abs(x).sum() + beyond(A @ x - b), -abs(y).sum() - y @ b - beyond(y @ A), 1e-6)


@pytest.mark.long
@pytest.mark.core
def test_a_lasso_in_its_weight():
    b = np.array([3.0, -2, 0.5, 0])
    fit = lambda w: minimise(lambda x: (x - b) @ (x - b) / 2 + w * jnp.abs(x).sum(), 0 * b).x
    close(jax.vmap(jax.jacrev(fit))(jnp.array([1.0, 2.5])), [[-1, 1, 0, 0], [-1, 0, 0, 0]])


@pytest.mark.long
def test_denoising_in_its_signal():
    def fit(signal):
        f = lambda x: ((x - signal) ** 2).sum() / 2 + jnp.abs(jnp.diff(x)).sum()
        return minimise(f, 0 * signal).x

    noise, way = np.random.default_rng(0).uniform(-0.02, 0.02, (2, 3, 20))
    levels = np.array([[0.0], [5], [1]]) + noise
    value, slope = jax.jvp(fit, (levels.ravel(),), (way.ravel(),))
    close(value, np.repeat(levels.mean(1) + np.array([1, -2, 1]) / 20, 20))
    close(slope, np.repeat(way.mean(1), 20))


@pytest.mark.long
def test_a_projection_on_a_kinked_set_in_its_radius():
    def nearest(radius):
        diamond = sets.Sublevel(lambda x: jnp.abs(x).sum() - radius)
        return jaxvi.solve(
            jaxvi.VI(lambda x: x - jnp.array([2, -1.5, 0.1]), diamond), np.zeros(3)
        ).x

    close((nearest(1.0), jax.jacrev(nearest)(1.0)), ([0.75, -0.25, 0], [0.5, -0.5, 0]))


@pytest.mark.long
def test_a_group_lasso_in_its_weight():
    b = np.array([[3.0, 4], [0.3, 0.4]])
    f = lambda w: lambda x: ((x - b) ** 2).sum() / 2 + w * jnp.linalg.norm(x, axis=1).sum()
    found = jax.jvp(lambda w: minimise(f(w), 0 * b).x, (1.0,), (1.0,))
    close(found, ([2.4, 3.2, 0, 0], [-0.6, -0.8, 0, 0]), 1e-6)


@pytest.mark.long
def test_the_top_of_a_concave_kink_does_not_pass():
    found = minimise(lambda x: x**2 / 2 - jnp.abs(x), 0.0)
    assert not found.success or abs(abs(found.x) - 1) < 1e-2


@pytest.mark.long
def test_a_norm_however_it_is_written():
    spellings = [
        lambda v: jnp.hypot(v[:, 0], v[:, 1]),
        lambda v: jnp.sum(v**2, 1) ** 0.5,
        lambda v: jnp.sqrt(jnp.einsum("ij,ij->i", v, v)),
        lambda v: jnp.sqrt(jnp.mean(2 * v**2, 1)),
        lambda v: jnp.linalg.norm(v, axis=1, keepdims=True),
    ]
    y = np.random.default_rng(0).normal(size=(len(spellings), 6, 2))
    f = lambda x: jnp.sum((x - y) ** 2) / 2 + sum(norm(v).sum() for norm, v in zip(spellings, x))
    shrunk = y * np.maximum(1 - 1 / np.linalg.norm(y, axis=2, keepdims=True), 0)
    close(solved(minimise(f, 0 * y)).x, shrunk, 1e-7)


@pytest.mark.long
def test_smooth_terms_that_are_written_with_kinks():
    y = np.random.default_rng(0).normal(size=50) * 2
    f = lambda x: jax.nn.logsumexp(x) + jnp.sum(jnp.abs(x - y) ** 1.5) + 1.5 * jnp.abs(x).sum()
    x = np.asarray(solved(minimise(f, 0 * y)).x)
    slope = np.exp(x) / np.exp(x).sum() + 1.5 * np.sign(x - y) * np.abs(x - y) ** 0.5
    close(x - slope - np.clip(x - slope, -1.5, 1.5), x, 1e-6)


@pytest.mark.long
def test_a_large_dense_lasso():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(300, 220)), rng.normal(size=300)
    f = lambda x: jnp.sum((A @ x - b) ** 2) / 2 + 10 * jnp.abs(x).sum()
    x = np.asarray(solved(minimise(f, np.zeros(220))).x)
    moved = x - A.T @ (A @ x - b)
    close(moved - np.clip(moved, -10, 10), x, 1e-6)


def test_many_norms_of_the_same_unknowns_can_be_factorised():
    points = np.random.default_rng(0).normal(size=(400, 20))
    distances = jaxvi.Subdifferential(lambda x: jnp.linalg.norm(x - points, axis=1).sum())
    assert "InteriorPoint" in repr(methods.default(jaxvi.VI(distances), np.zeros(20)))


@pytest.mark.long
def test_data_in_another_precision_than_the_unknown():
    y = np.random.default_rng(0).normal(size=50) * 2
    f = lambda x: jnp.sum((x - y) ** 2) / 2 + jnp.abs(np.ones(50) * x).sum()
    limit = sets.Sublevel(lambda x: jnp.abs(x - y).max() - 3)
    x = solved(minimise(f, np.zeros(50, np.float32), limit)).x
    assert x.dtype == np.float32
    close(x, y - np.clip(y, -1, 1), 1e-3)


@pytest.mark.long
def test_masked_pieces_and_complex_magnitudes():
    y = np.random.default_rng(0).normal(size=(3, 16))
    y[0, :2], mask = [9, 5], np.arange(16) > 0

    def f(x):
        top = jnp.where(mask, x[0], -jnp.inf).max() + jnp.maximum(x[0, 0], -np.inf * np.ones(()))
        return jnp.sum((x - y) ** 2) / 2 + top + jnp.abs(x[1] + 1j * x[2]).sum()

    x = solved(minimise(f, 0 * y)).x
    close(x[0], y[0] - (np.arange(16) < 2), 1e-7)
    close(x[1:], y[1:] * np.maximum(1 - 1 / np.hypot(*y[1:]), 0), 1e-7)


@pytest.mark.long
def test_kinks_that_cancel_are_left_to_the_later_methods():
    y = np.array([3.0, 0.5, -1.5])
    f = lambda x: jnp.sum((x - y) ** 2) / 2 + jnp.abs(x - jnp.clip(x, -1, 1)).sum()
    close(solved(minimise(f, 0 * y)).x, [2, 0.5, -1], 1e-4)
