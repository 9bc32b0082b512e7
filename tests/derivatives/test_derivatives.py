import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxvi
from jaxvi import methods, sets
from tests.helpers import central_difference, close, long, monotone_matrix, solved


def cubic_root(t, **options):
    return jaxvi.solve(jaxvi.VI(lambda x: x**3 + x - t), 0.0, **options).x


@pytest.mark.long
@pytest.mark.core
def test_second_derivatives_in_all_four_orders():
    modes = jax.jacfwd, jax.jacrev
    close(
        [jax.jit(a(b(cubic_root)))(2.0) for a, b in itertools.product(modes, modes)], [-3 / 32] * 4
    )


@pytest.mark.long
def test_the_jacobian_is_not_transposed():
    M = np.array([[1e-3, 1], [-1, 1e-3]])
    run = lambda t: jaxvi.solve(jaxvi.VI(lambda x: M @ x - t), np.zeros(2)).x
    close(
        jax.jit(lambda t: (jax.jacfwd(run)(t), jax.jacrev(run)(t)))(np.ones(2)),
        [np.linalg.inv(M)] * 2,
    )


def ramp(t, a=1.0, **options):
    return jaxvi.solve(jaxvi.VI(lambda x: a * x - t, sets.NonNegative()), 0.0, **options)


@pytest.mark.core
def test_slopes_beside_and_at_a_kink():
    above, below, at = jax.vmap(jax.grad(lambda t: ramp(t).x))(jnp.array([5e-4, -5e-4, 0]))
    assert above == pytest.approx(1) and below == 0 and 0 <= at <= 1


@pytest.mark.core
@pytest.mark.parametrize("bad", [0.0, np.nan])
def test_a_failed_instance_passes_only_a_zero_cotangent(bad):
    def loss(t, masked):
        batch = jax.vmap(lambda a: ramp(t, a))(jnp.array([1.0, bad, 2.0]))
        return jnp.where(batch.success | ~masked, batch.x + batch.multipliers.lower, 0).sum()

    for gradient in (jax.jit(jax.grad(loss)), jax.jit(jax.jacfwd(loss))):
        assert gradient(1.0, np.True_) == pytest.approx(1.5) and np.isnan(gradient(1.0, np.False_))


def test_bounds_and_their_multipliers():
    def run(t, u):
        solution = jaxvi.solve(jaxvi.VI(lambda x: x - t, sets.Box(0, u)), 0.0)
        return (solution.x, solution.multipliers.upper), solution.multipliers.upper

    close(jax.jacrev(run, (0, 1), has_aux=True)(2.0, 1.0), (((0, 1), (1, -1)), 1))


@pytest.mark.long
def test_a_row_given_twice():
    twice = sets.Polyhedron([[1, 1], [1, 1]], [1, 1])
    run = lambda t: (jaxvi.solve(jaxvi.VI(lambda x: x - t, twice), None, methods.Newton()).x,) * 2
    close(
        jax.jacrev(run, has_aux=True)(np.array([2.0, 2.0])),
        ([[0.5, -0.5], [-0.5, 0.5]], [0.5, 0.5]),
    )


def test_the_weight_of_a_lasso():
    run = lambda w: (
        jaxvi.solve(jaxvi.Inclusion(lambda x: x - jnp.array([3, 0.2]), jaxvi.l1(w)), np.zeros(2)).x
    )
    close(jax.jvp(run, (1.0,), (1.0,)), ([2, 0], [-1, 0]))


def test_a_rough_solution_has_the_exact_derivative():
    x, slope = jax.value_and_grad(
        lambda t: cubic_root(t, method=methods.RelaxedSplitting(0.1), tol=0.05)
    )(2.0)
    assert abs(x - 1) > 1e-5 and slope == pytest.approx(0.25, abs=1e-8)


RNG = np.random.default_rng(1)
M, G = monotone_matrix(RNG, 4, 0.5), RNG.normal(size=(3, 4))


def operator(t, x):
    return (
        M @ x.ravel() + t[4] * x.ravel() ** 3 - 4 * t[:4] * jnp.array([1, -0.5, 2, 1.5])
    ).reshape(x.shape)


def on(feasible):
    return lambda t: jaxvi.VI(Partial(operator, t), feasible(t))


PROBLEMS = {
    "box": on(lambda t: sets.Box(-t[5], jnp.where(jnp.arange(4) % 3 == 0, jnp.inf, t[6]))),
    "simplex": on(lambda t: sets.Simplex(3 * t[5])),
    "ball": on(lambda t: sets.Ball(t[5], 0.1 * t[6])),
    "l1 ball": on(lambda t: sets.L1Ball(2 * t[5])),
    "halfspace": on(lambda t: sets.Halfspace(t[:4], t[5])),
    "cone": on(lambda t: sets.SecondOrderCone()),
    "psd": on(lambda t: sets.PSDCone()),
    "polyhedron": on(lambda t: sets.Polyhedron(G[:2] * t[5], t[:2], G[2:], t[6:], lower=-2)),
    "sublevel": on(lambda t: sets.Sublevel(lambda x: jnp.stack([x @ x - t[5], x[2] - t[6] / 2]))),
    "projection": on(lambda t: sets.Projection(lambda x: jnp.minimum(x, t[5]))),
    "intersection": on(lambda t: sets.Intersection(sets.L1Ball(2 * t[5]), sets.Box(0, t[6]))),
    "inclusion": lambda t: jaxvi.Inclusion(Partial(operator, t), jaxvi.l1(2 * t[5])),
    "equilibrium": lambda t: jaxvi.Equilibrium(
        lambda x, y: t[5] * (y @ y - x @ x), sets.NonNegative(), Partial(operator, t)
    ),
    "fixed point": lambda t: jaxvi.FixedPoint(jnp.tanh, lambda x: x - 0.1 * operator(t, x)),
    "system": lambda t: jaxvi.System(
        [
            jaxvi.VI(lambda x: operator(t, x) * (jnp.arange(4) < 2)),
            jaxvi.VI(lambda x: operator(t, x) * (jnp.arange(4) > 0)),
        ]
    ),
}


QUICK = "box", "cone", "polyhedron", "intersection", "inclusion"


@pytest.mark.long_but_for("box")
@pytest.mark.parametrize("name", [name if name in QUICK else long(name) for name in PROBLEMS])
def test_against_finite_differences(name):
    def run(t):
        method = None if name == "system" else methods.Newton()
        solution = jaxvi.solve(
            PROBLEMS[name](t), np.zeros((2, 2) if name == "psd" else 4), method, tol=1e-12
        )
        return (solution.x, solution.multipliers), solution

    both = jax.jit(jax.jacrev(run, has_aux=True))
    for t, direction in np.random.default_rng(0).uniform(0.7, 1.3, (3, 2, 7)):
        jacobian, solution = both(t)
        solved(solution)
        outputs = lambda t: ((s := both(t)[1]).x, s.multipliers)
        close(
            jax.tree.map(lambda J, d=direction: J @ d, jacobian),
            central_difference(outputs, t, direction),
            1e-6,
        )


@pytest.mark.long
def test_cones_at_the_apex_and_at_repeated_eigenvalues():
    def slope(cone, t):
        return jax.jacrev(
            lambda t: jaxvi.solve(jaxvi.VI(lambda x: x - t, cone), 0 * t, methods.Newton()).x
        )(t)

    assert np.isfinite(slope(sets.SecondOrderCone(), np.zeros(3))).all()
    jacobian = slope(sets.PSDCone(), np.diag([2.0, 2.0, -1.0]))
    close((jacobian[0, 1, 0, 1], jacobian[0, 2, 0, 2], jacobian[2, 2, 2, 2]), (0.5, 1 / 3, 0))


@pytest.mark.long
@pytest.mark.core
def test_transformations_in_any_order():
    t = np.array([[2.0, 10.0], [0.0, 30.0]])
    total = lambda t: jax.lax.scan(
        lambda c, row: (c + jax.vmap(cubic_root)(row).sum(), None), 0.0, t
    )[0]
    nested = lambda t: jax.vmap(jax.vmap(jax.jit(cubic_root)))(t).sum()
    slopes = [
        jax.vmap(jax.vmap(jax.grad(cubic_root)))(t),
        jax.grad(nested)(t),
        jax.jit(jax.grad(total))(t),
    ]
    close(slopes, [[1 / 4, 1 / 13, 1, 1 / 28]] * 3)


@pytest.mark.long
def test_two_layers_on_a_large_batch_finish():
    M = monotone_matrix(np.random.default_rng(0), 16)
    layer = jax.vmap(lambda q: jaxvi.solve(jaxvi.VI(lambda x: M @ x + q), 0 * q).x)
    q = np.random.default_rng(0).normal(size=(4096, 16))
    gradient = jax.jit(jax.grad(lambda q: layer(q).sum() + layer(2 * q).sum()))
    assert "callback" not in jax.export.export(gradient, platforms=["cuda"])(q).mlir_module()
    close(gradient(q), np.tile(-3 * np.linalg.inv(M).sum(0), (4096, 1)))


def test_smoothing_keeps_x_and_lets_a_gradient_through():
    t, mu = jnp.array([-1.0, 0.0, 2.0]), 0.1
    x, slope = jax.vmap(jax.value_and_grad(lambda t: ramp(t, smoothing=mu).x))(t)
    close((x, slope), ([0, 0, 2], (1 + t / np.sqrt(t**2 + 4 * mu)) / 2))  # x (x - t) = mu
    row = lambda t: (
        jaxvi.solve(
            jaxvi.VI(lambda x: x - t, sets.Halfspace(-1, 0)), 0.0, methods.Newton(), smoothing=mu
        ).x
    )
    close(jax.grad(row)(-1.0), slope[0])
    with pytest.raises(ValueError, match="smoothing"):
        jaxvi.solve(jaxvi.VI(lambda x: x, sets.L1Ball()), 0.0, smoothing=mu)


@pytest.mark.core
def test_unrolling_differentiates_the_steps_whatever_the_status():
    def run(x0, a):
        method = methods.ProjectedGradient(a)
        return jaxvi.solve(
            jaxvi.VI(lambda x: x), x0, method, tol=0, max_steps=10, derivative="unroll"
        ).x

    close(jax.value_and_grad(run, (0, 1))(2.0, 0.1), (2 * 0.9**10, (0.9**10, -20 * 0.9**9)))


@pytest.mark.long
def test_unrolling_through_an_inner_loop():
    def run(t):
        problem = jaxvi.VI(
            lambda x: x - t[:2], sets.Sublevel(lambda x: jnp.maximum(x @ x - 1, x[0] - 0.5))
        )
        method = methods.RelaxedSplitting(t[2], theta=0.01, restart=False)
        return jaxvi.solve(
            problem, np.array([3.0, 2.0]), method, tol=0, max_steps=8, derivative="unroll"
        ).x[1]

    both, t = jax.jit(jax.value_and_grad(run)), np.array([2.0, 1.0, 0.3])
    close(both(t)[1], [central_difference(lambda t: both(t)[0], t, d) for d in np.eye(3)], 1e-6)


@pytest.mark.long
def test_the_default_can_be_unrolled():
    close(jax.grad(lambda t: cubic_root(t, derivative="unroll", max_steps=30))(2.0), 0.25, 1e-6)


def test_kinks_out_of_sight_have_no_implicit_derivative():
    for operator in (
        lambda t: jaxvi.PointToSet(lambda x: jnp.sign(x - t)),
        lambda t: jaxvi.Subdifferential(lambda x: jnp.sort(x - t)[-1]),
    ):
        first = lambda t, operator=operator: jaxvi.solve(jaxvi.VI(operator(t)), np.zeros(4)).x[0]
        with pytest.raises(TypeError, match=r"unroll.*vector constraint.*Inclusion"):
            jax.make_jaxpr(jax.grad(first))(1.0)
