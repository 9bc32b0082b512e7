"""A derivative is that of one side as a whole, in any units, or else it is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from benchmarks.planted_slopes import outcomes
from jaxvi import methods, sets
from tests.helpers import central_difference, close, long

NEWTON = methods.Newton()
leaky = lambda y: jnp.maximum(y, 0) + 2 * jnp.minimum(y, 0)
pair = lambda g: jnp.stack([g, -g])

#: A problem in g with a tie at 0, and the slopes of its solution on the two sides.
TIES = {
    "bounds": (lambda g: jaxvi.mcp(lambda y: y - pair(g)), [[1, 0], [0, -1]]),
    "matrix": (lambda g: jaxvi.lcp(np.eye(2), -pair(g)), [[1, 0], [0, -1]]),
    "rows": (
        lambda g: jaxvi.VI(lambda y: y - 1, sets.Sublevel(lambda y: y[0] - pair(g))),
        [[1, 0], [-1, 0]],
    ),
    "kinks": (lambda g: jaxvi.VI(lambda y: leaky(y) - pair(g)), [[1, -0.5], [0.5, -1]]),
    "resolvent": (
        lambda g: jaxvi.Inclusion(lambda y: y - 1 - pair(g), jaxvi.l1()),
        [[1, 0], [0, -1]],
    ),
    "simplex": (
        lambda g: jaxvi.VI(lambda y: y - jnp.append(pair(g), 1), sets.Simplex()),
        [[0.5, 0, -0.5], [0, -0.5, 0.5]],
    ),
}


@pytest.mark.long_but_for("bounds")
@pytest.mark.parametrize(
    "name", ["bounds", "rows", "kinks", *map(long, ["matrix", "resolvent", "simplex"])]
)
def test_all_entries_take_the_same_side(name):
    problem, sides = TIES[name]
    found = jax.jacrev(lambda g: jaxvi.solve(problem(g), np.zeros(len(sides[0])), NEWTON).x)(0.0)
    assert min(np.abs(found - np.array(side)).max() for side in sides) < 1e-6, found


def test_the_multipliers_take_that_side_too():
    def run(g):
        found = jaxvi.solve(jaxvi.mcp(lambda y: y - pair(g)), np.zeros(2), NEWTON)
        return found.x - found.multipliers.lower

    close(jax.jacfwd(run)(0.0), [1, -1])


@pytest.mark.long
@pytest.mark.parametrize(
    ("dtype", "has_rows"),
    [("float64", True), long("float32", True), long("float64", False), ("float32", False)],
)
def test_planted_derivatives_in_any_units_and_with_ties(dtype, has_rows):
    for ties in (0.0, 0.3):
        is_solved, is_wrong = outcomes(100, dtype, has_rows, ties)
        assert is_solved.mean() > 0.95 and not is_wrong.any()


@pytest.mark.long
@pytest.mark.core
@pytest.mark.parametrize(("dtype", "ratio"), [long("float64", 1e14), ("float32", 1e6)])
def test_curvatures_far_apart(dtype, ratio):
    def first(p):
        operator = lambda x: jnp.stack([x[0] - 1 - p, ratio * x[1] - 1])
        return jaxvi.solve(jaxvi.mcp(operator), np.zeros(2, dtype)).x[0]

    close(jax.grad(first)(np.array(0.5, dtype)), 1, 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["system", long("ball"), long("sparse")])
def test_rows_of_any_size_in_the_other_forms(kind):
    n = 300 if kind == "sparse" else 2
    weights = np.geomspace(1e7 if kind == "system" else 1e14, 1, n)

    def run(t):
        coupled = lambda v: weights * (3 * v - jnp.pad(v[1:], (0, 1)))
        problem = jaxvi.VI(
            lambda x: coupled(x - t), sets.Ball(99.0) if kind == "ball" else sets.Reals()
        )
        return jaxvi.solve(jaxvi.System([problem] * 2) if kind == "system" else problem, 0 * t).x

    close(jax.jacrev(run)(np.ones(n)), np.eye(n))


@pytest.mark.long
def test_a_sinkhorn_layer_with_entries_far_below_rounding():
    sums = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    plans = sets.Polyhedron(A=sums, b=np.ones(6), lower=0.0)
    layer = lambda W: jaxvi.solve(jaxvi.VI(lambda X: 0.025 * jnp.log(X) - W, plans), 0 * W + 1 / 3)
    slopes = jax.grad(lambda W: layer(W).x[0, 0])(np.array([[1, 1.02, 0], [1, 1, 0], [0, 0, 1]]))
    close(slopes, 4.805215 * np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]]), 1e-6)


def kuhn_poker():
    """The first player's winnings, and the rows of the two players' sequences."""
    winnings, (first, second) = np.zeros((13, 13)), np.zeros((2, 7, 13))
    first[0, 0] = second[0, 0] = 1
    for card, k in enumerate((1, 5, 9)):
        first[1 + 2 * card, [0, k, k + 1]] = first[2 + 2 * card, [k, k + 2, k + 3]] = -1, 1, 1
        second[1 + 2 * card, [0, k, k + 1]] = second[2 + 2 * card, [0, k + 2, k + 3]] = -1, 1, 1
        for j in {1, 5, 9} - {k}:
            won = np.sign(k - j)
            places = [k, k + 2, k + 3, k + 1, k + 1], [j, j + 1, j + 1, j + 2, j + 3]
            winnings[places] = np.array([won, -1, 2 * won, 1, 2 * won]) / 6
    return winnings, first, second


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", long("float64")])
def test_the_value_of_a_game_with_many_equilibria(dtype):
    winnings, *rows = kuhn_poker()
    plans = [sets.Polyhedron(A=each, b=np.eye(7)[0], lower=0.0) for each in rows]

    def value(A):
        x, y = jaxvi.solve(jaxvi.minimax(lambda x, y: -x @ A @ y, *plans), (0 * A[0],) * 2).x
        return x @ A @ y, jnp.outer(x, y)

    (found, reached), slopes = jax.value_and_grad(value, has_aux=True)(winnings.astype(dtype))
    close((found, slopes), (-1 / 18, reached), 1e-4)


@pytest.mark.long
def test_a_multiple_root_has_no_slope_but_its_neighbour_has():
    run = lambda t: jaxvi.solve(jaxvi.VI(lambda x: x ** np.array([3, 1]) - t), 0 * t, NEWTON).x
    slopes = jax.jacrev(run)(np.zeros(2))
    assert np.isnan(slopes[0, 0])
    close(slopes[1], [0, 1])


@pytest.mark.long
def test_a_history_is_differentiated_by_unrolling_and_else_is_nan():
    def run(step, derivative):
        options = dict(tol=0, max_steps=20, history=8, derivative=derivative)
        found = jaxvi.solve(
            jaxvi.VI(lambda x: x - 1), 0.0, methods.ProjectedGradient(step), **options
        )
        return jnp.stack(
            [jnp.nansum(found.history.residual), found.history.x[2], found.residual, found.x]
        )

    unrolled = lambda step: run(step, "unroll")
    close(jax.jacrev(unrolled)(0.1), central_difference(unrolled, 0.1, 1.0), 1e-6)
    assert np.isnan(jax.jacrev(run)(0.1, "implicit")).all()


@pytest.mark.long
def test_a_loose_tolerance_gives_the_exact_gradient_from_one_elimination():
    rng = np.random.default_rng(0)
    root, q = rng.normal(size=(8, 8)), rng.normal(size=(5, 8))
    M, method = root @ root.T / 8 + np.eye(8), methods.ForwardReflectedBackward()
    layer = jax.vmap(lambda q: jaxvi.solve(jaxvi.lcp(M, q), None, method, tol=1e-3).x)
    x, pullback = jax.vjp(layer, q)
    for slope, is_free in zip(pullback(np.ones_like(q))[0], x > 0):
        close(slope[is_free], -np.linalg.inv(M[is_free][:, is_free]).sum(0))
