"""What we use at a kink is a true subgradient, and a smooth function keeps its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvi
from tests.helpers import close, solved

IDENTITIES = {
    "max and min": lambda x: jnp.maximum(x, 0) + jnp.minimum(x, 0),
    "reversed": lambda x: jnp.maximum(0, x) - jnp.maximum(-x, 0),
    "relu": lambda x: jax.nn.relu(x) - jax.nn.relu(-x),
    "abs": lambda x: 2 * jnp.maximum(x, 0) + jnp.abs(x) - 2 * jnp.abs(-x),
    "where": lambda x: jnp.where(x > 0, x, 0) + jnp.where(x < 0, x, 0),
    "sign": lambda x: jnp.sign(x) * jnp.abs(x),
    "clip": lambda x: jnp.clip(x, 0, 1) + jnp.clip(x, -1, 0),
    "reduce": lambda x: jnp.stack([x, 0 * x]).max() + jnp.stack([x, 0 * x]).min(),
    "scan": lambda x: jax.lax.scan(
        lambda c, s: (c + s * jnp.maximum(s * x, 0), None), 0.0, jnp.array([1.0, -1])
    )[0],
}


@pytest.mark.parametrize("name", IDENTITIES)
def test_the_identity_written_with_kinks_has_slope_one(name):
    close(jaxvi.Subdifferential(IDENTITIES[name])(0.0), 1)


@pytest.mark.core
def test_a_kink_that_is_no_minimum():
    f = lambda x: 3 * jnp.maximum(x, 0) + 2 * jnp.minimum(x, 0) + (x - 4) ** 2 / 2
    solved(jaxvi.solve(jaxvi.VI(jaxvi.Subdifferential(f)), 0.0), 1, 1e-6)


@pytest.mark.long
@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_the_subgradient_inequality_where_all_pieces_tie(seed):
    rng = np.random.default_rng(seed)
    A, B, weights = rng.normal(size=(4, 3)), rng.normal(size=(5, 3)), rng.uniform(size=4)

    def f(x):
        hinges = (1 + weights) * jnp.maximum(A @ x, 0) + weights * jnp.minimum(A @ x, 0)
        return hinges.sum() + jnp.maximum((B @ x).max(), jnp.linalg.norm(x))

    slope, points = jaxvi.Subdifferential(f)(jnp.zeros(3)), rng.normal(size=(200, 3))
    assert (jax.vmap(f)(points) >= points @ slope - 1e-12).all()


@pytest.mark.long
@pytest.mark.core
def test_the_derivative_at_a_seam():
    def root(t):
        return jaxvi.solve(
            jaxvi.VI(lambda x: jnp.maximum(x, 0) + jnp.expm1(jnp.minimum(x, 0)) - t), 0.0
        ).x

    close(jax.grad(root)(0.0), 1)


@pytest.mark.long
def test_a_squared_norm_keeps_its_curvature_at_zero():
    def best(t):
        cost = lambda x: jnp.linalg.norm(x[0]) ** 2 / 2 + x[0] @ x[0] / 2 - 2 * t @ x[0]
        return jaxvi.solve(jaxvi.nash([cost]), (jnp.zeros(2),)).x[0]

    close(jax.jacfwd(best)(jnp.zeros(2)), np.eye(2))


@pytest.mark.long
def test_a_gradient_that_the_user_took_keeps_its_slope():
    slope = jax.grad(lambda x: (jnp.maximum(x, 0) ** 2 + jnp.minimum(x, 0) ** 2) / 2)
    close(jax.grad(lambda t: jaxvi.solve(jaxvi.VI(lambda x: slope(x) - t), 0.0).x)(0.0), 1)
