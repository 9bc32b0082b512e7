"""RelaxedSplitting and the other averaging methods."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

import jaxvi
from jaxvi import Status, examples, methods, schedules, sets
from jaxvi.methods._halfspaces import Halfspace, multipliers_of_two, project_on_all
from tests.helpers import close, equations, iterates, rotate, solved

TERMS = jaxvi.Sum(rotate, lambda x: x - jnp.array([3.0, 1.0]))
ELLIPSES = sets.Sublevel(
    lambda x: jnp.stack([x[0] ** 2 + 4 * x[1] ** 2 - 4, 3 * x[0] ** 2 + x[1] ** 2 - 5]), np.zeros(2)
)
HARMONIC = schedules.power(0.5, 1.0)
SPLITTING = methods.RelaxedSplitting()


@pytest.mark.core
@pytest.mark.parametrize(
    ("method", "feasible", "x0", "expected"),
    [
        (
            methods.RelaxedSplitting(HARMONIC, 0.1, False, False),
            ELLIPSES,
            [3.0, 2.0],
            [
                [1.7054754768, 0.6189864753],
                [1.5402530830, 0.6943316871],
                [1.3876637669, 0.7552179400],
            ],
        ),
        (
            methods.ExplicitProjection(HARMONIC, 0.1, False),
            ELLIPSES,
            [3.0, 2.0],
            [
                [1.1655743552, 0.8203084591],
                [1.1828784003, 0.7968717031],
                [1.1853859483, 0.8001716665],
            ],
        ),
        (
            methods.DirectSplitting(HARMONIC, False),
            sets.Box(-1, 1),
            [-1.0, 1.0],
            [
                [-0.3333333333, 0.9166666667],
                [-0.0909090909, 0.9318181818],
                [0.3377214464, 0.9586075904],
            ],
        ),
    ],
)
def test_the_reference_iterates(method, feasible, x0, expected):
    close(iterates(method, jaxvi.VI(TERMS, feasible), x0, 10)[np.array([0, 1, 9])], expected, 1e-9)


@pytest.mark.long
@pytest.mark.parametrize(
    ("example", "tol"),
    [
        (examples.rosen_suzuki(), 3e-3),
        (examples.rosen_suzuki("maximum"), 3e-3),
        (examples.fukushima(), 3e-3),
        (examples.over_minimisers(), 3e-3),
        (examples.composite(), 3e-3),
        (examples.saddle(), 3e-3),
        (examples.rotation(), 5e-2),
    ],
)
def test_the_default_schedule_finds_the_solution(example, tol):
    assert (
        example.error(jaxvi.solve(example.problem, example.start, SPLITTING, max_steps=200_000).x)
        < tol
    )


@pytest.mark.long
@pytest.mark.parametrize("example", [examples.cb2(), examples.maxquad()])
def test_the_default_schedule_finds_the_optimal_value(example):
    x = jaxvi.solve(example.problem, example.start, SPLITTING, max_steps=200_000).x
    assert example.objective(x) - example.optimum < 3e-3


@pytest.mark.parametrize("example", [examples.cb2(), examples.rosen_suzuki()])
def test_a_loose_tolerance_stops_early(example):
    solution = solved(
        jaxvi.solve(example.problem, example.start, SPLITTING, tol=1e-2, max_steps=200_000)
    )
    assert solution.steps < 200_000 and solution.residual <= 1e-2
    assert example.error(solution.x) < 0.05


@pytest.mark.parametrize(
    "problem",
    [
        jaxvi.VI(lambda x: x, sets.Sublevel(lambda x: x @ x + 1)),
        jaxvi.VI(jaxvi.PointToSet(jnp.ones_like)),
        jaxvi.VI(lambda x: jnp.where(x > 0, 1.0, -1.0)),
        # It circles the ring |x| = 1 round a point where F is not small.
        jaxvi.VI(lambda x: rotate(x) / jnp.linalg.norm(x) + x * (1 - 1 / jnp.linalg.norm(x))),
    ],
    ids=["empty", "constant", "undeclared jump", "circling"],
)
def test_never_solved_without_a_solution(problem):
    solution = jaxvi.solve(problem, [1.0, 0.5], SPLITTING, max_steps=50_000)
    assert not solution.success and np.isfinite(solution.x).all()


def test_one_normaliser_serves_the_whole_cycle():
    problem = jaxvi.VI(jaxvi.Sum(lambda x: 10 * (x - 1), lambda x: 2 * (x + 7)))
    close(jaxvi.solve(problem, 0.0, SPLITTING).x, -1 / 3, 3e-3)


def test_a_batch_gives_each_instance_its_own_answer():
    def run(target, radius, x0, scale):
        terms = jaxvi.Sum(jaxvi.Subdifferential(lambda x: jnp.abs(x).sum()), lambda x: x - target)
        problem = jaxvi.VI(terms, sets.Sublevel(lambda x: x @ x - radius))
        return jaxvi.solve(
            problem, x0, methods.RelaxedSplitting(schedules.power(scale)), tol=2e-2, max_steps=3000
        )

    rng = np.random.default_rng(0)
    cases = (
        rng.uniform(2, 4, (5, 2)),
        rng.uniform(1, 9, 5),
        rng.normal(size=(5, 2)),
        rng.uniform(0.1, 2, 5),
    )
    batch, alone = jax.vmap(run)(*cases), jax.jit(run)
    assert len(set(batch.steps.tolist())) > 1
    for i in range(5):
        close(jax.tree.map(lambda v, i=i: v[i], batch), alone(*(v[i] for v in cases)), 1e-9)


def test_an_optax_schedule_with_a_float32_pytree():
    problem = jaxvi.VI(
        jaxvi.Subdifferential(lambda p: jnp.abs(p["a"] - 1).sum() + (p["b"] + 2) ** 2)
    )
    method = methods.RelaxedSplitting(optax.exponential_decay(0.5, 200, 0.5, end_value=1e-4))
    solution = jaxvi.solve(problem, {"a": np.zeros((2, 3), "f4"), "b": np.float32(0)}, method)
    solved(solution, {"a": np.ones((2, 3)), "b": -2}, 1e-2)
    assert solution.x["a"].dtype == solution.residual.dtype == np.float32


def pulls(targets):
    return jaxvi.VI(jaxvi.Stacked(Partial(lambda t, x: (x - t) / len(targets), targets)))


def test_a_stack_compiles_to_the_same_size_however_long():
    short, long = (
        equations(lambda t: jaxvi.solve(pulls(t), 0.0, SPLITTING), np.ones(m)) for m in (10, 10_000)
    )
    assert long <= 1.05 * short


@pytest.mark.parametrize("wrap", [lambda term: term, jaxvi.PointToSet])
def test_sorted_terms_are_solved_only_near_the_solution(wrap):
    term = pulls(np.repeat([-1.0, 1.0], 5000)).operator.term
    problem = jaxvi.VI(jaxvi.Stacked(wrap(term)))
    solution = jaxvi.solve(problem, 1.0, methods.RelaxedSplitting(0.5), tol=1e-3, max_steps=500)
    assert not solution.success or abs(solution.x) < 2e-3


def test_a_stack_of_sums_is_its_terms():
    targets = np.array([1.0, 2.0, 9.0])
    distance = jaxvi.Subdifferential(Partial(lambda t, x: jnp.abs(x - t), targets))
    solved(jaxvi.solve(jaxvi.VI(jaxvi.Stacked(jaxvi.Sum(distance, lambda x: 0.1 * x))), 0.0), 2.0)


@pytest.mark.core
def test_subgradients_are_right_under_jit():
    a, b = np.vstack([[1.139, 0.899], np.random.default_rng(0).uniform(0.5, 1.5, (3000, 2))]).T
    pieces = np.array([a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * np.exp(b - a)])
    slopes = np.array([[2 * a, 4 * b**3], [2 * a - 4, 2 * b - 4], [-pieces[2], pieces[2]]])
    got = jax.jit(jax.vmap(examples.cb2().problem.operator))(np.stack([a, b], 1))
    close(got, slopes[pieces.argmax(0), :, np.arange(len(a))], 1e-12)


def nearest_point(z, normals, limits):
    """By the dual, a non-negative least-squares problem."""
    system = np.vstack([-normals.T, normals @ z - limits])
    residual = (
        system @ scipy.optimize.nnls(system, np.eye(len(system))[-1])[0] - np.eye(len(system))[-1]
    )
    return z - residual[:-1] / residual[-1]


@given(st.integers(0, 2**32))
def test_projections_on_two_and_on_many_halfspaces(seed):
    rng = np.random.default_rng(seed)
    (z, y, g), value = rng.normal(size=(3, 4)), rng.uniform(0.1, 2)
    a, b, empty = jax.jit(multipliers_of_two)(z, y, Halfspace(g, value, y))
    assert not empty
    close(
        z - a * g - b * (z - y),
        nearest_point(z, np.array([g, z - y]), np.array([g @ y - value, (z - y) @ y])),
    )
    normals, limits = rng.normal(size=(12, 4)), rng.uniform(0, 1, 12)
    got = jax.jit(project_on_all)(5 * z, Halfspace(normals, -limits, np.zeros((12, 4))))
    close(got[0], 5 * z - got[1] @ normals)
    close(got[0], nearest_point(5 * z, normals, limits))


def test_a_negative_step_is_an_error_or_a_status():
    problem = jaxvi.VI(lambda x: x - 1)
    with pytest.raises(ValueError, match="stepsize"):
        jaxvi.solve(problem, 0.0, methods.RelaxedSplitting(-1.0))
    run = lambda a: jaxvi.solve(problem, 0.0, methods.RelaxedSplitting(lambda k: a)).status
    assert jax.vmap(run)(jnp.array([0.5, -0.5])).tolist() == [Status.SOLVED, Status.INVALID]
