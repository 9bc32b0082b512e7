"""Structure is found however a model is written, and Krylov steps take a preconditioner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from benchmarks.structure import inverse_laplacian, laplacian
from jaxvi import methods, sets
from jaxvi._form.entry import flatten, prepare
from jaxvi._form.lifted import structure
from jaxvi._trace.subgradients import close_safely
from tests.helpers import close, compilations, long, monotone_matrix, solved

N = 240


def band(diagonal):
    return diagonal * np.eye(N) - np.eye(N, k=1) - 0.5 * np.eye(N, k=-1)


@pytest.mark.parametrize(
    "use",
    [
        lambda D, x: D @ x,
        lambda D, x: x @ D[:100].T - (-D[:100]) @ x,
        lambda D, x: jnp.einsum("kj,ij->ik", jnp.stack([x, x**2]), D),
        lambda D, x: jnp.stack([x, x**2]) @ jnp.transpose(D) + jnp.sum(jnp.asarray(D) * x, 1),
        lambda D, x: jax.jit(jnp.dot)(D, jnp.sin(x)),
    ],
)
def test_products_without_the_zeros_keep_values_and_slopes(use):
    D, x = band(3.0), np.random.default_rng(0).normal(size=N)
    fn = lambda x: use(D, x)
    sparser = close_safely(fn, x)
    assert "dot_general" not in str(sparser.jaxpr)
    close(jax.jvp(sparser, (x,), (x[::-1],)), jax.jvp(fn, (x,), (x[::-1],)), 1e-13)


STATEMENTS = {
    "function": lambda D: jaxvi.mcp(lambda x: D @ x - 1),
    "matrix": lambda D: jaxvi.lcp(D, -np.ones(N)),
    "cost": lambda D: jaxvi.nash([lambda x: x[0] @ D @ x[0]]),
    "rows": lambda D: jaxvi.VI(lambda x: x, sets.Polyhedron(A=D, b=1.0)),
}


@pytest.mark.core
@pytest.mark.parametrize("name", STATEMENTS)
def test_the_zeros_of_a_concrete_matrix_count_as_sparsity(name):
    start = (np.zeros(N),) if name == "cost" else np.zeros(N)
    form = flatten(*prepare(None, STATEMENTS[name](band(3.0)), start))[0]
    assert structure(form, rows=True).pattern.size <= 8 * N


@pytest.mark.long
@pytest.mark.parametrize("name", ["function", long("matrix")])
def test_new_numbers_in_one_pattern_compile_nothing(name):
    run = lambda D: solved(
        jaxvi.solve(STATEMENTS[name](D), np.zeros(N)), np.linalg.solve(D, np.ones(N))
    )
    run(band(3.0))
    with compilations() as seen:
        run(band(4.0))
    assert not seen
    run(band(4.0).T + np.eye(N, k=2))


def test_an_affine_function_is_pivoted():
    rng = np.random.default_rng(0)
    M, q = monotone_matrix(rng, 30), rng.normal(size=30)
    problem = jaxvi.mcp(lambda z: M @ z + q)
    assert isinstance(methods.default(problem, q).methods[0], methods.Pivoting)
    found = solved(jaxvi.solve(problem, 0 * q))
    close(np.minimum(found.x, M @ found.x + q), 0 * q, 1e-12)
    assert found.steps >= (found.x > 0).sum()  # it began at the corner, with no factorisation
    assert solved(jaxvi.solve(problem, found.x)).steps <= 1


@pytest.mark.parametrize("lower", [None, long(-0.02)])
def test_a_preconditioner_saves_products_and_keeps_the_derivative(lower):
    def run(load, rough):
        problem = jaxvi.mcp(lambda u: laplacian(u) + u**3 + load, lower, None)
        found = jaxvi.solve(
            problem, np.zeros((40, 40)), rough and methods.Newton(preconditioner=lambda _: rough)
        )
        return found.x.mean(), found

    (_, fast), slope = jax.value_and_grad(run, has_aux=True)(1.0, inverse_laplacian)
    (ahead, slow), behind = (run(1 + h, lambda r: r) for h in (1e-5, -1e-5))
    assert solved(fast).evaluations < slow.evaluations / 2
    close(slope, (ahead - behind[0]) / 2e-5, 1e-5)


def test_a_grid_has_a_preconditioner_by_default(monkeypatch):
    monkeypatch.setattr("jaxvi._thresholds.ANALYSED", 0)
    n = 63
    mode = np.outer(*[np.sin(np.pi * np.arange(1, n + 1) / (n + 1))] * 2)
    eigenvalue = 4 * (1 - np.cos(np.pi / (n + 1))) * (n + 1) ** 2
    load = np.random.default_rng(0).uniform(size=(n, n))

    def run(scale):
        problem = jaxvi.VI(lambda u: laplacian(u) - scale * load)
        found = jaxvi.solve(problem, 0 * load, methods.Newton())
        return (mode * found.x).sum(), found

    (value, found), slope = jax.value_and_grad(run, has_aux=True)(1.0)
    close([value, slope], [(mode * load).sum() / eigenvalue] * 2, 1e-7)
    assert solved(found).evaluations < 2 * n  # plain steps need n for each few digits


def test_only_a_stencil_in_three_dimensions_tries_krylov_steps_before_its_factors():
    first = lambda f, *shape: repr(methods.default(jaxvi.mcp(f), np.zeros(shape))).split("(")[1]
    assert first(laplacian, 16, 16, 16) == "MatrixFree"
    assert first(laplacian, 64, 64) == "InteriorPoint"
    assert first(lambda u: laplacian(u) + u[::-1], 16, 16, 16) != "MatrixFree"


@pytest.mark.long
@pytest.mark.parametrize("shift", [0, 1500])  # with which it is indefinite, and needs the factors
def test_a_stencil_in_three_dimensions_and_its_gradient(shift):
    n, line = 16, np.sin(np.pi * np.arange(1, 17) / 17)
    mode, eigenvalue = np.einsum("i,j,k", *[line] * 3), 6 * (1 - np.cos(np.pi / 17)) * 17**2
    load = np.random.default_rng(0).uniform(size=(n, n, n))

    def run(scale):
        found = jaxvi.solve(jaxvi.VI(lambda u: laplacian(u) - shift * u - scale * load), 0 * load)
        return (mode * found.x).sum(), found

    (value, found), slope = jax.value_and_grad(run, has_aux=True)(1.0)
    solved(found)
    close([value, slope], [(mode * load).sum() / (eigenvalue - shift)] * 2, 1e-7)


def test_a_preconditioner_that_is_no_function_is_named():
    with pytest.raises(TypeError, match=r"preconditioner\(x\)"):
        jaxvi.solve(jaxvi.VI(lambda x: x), 0.0, methods.Newton(preconditioner=lambda x: x))
