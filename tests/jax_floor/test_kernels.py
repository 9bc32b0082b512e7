"""What is compiled into one CPU kernel must compile, and agree with NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvi._jax.internals import eval_jaxpr
from jaxvi._jax.kernels import fits, fitted
from jaxvi._jax.platforms import compiled
from tests.helpers import close


def mixture(xp, A, x):
    smooth = xp.exp(A) * xp.tanh(A) + xp.sin(A) * xp.log1p(A) * A**A / xp.sqrt(A)
    products = A @ A[0] + (x @ A).sum() + A.ravel() @ A.ravel()
    return (smooth.sum(1) + xp.abs(A).max(1) + products + A[xp.argmax(x), 0]) / A.size


@pytest.mark.core
@pytest.mark.parametrize("shape", [(3, 3), (63, 65), (2047, 2)])
def test_the_largest_arrays_and_an_argument_that_xla_drops(shape):
    def run(A, x, zero):
        step = lambda _, y: mixture(jnp, A, y) + (zero - zero)
        return jax.lax.fori_loop(0, x[0].astype(int), step, x)

    A, x = np.random.default_rng(0).uniform(0.1, 1, shape), np.full(shape[0], 2.0)
    assert fits(jax.make_jaxpr(run)(A, x, 1).jaxpr)
    got = jax.jit(lambda A, x, n: compiled(run)(A, x, n))(A, x, 1)
    close(got, mixture(np, A, mixture(np, A, x)), 1e-10)


@pytest.mark.core
def test_large_elementwise_work_and_batched_products():
    def run(big, A):
        step = lambda _, c: (jnp.exp(-c[0]) * c[0][0] + c[0][:, :1], jax.vmap(jnp.dot)(A, c[1]))
        return jax.lax.fori_loop(0, 2, step, (big, A[:, 0]))

    big, A = np.full((180, 180), 0.5), np.random.default_rng(0).normal(size=(32, 4, 4))
    assert fits(jax.make_jaxpr(run)(big, A).jaxpr)
    close(jax.jit(lambda *args: compiled(run)(*args))(big, A), run(big, A), 1e-12)


@pytest.mark.core
@pytest.mark.parametrize("shape", [(90, 91), (2, 4096), (4096, 2)])
def test_the_largest_products_with_a_matrix(shape):
    def run(A, x, y):
        return A @ y[0], x[0] @ A, x @ A, A @ y.T

    rng = np.random.default_rng(0)
    args = [rng.normal(size=size) for size in (shape, (2, shape[0]), (2, shape[1]))]
    kernel = functools.partial(eval_jaxpr, fitted(jax.make_jaxpr(run)(*args).jaxpr), ())
    close(jax.jit(lambda *args: compiled(kernel)(*args))(*args), run(*args), 1e-10)


@pytest.mark.core
def test_constant_and_empty_arguments():
    def run(x, count, nothing):
        return jax.lax.fori_loop(0, count, lambda _, y: jnp.cos(y) + nothing.sum(), x)

    twice = lambda _, x: compiled(run)(x, jnp.int32(1) + 1, jnp.zeros(0) * x)
    close(jax.jit(lambda x: jax.lax.fori_loop(0, 2, twice, x))(0.0), np.cos(np.cos(np.cos(1))))


def test_library_calls_do_not_fit():
    for fn in (jnp.sort, jnp.linalg.inv, lambda A: A @ A, lambda A: jnp.tile(A, 100).sum()):
        assert not fits(jax.make_jaxpr(fn)(np.eye(8)).jaxpr)
