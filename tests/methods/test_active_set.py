"""Affine problems with many rows, against planted solutions and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi import methods, sets
from tests.helpers import close, monotone_matrix, run_portable

N, ROWS, EQUALITIES = 8, 24, 2


def planted(rng, kind):
    """The data of a problem with rows, equalities and bounds, and its only solution."""
    M, x = monotone_matrix(rng, N), rng.normal(size=N)
    G, A = rng.normal(size=(ROWS, N)), rng.normal(size=(EQUALITIES, N))
    binding = {"free": 0, "vertex": N - EQUALITIES - 1, "degenerate": ROWS // 2}.get(kind, 3)
    binds = np.arange(ROWS) < binding
    duals = binds * rng.uniform(0.5, 2, ROWS)
    if kind == "skew":
        M = M + 10 * (M - M.T)
    if kind == "twins":
        G[1], G[5] = 2 * G[0], G[4]
    h = G @ x + ~binds * rng.uniform(0.1, 1, ROWS)
    if kind == "absent":
        h[-5:] = np.inf
    lower = np.where(np.arange(N) == 0, x, np.where(np.arange(N) % 2, x - 1, -np.inf))
    q = -M @ x - duals @ G - rng.normal(size=EQUALITIES) @ A + (lower == x)
    units, sizes = (10 ** (rng.uniform(-3, 3, k) * (kind == "units")) for k in (N, ROWS))
    scaled = units[:, None] * M * units, units * q, sizes[:, None] * G * units, sizes * h
    return (*scaled, A * units, A @ x, lower / units), x / units


def solved(M, q, G, h, A, b, lower, start=None):
    problem = jaxvi.VI(jaxvi.Affine(M, q), sets.Polyhedron(G, h, A, b, lower=lower))
    return jaxvi.solve(problem, start, methods.ActiveSet())


def batch(kinds, count=12):
    rng = np.random.default_rng(0)
    cases = [planted(rng, kind) for kind in kinds for _ in range(count)]
    return jax.tree.map(lambda *parts: np.stack(parts), *cases)


KINDS = "usual", "free", "vertex", "degenerate", "skew", "twins", "absent", "units"
SOLVE = jax.jit(jax.vmap(solved))


@pytest.mark.core
def test_planted_solutions_and_failures_that_stay_alone():
    data, x = batch(KINDS)
    data[2][0, 1], data[3][0, 1] = -data[2][0, 0], -data[3][0, 0] - 1  # an empty set
    data[1][1, 0] = np.nan
    found = SOLVE(*data)
    assert found.status[0] == jaxvi.Status.INFEASIBLE and not found.success[1]
    assert found.success[2:].all() and np.isfinite(found.x).all()
    np.testing.assert_allclose(found.x[2:], x[2:], rtol=1e-7)


@pytest.mark.long
def test_float32_in_the_program_of_an_accelerator():
    data, x = batch(("usual", "free", "vertex", "skew", "absent"))
    found = run_portable(jax.vmap(solved), *(part.astype("f4") for part in data))
    assert found.success.all() and found.x.dtype == np.float32
    close(found.x, x, 2e-3)


def test_a_warm_start_takes_only_the_steps_that_the_change_needs():
    (M, q, *rest), x = planted(np.random.default_rng(1), "vertex")
    cold = solved(M, q, *rest)
    warm = solved(M, q + 1e-3, *rest, start=cold)
    assert cold.evaluations > 5 and warm.evaluations <= 2 and warm.success
    close(warm.x, x, 1e-10)  # a small force does not move a vertex
    far = solved(M, -q, *rest, start=cold)
    assert far.success
    close(far.x, solved(M, -q, *rest).x, 1e-9)


def test_the_working_set_gives_the_gradient_in_all_the_data():
    rng, total = np.random.default_rng(3), lambda parts: jnp.sin(solved(*parts).x).sum()
    cases = [planted(rng, kind) for kind in ("usual", "free", "skew", "vertex")]
    (M, q, *rest), x = cases[-1]
    gradient = jax.jit(jax.grad(total))
    for data in [*(data for data, _ in cases), (0 * M, q + M @ x, *rest)]:
        moves = [1e-6 * (part != 0) * rng.normal(size=part.shape) for part in data]
        ends = [total([a + sign * b for a, b in zip(data, moves)]) for sign in (1, -1)]
        change = sum((a * b).sum() for a, b in zip(gradient(data), moves))
        np.testing.assert_allclose(change, (ends[0] - ends[1]) / 2, rtol=1e-5)


@pytest.mark.long
def test_the_default_where_rows_are_many_takes_singular_matrices_too():
    rng = np.random.default_rng(0)
    G, roots, x = rng.normal(size=(ROWS, N)), rng.normal(size=(N, 3)), rng.normal(size=N)
    skew, binds = roots @ rng.normal(size=(3, N)), np.arange(ROWS) < N
    rows = sets.Polyhedron(G, G @ x + ~binds)
    problem = lambda M: jaxvi.VI(jaxvi.Affine(M, -M @ x - binds @ G), rows)
    assert isinstance(methods.default(problem(skew)).methods[0], methods.ActiveSet)
    matrices = np.stack([0 * skew, roots @ roots.T, skew - skew.T, np.diag(np.logspace(0, -9, N))])
    found = jax.vmap(lambda M: jaxvi.solve(problem(M)))(matrices)
    assert found.success.all()
    close(found.x, np.tile(x, (4, 1)), 1e-7)


@pytest.mark.long
def test_thousands_of_rows_round_a_disc_with_the_derivative():
    angles = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    G = np.c_[np.cos(angles), np.sin(angles)]
    nearest = lambda r: jaxvi.solve(jaxvi.VI(lambda x: x - 5 * G[7], sets.Polyhedron(G, r))).x
    close(jax.jvp(nearest, (2.0,), (1.0,)), [2 * G[7], G[7]], 1e-9)


@pytest.mark.long
def test_a_loose_run_of_another_method_is_polished_for_its_derivative():
    (M, q, G, h, *_), _ = planted(np.random.default_rng(2), "usual")

    def total(t, *how, **options):
        problem = jaxvi.VI(jaxvi.Affine(M, t * q), sets.Polyhedron(G, h))
        return jnp.sin(jaxvi.solve(problem, None, *how, **options).x).sum()

    difference = (total(1 + 1e-6) - total(1 - 1e-6)) / 2e-6
    close(jax.grad(total)(1.0, methods.Pivoting(), tol=1e-3), difference, 1e-6)
    unrolled = jax.grad(total)(1.0, methods.ActiveSet(), derivative="unroll", max_steps=40)
    close(unrolled, difference, 1e-6)


def test_a_sparse_matrix_with_a_gap_in_its_diagonal_is_left_to_another_method():
    rows = sets.Polyhedron(np.random.default_rng(0).normal(size=(100, 210)), 1.0)
    problem = lambda diagonal: jaxvi.VI(jaxvi.Affine(np.diag(diagonal), np.ones(210)), rows)
    first = lambda diagonal: type(methods.default(problem(diagonal)).methods[0])
    assert first(np.ones(210)) is methods.ActiveSet
    assert first(np.arange(210.0)) is methods.InteriorPoint
