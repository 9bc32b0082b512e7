"""The methods of the four sister papers: steps against NumPy, and the papers' own claims."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxvi
from jaxvi import examples, methods, sets
from tests.helpers import close, equations, iterates, solved
from tests.methods.test_splitting import nearest_point

M, Q = np.array([[1.0, 2.0], [-2.0, 0.5]]), np.array([-3.0, 1.0])
START = np.array([0.9, -0.7])
F = lambda x: M @ x + Q + x**3
P = lambda x: np.clip(x, -1, 1)
BOXED = jaxvi.VI(F, sets.Box(-1, 1))


def follows(method, problem, step, count=4, start=START):
    expected = [start]
    for k in range(count):
        expected.append(step(expected[-1], k))
    close(iterates(method, problem, start, count), expected[1:], 1e-9)


def armijo(operator, x, trial, steep):
    gap, length = x - trial, 1.0
    while operator(x - length * gap) @ gap < steep * gap @ gap:
        length /= 2
    return x - length * gap, operator(x - length * gap)


def test_projected_gradient_and_extragradient_steps():
    follows(methods.ProjectedGradient(0.1), BOXED, lambda x, _: P(x - 0.1 * F(x)))
    follows(methods.Extragradient(0.1), BOXED, lambda x, _: P(x - 0.1 * F(P(x - 0.1 * F(x)))))


def test_iusem_svaiter_steps():
    def step(x, _):
        y, u = armijo(F, x, P(x - F(x)), 0.1)
        return P(x - 1.5 * (u @ (x - y)) / (u @ u) * u)

    follows(methods.IusemSvaiter(relaxation=1.5), BOXED, step)


@pytest.mark.parametrize("unit", [False, True])
def test_relaxed_projection_steps(unit):
    def step(x, k):
        size = np.linalg.norm(F(x))
        y = x - F(x) / (k + 1) ** 0.6 / (size if unit else max(1, size))
        return y - max(x @ x - 1 + 2 * x @ (y - x), 0) / (4 * x @ x) * 2 * x

    follows(
        methods.RelaxedProjection(unit=unit), jaxvi.VI(F, sets.Sublevel(lambda x: x @ x - 1)), step
    )


def test_halfspace_steps():
    operators = [lambda x: M @ x + x**3, lambda x: 3 * M.T @ x]
    system = jaxvi.System(
        [jaxvi.VI(op, sets.Box(-1, 1)) for op in operators], within=sets.Box(-1, 1)
    )

    def step(x, chosen):
        points, normals = map(np.array, zip(*(armijo(op, x, P(x - op(x)), 0.1) for op in chosen)))
        return P(nearest_point(x, normals, (normals * points).sum(1)))

    follows(methods.ParallelHalfspaces(), system, lambda x, _: step(x, operators))
    follows(methods.CyclicHalfspaces(), system, lambda x, k: step(x, [operators[k % 2]]))


def test_outer_approximation_steps():
    inner, rows = (lambda x: x - 0.1 * F(x)), np.array([[1.0, 1.0], [1.0, -2.0]])

    def step(x, k):
        z = x - inner(x) + inner(P(inner(x)))
        row = rows[k % 2]
        return x + 0.8 * (z - max(row @ z - 0.1, 0) / (row @ row) * row - x)

    within = sets.Sublevel(lambda x: rows @ x - 0.1)
    method = methods.OuterApproximation(0.1, 0.8)
    follows(method, jaxvi.FixedPoint(lambda x: jnp.clip(x, -1, 1), inner, within), step)
    follows(method, jaxvi.Inclusion(F, sets.Box(-1, 1), within), step)
    follows(method, jaxvi.Equilibrium(lambda x, y: 0 * x @ y, sets.Box(-1, 1), F, within), step)


@pytest.mark.long
def test_on_the_rotation_only_the_plain_step_fails():
    problem, start = examples.rotation().problem, np.ones(2)
    distances = np.linalg.norm(iterates(methods.ProjectedGradient(0.1), problem, start, 50), axis=1)
    assert (np.diff(distances) > 0).all()
    assert not jaxvi.solve(problem, start, methods.ProjectedGradient(0.1)).success
    solved(jaxvi.solve(problem, start, methods.Extragradient()), [0, 0])
    for method in (methods.ExplicitProjection(), methods.DirectSplitting()):
        close(jaxvi.solve(problem, start, method).x, [0, 0], 5e-2)


def cubic_system(count, n=5):
    roots = np.random.default_rng(0).uniform(size=(count, n, n))
    operator = Partial(lambda root, x: root.T @ (root @ x) + x**3, roots)
    return jaxvi.System(jaxvi.Stacked(jaxvi.VI(operator, sets.Box(-1, 9))))


@pytest.mark.parametrize("method", [methods.ParallelHalfspaces(), methods.CyclicHalfspaces()])
def test_the_distance_to_a_solution_never_grows(method):
    distances = np.linalg.norm(
        iterates(method, cubic_system(10), np.arange(-5.0, 20, 5), 600), axis=1
    )
    assert (np.diff(distances) <= 1e-12).all() and distances[-1] < 1e-3
    short, long = (
        equations(lambda s: jaxvi.solve(s, np.ones(5), method), cubic_system(m)) for m in (10, 1000)
    )
    assert long <= 1.05 * short


@pytest.mark.long
def test_the_default_solves_a_system_and_refuses_one_with_no_solution():
    solved(jaxvi.solve(cubic_system(10), np.ones(5)), np.zeros(5), 1e-6)
    apart = jaxvi.System([jaxvi.VI(lambda x: x - 1), jaxvi.Inclusion(lambda x: x - 3, jaxvi.l1())])
    assert not jaxvi.solve(apart, 0.0, max_steps=500).success


@pytest.mark.long
@pytest.mark.parametrize("method", [methods.OuterApproximation(), None])
@pytest.mark.parametrize(
    "within",
    [
        lambda a: sets.Sublevel(lambda x: jnp.stack([a - x[0], x @ x - 3.5])),
        lambda a: sets.Intersection(sets.Halfspace([-1, 0], -a), sets.Ball(3.5**0.5)),
    ],
)
def test_within_selects_from_a_segment_of_solutions(within, method):
    def run(a):
        problem = jaxvi.Inclusion(lambda x: jnp.full(2, x.sum() - 2), sets.NonNegative(), within(a))
        return jaxvi.solve(problem, np.zeros(2), method, max_steps=5000)

    batch = jax.lax.map(run, jnp.array([1.5, 1.85]))
    x = np.asarray(batch.x[1])
    assert batch.success.tolist() == [True, True] and abs(x.sum() - 2) < 1e-6
    assert x[0] > 1.85 - 1e-6 and x @ x < 3.5 + 1e-6


def test_no_solution_lies_within():
    problem = jaxvi.Inclusion(lambda x: x - 1, sets.NonNegative(), sets.Box(2, 3))
    assert not jaxvi.solve(problem, 0.0, max_steps=2000).success


def test_cournot_as_a_bifunction():
    costs = np.array([1.0, 2.0, 9.0])
    bifunction = lambda x, y: (costs + x.sum() - x + y - 10) @ y - (costs + x.sum() - 10) @ x
    problem = jaxvi.Equilibrium(bifunction, sets.NonNegative())
    solved(
        jaxvi.solve(problem, np.zeros(3), methods.OuterApproximation()), [10 / 3, 7 / 3, 0], 1e-6
    )


@pytest.mark.long
def test_a_kinked_bifunction():
    problem = jaxvi.Equilibrium(
        lambda x, y: jnp.abs(y).sum() - jnp.abs(x).sum(),
        sets.Box(-5, 5),
        lambda x: x - jnp.array([3, 0.2]),
    )
    for method in (None, methods.OuterApproximation()):
        solved(jaxvi.solve(problem, np.ones(2), method, max_steps=5000), [2, 0], 1e-5)


def test_summable_errors_do_not_stop_convergence():
    method = methods.OuterApproximation(0.1)

    def step(state, k):
        noisy = jaxvi.Inclusion(lambda x: M @ x + Q + jnp.cos(k) / (k + 1) ** 2, sets.Reals())
        return method.step(noisy, state), None

    start = method.init(jaxvi.Inclusion(F, sets.Reals()), START)
    close(jax.lax.scan(step, start, jnp.arange(3000.0))[0].x, np.linalg.solve(M, -Q), 1e-6)


def test_a_lasso_meets_its_optimality_conditions():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(20, 40)), rng.normal(size=20)
    x = np.asarray(
        solved(
            jaxvi.solve(jaxvi.Inclusion(lambda x: A.T @ (A @ x - b), jaxvi.l1(1.5)), np.zeros(40))
        ).x
    )
    pull = A.T @ (b - A @ x)
    close(pull[x != 0], 1.5 * np.sign(x[x != 0]), 1e-8)
    assert 0 < (x != 0).sum() <= 20 and np.abs(pull).max() <= 1.5 + 1e-8
