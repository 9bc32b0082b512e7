"""What is compiled into one CPU kernel must compile, and agree with NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from jaxvi._cpu.kernels import fits
from jaxvi._cpu.restating import fitted
from jaxvi._jax.internals import eval_jaxpr
from tests.cpu import compiled
from tests.helpers import close


def in_a_kernel(run, *args):
    traced = jax.make_jaxpr(run)(*args)
    kernel = functools.partial(eval_jaxpr, fitted(traced.jaxpr), traced.consts)
    return jax.jit(lambda *args: compiled(kernel)(*args))(*args)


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
    close(in_a_kernel(run, *args), run(*args), 1e-10)


@pytest.mark.core
def test_constant_and_empty_arguments():
    def run(x, count, nothing):
        return jax.lax.fori_loop(0, count, lambda _, y: jnp.cos(y) + nothing.sum(), x)

    twice = lambda _, x: compiled(run)(x, jnp.int32(1) + 1, jnp.zeros(0) * x)
    close(jax.jit(lambda x: jax.lax.fori_loop(0, 2, twice, x))(0.0), np.cos(np.cos(np.cos(1))))


@pytest.mark.core
def test_scatters_and_running_sums():
    def run(x, A, at):
        return (
            x.at[at].add(A[0, :5]),
            x.at[at].add(1.0, mode="clip"),
            x.at[at[1:]].set(A[1, :4]),
            A.at[1:, at[1]].set(7.0).at[at[3]].set(0.0),
            jax.vmap(lambda row, i: row.at[i].add(1.0))(A, at[:3]),
            jnp.cumsum(A, 0),
            jax.lax.cumsum(x, reverse=True),
            jnp.cumsum(at),
            jnp.cumprod(A, 1),
            A.at[:, at[:3]].multiply(2.0).at[at[:2], at[1:3]].subtract(x[2:4]),
        )

    x, A = np.array([1, np.inf, 3, 4, np.nan, 6]), np.arange(18.0).reshape(3, 6)
    at = np.array([2, 2, -1, 9, 0])  # one twice, one from the end, and one outside
    close(in_a_kernel(run, x, A, at), jax.jit(run)(x, A, at), 0)
    assert fitted(jax.make_jaxpr(lambda x: x.at[at].apply(jnp.sin))(x).jaxpr) is None


@pytest.mark.core
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_special_functions(dtype):
    def run(xp, erf, x):
        names = "arctan", "cbrt", "ceil", "cosh", "exp2", "round", "sinh", "tan"
        return [getattr(xp, name)(x) for name in names], xp.arctan2(x, 2 * x), erf(x), x.prod(0)

    x = np.linspace(-1.2, 1.3, 96, dtype=dtype).reshape(3, 32)
    found = in_a_kernel(functools.partial(run, jnp, jax.lax.erf), x)
    close(found, run(np, scipy.special.erf, x), 20 * np.finfo(dtype).eps)


@pytest.mark.core
@pytest.mark.parametrize("shape", [(8, 8, 64), (16, 16, 64), (3, 3, 3, 16, 64), (13, 7, 50)])
def test_a_large_reduction_over_a_few_rows(shape):
    run = lambda A, x: ((A * x).sum(-2), A.max(-3), (A > 2).any(-2))
    A = np.random.default_rng(0).normal(size=shape)
    close(in_a_kernel(run, A, A[0]), run(A, A[0]), 1e-13)


def test_library_calls_do_not_fit():
    for fn in (jnp.sort, jnp.linalg.inv, lambda A: A @ A, lambda A: jnp.tile(A, 100).sum()):
        assert not fits(jax.make_jaxpr(fn)(np.eye(8)).jaxpr)
