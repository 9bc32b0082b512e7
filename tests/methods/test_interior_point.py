"""Sparse QPs with a planted solution, degenerate and in wild units."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxvi
from jaxvi import methods, sets
from tests.helpers import close, solved

N, M = 240, 160


def planted():
    """Half of the unknowns are linear, some bounds bind with no force, and some rows repeat."""
    rng = np.random.default_rng(0)
    A = sp.csr_array(sp.random_array((M, N), density=0.015, rng=rng) + sp.eye_array(M, N))
    A = sp.vstack([A, A[:20]], "csr")
    P = sp.diags_array(rng.uniform(1, 2, N) * (np.arange(N) >= N // 2), format="csr")
    x = rng.uniform(1, 2, N) * (rng.uniform(size=N) < 0.7)
    forces = (x == 0) * (rng.uniform(size=N) < 0.7)
    return P, forces - P @ x - A.T @ rng.normal(size=M + 20), A, x


@pytest.mark.parametrize(
    ("decades", "cost", "size"), [(0, 1, 1), (3, 1, 1), (2, 1e6, 1), (1, 1e-6, 1), (0, 1, 1e-6)]
)
def test_units_change_neither_the_answer_nor_much_the_steps(decades, cost, size):
    (P, q, A, x), rng = planted(), np.random.default_rng(1)
    units, rows = (10 ** rng.uniform(-decades, decades, n) for n in A.shape[::-1])
    D, R = sp.diags_array(units := units / size), sp.diags_array(rows)
    matrices = [(cost * D @ P @ D).tocsr().sorted_indices(), (R @ A @ D).tocsr().sorted_indices()]
    feasible = sets.Polyhedron(A=matrices[1], b=rows * (A @ x), lower=0.0)
    problem = jaxvi.VI(jaxvi.Affine(matrices[0], cost * units * q), feasible)
    found = solved(jaxvi.solve(problem, method=methods.InteriorPoint()))
    y, objective = units * np.asarray(found.x), lambda v: v @ P @ v / 2 + q @ v
    close(A @ y, A @ x, 1e-6)
    close(objective(y), objective(x), 1e-6)
    assert found.steps <= 30


def chain_of_springs():
    rng = np.random.default_rng(0)
    P = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(N, N), format="csr")
    x = rng.uniform(1, 2, N) * (rng.uniform(size=N) < 0.5)
    forces = rng.uniform(1, 2, N) * (x == 0) * (rng.uniform(size=N) < 0.9)
    return jaxvi.lcp(P, forces - P @ x), x


def test_it_ends_as_soon_as_the_active_set_is_clear():
    problem, x = chain_of_springs()
    found = solved(jaxvi.solve(problem, method=methods.InteriorPoint()))
    close(found.x, x, 1e-13)
    assert found.steps <= 7  # bounds with no force make the path itself take over 10


def test_a_compiled_step_takes_a_state_that_was_made_with_the_pattern():
    (problem, x), method = chain_of_springs(), methods.InteriorPoint()
    state, step = method.init(problem, np.zeros(N)), jax.jit(method.step)
    for _ in range(10):
        state = step(problem, state)
    close(state.x, x, 1e-8)
