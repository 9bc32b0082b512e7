"""With no method, tolerance or option: the classic problems, public data and random ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvi
from jaxvi import examples, sets
from jaxvi._trace.smoothness import Shape, shape_of
from tests import data
from tests.helpers import (
    close,
    long,
    monotone_matrix,
    project_on_cone,
    project_on_psd,
    project_on_simplex,
    solved,
)

FAMILIES = [examples.murty(n, flip) for n in (10, 50) for flip in (False, True)]
FAMILIES += [examples.ben_gharbia_gilbert(n) for n in (3, 10, 50)] + [examples.munson()]
FAMILIES += [examples.csizmadia(n, flip) for n in (10, 20) for flip in (False, True)]
SMOOTH = [examples.billups(), examples.fukushima(), examples.rosen_suzuki(), examples.sun()]
SMOOTH += [examples.sun(simplex=True), examples.hphard(), examples.hphard(simplex=True)]
GAMES = [
    examples.river_basin(),
    examples.harker(),
    examples.facchinei_kanzow_a11(),
    examples.facchinei_kanzow_a12(),
]
KINKED = [examples.cb2(), examples.lq(), examples.maxquad()]
KINKED += [examples.rosen_suzuki("maximum"), examples.rosen_suzuki("penalty")]


@pytest.mark.long_but_for("group15")
@pytest.mark.parametrize(
    "group",
    [FAMILIES, *(long([e]) if k % 2 else [e] for k, e in enumerate(SMOOTH + GAMES + KINKED))],
)
def test_classic_problems_from_every_start(group):
    for example in group:
        for start in example.starts:
            solution = solved(jaxvi.solve(example.problem, start))
            assert example.error(solution.x) < 1e-6
            if example.objective is not None:
                close(example.objective(solution.x), example.optimum)
            if example.multipliers is not None:
                close(solution.multipliers.inequality, example.multipliers, 1e-6)


@pytest.mark.long
def test_the_transport_model():
    example = examples.transport()
    x = solved(jaxvi.solve(example.problem, example.start)).x
    close((example.objective(x), x[6:]), (153.675, [0, 0, 0.225, 0.153, 0.126]), 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("example", [examples.kojima_shindo(), examples.cournot()])
def test_a_thousand_random_starts(example):
    starts = np.vstack(
        [example.starts, np.random.default_rng(0).uniform(0, 100, (1000, len(example.start)))]
    )
    batch = jax.vmap(lambda x0: jaxvi.solve(example.problem, x0))(starts)
    assert batch.success[: len(example.starts)].all() and batch.success.mean() >= 0.99
    assert example.error(batch.x[batch.success]).max() < 1e-6


@pytest.mark.long
@data.needs_data
def test_the_siconos_lcps():
    for name, case in data.siconos().items():
        n = len(case["q"])
        M, q = np.eye(40), np.ones(40)  # padded, so that one compilation serves all
        M[:n, :n], q[:n] = case["M"], case["q"]
        solution = jaxvi.solve(jaxvi.lcp(M, q))
        assert solution.success == (case["a_solution"] is not None), name
        if solution.success:
            close(np.minimum(solution.x, M @ solution.x + q), np.zeros(40))


def padded(P, q, rows, n, inequalities, equalities):
    """The same QP with fixed variables and empty rows added."""

    def grown(array, shape, fill=0.0):
        return np.pad(array, [(0, a - b) for a, b in zip(shape, array.shape)], constant_values=fill)

    feasible = sets.Polyhedron(
        grown(rows["G"], (inequalities, n)),
        grown(rows["h"], (inequalities,), np.inf),
        grown(rows["A"], (equalities, n)),
        grown(rows["b"], (equalities,)),
        grown(rows["lower"], (n,)),
        grown(rows["upper"], (n,)),
    )
    return jaxvi.VI(jaxvi.Affine(grown(P, (n, n)), grown(q, (n,))), feasible)


@pytest.mark.long
@data.needs_data
def test_the_maros_meszaros_qps_that_share_two_shapes():
    """The benchmarks solve all 36 as they are, which takes one compilation each."""
    count = 0
    for name, optimum, constant, P, q, rows in data.maros_meszaros():
        sizes = np.array([len(q), len(rows["h"]), len(rows["b"])])
        if shape := next((s for s in ((15, 29, 8), (330, 280, 140)) if (sizes <= s).all()), None):
            solution = jaxvi.solve(padded(P, q, rows, *shape))
            x, count = np.asarray(solution.x)[: len(q)], count + 1
            assert solution.success, name
            assert abs(x @ P @ x / 2 + q @ x + constant - optimum) <= 1e-5 * max(1, abs(optimum)), (
                name
            )
    assert count >= 20


def on_l1_ball(v):
    return v if np.abs(v).sum() <= 1 else np.sign(v) * project_on_simplex(np.abs(v))


NORMAL = np.arange(1.0, 10.0)
PROJECTIONS = {
    "orthant": (sets.NonNegative(), lambda v: np.maximum(v, 0)),
    "box": (
        sets.Box([-np.inf, 0, 1] * 3, [0, np.inf, 1] * 3),
        lambda v: np.clip(v, [-np.inf, 0, 1] * 3, [0, np.inf, 1] * 3),
    ),
    "simplex": (sets.Simplex(), project_on_simplex),
    "ball": (sets.Ball(), lambda v: v / max(1, np.linalg.norm(v))),
    "l1 ball": (sets.L1Ball(), on_l1_ball),
    "halfspace": (sets.Halfspace(NORMAL, -1), lambda v: v - max(NORMAL @ v + 1, 0) / 285 * NORMAL),
    "cone": (sets.SecondOrderCone(), project_on_cone),
    "psd": (sets.PSDCone(), lambda v: project_on_psd(v.reshape(3, 3)).ravel()),
    "projection": (sets.Projection(lambda x: jnp.clip(x, -1, 1)), lambda v: np.clip(v, -1, 1)),
    "intersection": (
        sets.Intersection(sets.L1Ball(), sets.NonNegative()),
        lambda v: on_l1_ball(np.maximum(v, 0)),
    ),
}


def cubic(M, q, factor, x):
    return (factor * (M @ x.ravel() + q + 0.1 * x.ravel() ** 3)).reshape(x.shape)


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", PROJECTIONS)
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), exponent=st.integers(-4, 4), degenerate=st.booleans())
def test_random_monotone_problems(name, dtype, seed, exponent, degenerate):
    feasible, project = PROJECTIONS[name]
    rng = np.random.default_rng(seed)
    M, q = monotone_matrix(rng, 9), 2 * rng.normal(size=9)
    if degenerate:  # F is 0 at a point of the boundary
        point = project(3 * rng.normal(size=9))
        q = -M @ point - 0.1 * point**3
    operator = jax.tree_util.Partial(cubic, M, q, 10.0**exponent)
    x0 = np.zeros((3, 3) if name == "psd" else 9, dtype)
    x = np.asarray(solved(jaxvi.solve(jaxvi.VI(operator, feasible), x0)).x, float).ravel()
    close(x, project(x - cubic(M, q, 1, x)), 1e-6 if dtype == np.float64 else 3e-3)


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32), rank=st.sampled_from([0, 2, 6]), spread=st.integers(0, 3))
def test_random_polyhedra_with_redundant_and_badly_scaled_rows(dtype, seed, rank, spread):
    rng = np.random.default_rng(seed)
    root, inside = rng.normal(size=(6, rank)), rng.uniform(-1, 1, 6)
    M, q = root @ root.T, rng.normal(size=6)
    G, A = rng.normal(size=(5, 6))[[0, 1, 2, 3, 4, 0, 1]], rng.normal(size=(2, 6))[[0, 1, 0]]
    h = G @ inside + np.array([0, 1, 0, 1, 1, 0, 2])
    units = 10.0 ** rng.uniform(-spread, spread, 7)
    feasible = sets.Polyhedron(units[:, None] * G, units * h, A, A @ inside, -3, 3)
    solution = solved(jaxvi.solve(jaxvi.VI(jaxvi.Affine(M, q), feasible), np.zeros(6, dtype)))
    x, (rows, equal, lower, upper) = jax.tree.map(np.float64, (solution.x, solution.multipliers))
    conditions = [M @ x + q + G.T @ (units * rows) + A.T @ equal - lower + upper, A @ (x - inside)]
    conditions += [
        np.minimum(units * rows, h - G @ x),
        np.minimum(lower, x + 3),
        np.minimum(upper, 3 - x),
    ]
    assert np.abs(np.concatenate(conditions)).max() < (1e-6 if dtype == np.float64 else 5e-3)


@settings(max_examples=60)
@given(seed=st.integers(0, 2**32), rank=st.integers(0, 10), skew=st.booleans())
def test_random_singular_lcps(seed, rank, skew):
    rng = np.random.default_rng(seed)
    root, turn = rng.normal(size=(10, rank)), rng.normal(size=(10, 10))
    M, kind = root @ root.T + skew * (turn - turn.T), rng.integers(3, size=10)
    q = (kind == 1) * rng.uniform(size=10) - M @ ((kind == 2) * rng.uniform(size=10))
    x = np.asarray(solved(jaxvi.solve(jaxvi.lcp(M, q), np.zeros(10))).x)
    close(np.minimum(x, M @ x + q), np.zeros(10))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32), spread=st.integers(0, 3), distance=st.sampled_from([1e-6, 1, 99])
)
def test_projections_on_degenerate_polyhedra(dtype, seed, spread, distance):
    rng = np.random.default_rng(seed)
    G, A = rng.normal(size=(9, 5))[np.arange(14) % 9], rng.normal(size=(1, 5))[[0, 0]]
    h, units = rng.integers(2, size=14), 10.0 ** rng.uniform(-spread, spread, 14)
    target, upper = distance * rng.normal(size=5), np.array([1, 1, 0, np.inf, np.inf])
    feasible = sets.Polyhedron(units[:, None] * G, units * h, A, 0.0, upper=upper)
    x = np.float64(feasible.project(target.astype(dtype)))
    rows, limits = np.vstack([G, A, -A, np.eye(5)]), np.r_[h, np.zeros(4), upper]
    tol = (1e-9 if dtype == np.float64 else 1e-4) * max(1, distance)
    assert (rows @ x - limits).max() < tol
    binding = rows * (rows @ x - limits > -tol)[:, None]
    assert scipy.optimize.nnls(binding.T, target - x)[1] < tol


@pytest.mark.long
def test_projections_that_need_an_inner_solve():
    diamond = sets.Sublevel(lambda x: jnp.abs(x).sum() - 1)
    close(diamond.project([2.0, 1.5, 0.1]), [0.75, 0.25, 0], 1e-6)
    assert np.isnan(sets.Sublevel(lambda x: x @ x + 1).project([1.0])).all()
    assert np.isnan(sets.Polyhedron([[1.0], [-1.0]], [0.0, -1.0]).project([0.5])).all()


def test_sums_by_index_are_linear():
    ends = np.array([0, 2, 2, 1])
    assert (
        shape_of(lambda x: jax.ops.segment_sum(x, ends, 3).at[0].add(x[1]), np.ones(4))
        == Shape.AFFINE
    )
    assert shape_of(jax.grad(lambda x: jnp.sum(x[ends] ** 3)), np.ones(4)) == Shape.SMOOTH
    assert shape_of(lambda x: jax.ops.segment_max(x, ends, 3), np.ones(4)) == Shape.KINKED
