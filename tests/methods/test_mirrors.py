"""Entropies, treeplexes, and steps in them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxvi
from benchmarks.learning import logit_equilibrium, logit_misfit, matrix_game
from jaxvi import examples, methods, sets
from tests.helpers import central_difference, close, iterates, long, solved


def random_tree(rng, decisions):
    """With its decisions in any order, and the matrix and right side of its equalities."""
    actions, order = rng.integers(1, 4, decisions), rng.permutation(decisions)
    owners, parents = np.repeat(range(decisions), actions), np.full(decisions, -1)
    for place, decision in enumerate(order[1:], 1):
        parents[decision] = rng.choice([-1, *np.flatnonzero(np.isin(owners, order[:place]))])
    rows = (owners == np.arange(decisions)[:, None]) * 1.0
    return (
        sets.Treeplex(parents, actions),
        rows - (np.arange(len(owners)) == parents[:, None]),
        parents < 0,
    )


@pytest.mark.parametrize("seed", [0, 1, long(2), long(3)])
def test_the_projection_on_a_treeplex_is_exact(seed):
    rng = np.random.default_rng(seed)
    tree, rows, sides = random_tree(rng, 12)
    targets = rng.normal(size=(30, rows.shape[1])) * np.geomspace(0.01, 100, 30)[:, None]
    targets[::3] = targets[::3].round()  # ties
    for target, x in zip(targets, np.asarray(jax.vmap(tree.project)(targets))):
        close(rows @ x, sides * 1.0, 1e-14)
        best = scipy.optimize.linprog(x - target, A_eq=rows, b_eq=sides).fun
        assert x.min() >= 0 and (x - target) @ x <= best + 1e-9  # no point of the set is nearer


@pytest.mark.parametrize(
    ("parents", "actions", "message"),
    [
        ([-1, 2], [2, 2], "cycle"),
        ([-1, 4], [2, 2], "below 4"),
        ([-1], [2, 2], "one parent"),
        ([-1, 0], [2, 0], "at least one action"),
        ([-1.0], [2], "whole numbers"),
    ],
)
def test_a_treeplex_that_is_none(parents, actions, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sets.Treeplex(parents, actions)


@pytest.mark.long
@pytest.mark.parametrize(
    ("build", "value"),
    [(examples.kuhn_poker, -1 / 18), long(examples.leduc_poker, -0.085606424078)],
)
def test_the_value_of_poker(build, value):
    game = build()
    close(game.objective(solved(jaxvi.solve(game.problem, game.start)).x), value, 1e-10)


def test_a_mirror_step_multiplies_on_simplices_and_adds_elsewhere():
    costs, x0 = (np.array([[1.0, 2.0], [0.0, -1.0]]), 3.0), (np.array([[1.0, 1], [0.5, 1.5]]), 1.0)
    problem = jaxvi.VI(lambda _: costs, sets.Product((sets.Simplex(2.0), sets.Box(0, 2))))
    shares = 2 * scipy.special.softmax(np.log(x0[0]) - 0.1 * costs[0], 1)
    close(iterates(methods.MirrorProx(0.1), problem, x0, 1), (shares, 0.7), 1e-14)


def test_a_mirror_step_on_a_treeplex_is_in_the_dilated_entropy():
    costs, x0 = np.array([0.3, 0.1, 1.0, -2.0]), np.array([0.5, 0.5, 0.25, 0.25])
    plan = lambda b: np.array([b[0], 1 - b[0], b[0] * b[1], b[0] * (1 - b[1])])
    gap = lambda p: scipy.special.rel_entr([p, 1 - p], 0.5).sum()
    cost = lambda b: 0.5 * costs @ plan(b) + gap(b[0]) + b[0] * gap(b[1])
    best = scipy.optimize.minimize(cost, [0.5, 0.5], bounds=[(0.01, 0.99)] * 2, tol=1e-14).x
    problem = jaxvi.VI(lambda _: costs, sets.Treeplex([-1, 0], [2, 2]))
    close(iterates(methods.MirrorProx(0.5), problem, x0, 1), plan(best), 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", long("float32")])
def test_restarted_mirror_steps_in_any_units_and_from_a_corner(dtype):
    payoffs, corner = (
        np.random.default_rng(0).normal(size=(6, 6)).astype(dtype),
        np.eye(6, dtype=dtype)[0],
    )
    method = methods.Restarted(methods.MirrorProx())
    run = lambda scale: jaxvi.solve(matrix_game(scale * payoffs), (corner, corner), method)
    for x, y in zip(*solved(jax.vmap(run)(np.array([1e-5, 1, 1e5], dtype))).x):
        assert (x @ payoffs).max() - (payoffs @ y).min() < (1e-7 if dtype == "float64" else 1e-3)


@pytest.mark.parametrize("dtype", [long("float64"), long("float32")])
def test_logit_equilibria_down_to_low_temperatures(dtype):
    payoffs = np.random.default_rng(0).normal(size=(64, 10, 10)).astype(dtype)
    batch = jax.jit(jax.vmap(logit_equilibrium, (0, None)))
    for temperature in np.array([1, 0.1, 0.01, 0.001], dtype):
        found = solved(batch(payoffs, temperature))
        assert logit_misfit(payoffs, temperature, *found.x) < (1e-7 if dtype == "float64" else 1e-3)


@pytest.mark.long
def test_a_cold_softmax_and_its_slopes():
    def shares(scores):
        problem = jaxvi.VI(jaxvi.Sum(lambda _: -scores, jaxvi.entropy(0.001)), sets.Simplex())
        return jaxvi.solve(problem, np.ones(3)).x

    scores = np.array([1.0, 1.001, -5.0])
    x, slopes = jax.jvp(shares, (scores,), (np.eye(3)[0],))
    close(x, expected := scipy.special.softmax(1000 * scores))
    close(slopes, 1000 * expected[0] * (np.eye(3)[0] - expected), 1e-5)


@pytest.mark.long
def test_the_slopes_of_logit_equilibria():
    payoffs, way = np.random.default_rng(1).normal(size=(2, 8, 10, 10))
    run = jax.vmap(lambda A, temperature: logit_equilibrium(A, temperature).x, (0, None))
    for temperature in (1.0, 0.001):
        shares = lambda A, temperature=temperature: run(A, temperature)
        expected = central_difference(shares, payoffs, way, 1e-6)
        close(jax.jvp(shares, (payoffs,), (way,))[1], expected, 1e-4 * np.abs(expected).max())


@pytest.mark.long
@pytest.mark.parametrize("method", [None, long(methods.ForwardBackwardForward())])
def test_the_entropy_as_a_resolvent(method):
    targets = np.array([-30.0, 0.0, 2.0, 500.0])
    run = lambda w: jaxvi.solve(
        jaxvi.Inclusion(lambda x: x - targets, jaxvi.entropy(w)), 0 * targets, method
    )
    exact = lambda w: w * scipy.special.wrightomega(targets / w - 1 - np.log(w))
    solved(run(0.5), exact(0.5), 1e-6)
    close(jax.jacfwd(lambda w: run(w).x)(0.5), central_difference(exact, 0.5, 1.0), 1e-6)


@pytest.mark.long
def test_a_sinkhorn_layer():
    scores = np.random.default_rng(0).random((3, 3))
    sums = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    plans = sets.Polyhedron(A=sums, b=np.ones(6), lower=0.0)
    problem = jaxvi.VI(jaxvi.Sum(lambda _: -scores, jaxvi.entropy(0.1)), plans)
    plan = np.exp(scores / 0.1)
    for _ in range(5000):
        plan = (plan / plan.sum(1, keepdims=True)).T
    solved(jaxvi.solve(problem, jnp.ones((3, 3))), plan)
