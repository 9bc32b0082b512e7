"""The promises of `solve`, on the faults that users of such libraries meet."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxvi
from jaxvi import Status, examples, methods, sets
from tests.helpers import close, compilations, finish, rotate, solved, start_script


def test_an_mcp_shows_its_shape():
    solved(jaxvi.solve(jaxvi.mcp(lambda x: 3 * x - 6, [0], [np.inf])), [2.0])


def test_the_operator_is_never_fatal_outside_the_bounds():
    problem = jaxvi.VI(lambda x: jnp.log(x) + 5, sets.NonNegative())
    for start in (1.0, 0.0, -3.0):
        solved(jaxvi.solve(problem, start), np.exp(-5), 1e-9)


def test_infinite_and_absent_rows():
    pull = lambda x: x - 2
    solution = solved(jaxvi.solve(jaxvi.VI(pull, sets.Polyhedron(np.eye(2), [1, np.inf]))), [1, 2])
    close(solution.multipliers.inequality, [1, 0])
    nothing = np.zeros((0, 2)), np.zeros(0)
    solved(jaxvi.solve(jaxvi.VI(pull, sets.Polyhedron(*nothing, *nothing))), [2, 2])


@pytest.mark.core
def test_crossed_bounds_are_an_error_or_a_status():
    run = lambda upper: jaxvi.solve(jaxvi.VI(lambda x: x, sets.Box(1.0, upper)), 0.0)
    with pytest.raises(ValueError, match=r"lower=1\.0 and upper=0\.0"):
        run(0.0)
    assert jax.vmap(run)(jnp.array([0.0, 2.0])).status.tolist() == [Status.INVALID, Status.SOLVED]


@pytest.mark.long_but_for("empty0")
@pytest.mark.parametrize(
    "empty",
    [
        sets.Polyhedron([[1.0], [-1.0]], [0.0, -1.0]),
        sets.Intersection(sets.Ball(), sets.Box(2.0, 3.0)),
        sets.Intersection(sets.NonNegative(), sets.Box(None, -1.0)),
    ],
)
def test_an_empty_set_is_infeasible(empty):
    assert jaxvi.solve(jaxvi.VI(lambda x: x, empty), np.zeros(1)).status == Status.INFEASIBLE


@pytest.mark.core
def test_a_failure_stays_with_its_instance():
    run = lambda a: jaxvi.solve(jaxvi.VI(lambda x: a * x - 1, sets.NonNegative()), 0.0)
    batch = jax.vmap(run)(jnp.array([1.0, 0.0, 2.0, np.nan]))
    assert batch.success.tolist() == [True, False, True, False]
    assert batch.status[3] == Status.NONFINITE and np.isfinite(batch.x).all()
    close(batch.x[::2], [1, 0.5])
    assert "2 SOLVED" in repr(batch) and "check the data" in repr(batch)
    table = pandas.DataFrame(batch.to_dict(multipliers=True))
    assert table.status[3] == "NONFINITE" and table.x[2] == pytest.approx(0.5)


@pytest.mark.core
def test_lists_of_integers_and_no_second_compilation():
    solved(jaxvi.solve(jaxvi.lcp([[2, 1], [1, 2]], [-5, -6])), [4 / 3, 7 / 3])
    with compilations() as seen:
        second = jaxvi.solve(jaxvi.lcp([[1, 0], [0, 2]], [-3, -1]))
    assert not seen and not jaxvi.solve(jaxvi.lcp([[0, 0], [0, 1]], [-3, -1])).success
    solved(second, [3, 0.5])


def test_float32_stays_float32():
    solution = jaxvi.solve(
        jaxvi.lcp(np.array([[2, 1], [1, 2]], "f4"), np.array([-5, -6], "f4")), history=4
    )
    solved(solution, [4 / 3, 7 / 3], 1e-5)
    assert {str(leaf.dtype) for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}


def test_a_changed_closure_is_not_served_from_the_cache():
    target = np.array([1.0])
    problem = jaxvi.VI(lambda x: x - target)
    solved(jaxvi.solve(problem, [0.0], methods.ProjectedGradient(1.0)), [1])
    target[0] = 5.0
    solved(jaxvi.solve(problem, [0.0], methods.ProjectedGradient(1.0)), [5])


def test_a_pytree_comes_back():
    feasible = sets.Product({"a": sets.Simplex(), "b": sets.Box(0, 1)})
    problem = jaxvi.VI(
        lambda p: {"a": p["a"] - jnp.array([1.0, 0.5, -1]), "b": p["b"] - 3}, feasible
    )
    solution = jaxvi.solve(problem, {"a": np.zeros((2, 3)), "b": 0})
    solved(solution, {"a": [[0.75, 0.25, 0]] * 2, "b": 1})
    assert solution.x["a"].shape == (2, 3) and solution.x["b"].shape == ()
    close(solution.multipliers, ([], [0.25] * 2, [0, 0, 1.25] * 2 + [0], [0] * 6 + [2]))


@pytest.mark.long
def test_kinks_written_with_maximum_and_with_a_norm():
    def cb2(x):
        return jnp.maximum(
            jnp.maximum(x[0] ** 2 + x[1] ** 4, ((2 - x) ** 2).sum()), 2 * jnp.exp(x[1] - x[0])
        )

    close(
        cb2(solved(jaxvi.solve(jaxvi.VI(jaxvi.Subdifferential(cb2)), [1, -0.1])).x), 1.95222449387
    )
    t = np.array([3.0, 4.0])
    shrink = jaxvi.Subdifferential(lambda x: jnp.linalg.norm(x) + (x - t) @ (x - t) / 2)
    solved(jaxvi.solve(jaxvi.VI(shrink), [0, 0]), [2.4, 3.2], 1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    "example", [examples.kojima_shindo(), examples.fukushima(), examples.cb2()]
)
def test_the_default_tolerance_follows_the_scale(example):
    def run(factor):
        operator = lambda x: factor * example.problem.operator(x)
        declared = isinstance(example.problem.operator, jaxvi.Subdifferential)
        problem = jaxvi.VI(
            jaxvi.PointToSet(operator) if declared else operator, example.problem.feasible
        )
        return jaxvi.solve(problem, example.start)

    assert example.error(solved(jax.lax.map(run, jnp.array([1e-6, 1.0, 1e6]))).x).max() < 1e-6


def test_rounding_and_small_sets_do_not_pass_for_solved():
    push = lambda x: -jnp.ones_like(x)
    assert not jaxvi.solve(jaxvi.VI(push, sets.NonNegative()), np.float32(4e7)).success
    ray = sets.Projection(lambda x: jnp.maximum(x, 0))
    assert not jaxvi.solve(
        jaxvi.VI(push, ray), np.float32(4e7), methods.Extragradient(), tol=1e-3, max_steps=3
    ).success
    solved(jaxvi.solve(jaxvi.VI(push, sets.Box(0, 1e-10)), 0.0), 1e-10, 1e-16)


def test_a_relu_network_and_a_callback():
    weights = np.random.default_rng(0).normal(size=(12, 5))
    operator = lambda x: weights.T @ jax.nn.relu(weights @ x - 1) + 0.1 * x - 1
    x = np.asarray(solved(jaxvi.solve(jaxvi.VI(operator), np.zeros(5))).x)
    close(weights.T @ np.maximum(weights @ x - 1, 0) + 0.1 * x, np.ones(5))
    outside = lambda x: jax.pure_callback(lambda v: v**3 + v - 2, x, x, vmap_method="sequential")
    solved(jaxvi.solve(jaxvi.VI(outside), np.zeros(1)), [1])


@pytest.mark.core
def test_limits_and_history():
    problem, method = jaxvi.VI(lambda x: x), methods.ProjectedGradient(0.1)
    solution = jaxvi.solve(problem, 1.0, method, tol=0, max_steps=50, history=8)
    assert solution.steps == 50 and solution.status == Status.MAX_STEPS
    steps = np.append(np.arange(0, 50, 8), np.nan)
    close(solution.history, (steps, 0.9**steps, 0.9**steps, steps), 1e-12)
    close((solution.x, solution.residual), (0.9**50, 0.9**50), 1e-12)
    loose = solved(jaxvi.solve(problem, 1.0, method, tol=1e-2, max_steps=500, history=8))
    assert loose.steps == 64  # the first check after 0.9^44 < 1e-2
    close(loose.residual, 0.9**64, 1e-12)
    assert loose.steps == jaxvi.solve(problem, 1.0, method, tol=1e-2, max_steps=500).steps


@pytest.mark.long
@pytest.mark.parametrize("method", [methods.Pivoting(), methods.Newton()])
def test_a_warm_start_saves_steps(method):
    problem = examples.hphard(20, simplex=True).problem
    cold = solved(jaxvi.solve(problem, None, method))
    moved = jaxvi.VI(
        jaxvi.Affine(problem.operator.matrix, 1.001 * problem.operator.offset), problem.feasible
    )
    assert solved(jaxvi.solve(moved, cold, method)).steps < cold.steps / 2


class Damped:
    """A user's own method, whose state claims success from the start."""

    class State(NamedTuple):
        x: jax.Array
        status: int = 0

    def init(self, problem, x0):
        return self.State(x0)

    def step(self, problem, state):
        return self.State(problem.feasible.project(state.x - 0.3 * problem.operator(state.x)))


def test_a_users_method_is_batched_differentiated_and_not_trusted():
    run = lambda t: jaxvi.solve(jaxvi.VI(lambda x: x - t**2, sets.NonNegative()), 0.0, Damped()).x
    close(jax.vmap(jax.value_and_grad(run))(jnp.array([1.0, 3.0])), ([1, 9], [2, 6]))
    assert not jaxvi.solve(
        jaxvi.VI(jaxvi.PointToSet(jnp.sign)), 0.6, Damped(), max_steps=50
    ).success


BOX = jaxvi.VI(lambda x: x, sets.Box(0, 1))


@pytest.mark.core
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxvi.solve(jaxvi.VI(lambda x: jnp.zeros(3)), np.zeros(2)), r"\(3,\).*\(2,\)"),
        (lambda: jaxvi.solve(BOX), "pass `x0`"),
        (lambda: jaxvi.solve(lambda x: x, 0.0), r"jaxvi\.VI\(F"),
        (lambda: jaxvi.solve(BOX, 0.0, methods.Newton), "call it"),
        (lambda: jaxvi.solve(BOX, 0.0, "newton"), "`method`"),
        (lambda: jaxvi.solve(BOX, 0.0, tol=-1), "`tol`"),
        (lambda: jaxvi.solve(BOX, 0.0, max_steps=1.5), "`max_steps`"),
        (lambda: jaxvi.solve(BOX, 0.0, history=-1), "`history`"),
        (lambda: jaxvi.solve(BOX, 0.0, derivative="exact"), "`derivative`"),
        (lambda: jaxvi.solve(BOX, 1j), "float32 or float64|`x0`"),
        (lambda: jaxvi.solve(jaxvi.lcp(np.eye(2), np.ones(3))), r"\(3,\).*\(2,\)"),
        (lambda: jaxvi.VI(lambda x: x, sets.NonNegative), "call it"),
        (lambda: jaxvi.VI(np.eye(2)), "`operator` must be a function"),
        (
            lambda: jaxvi.solve(examples.cb2().problem, [0, 0], methods.Newton()),
            "Ellipsoid.*RelaxedSplitting",
        ),
        (lambda: jaxvi.solve(BOX, np.zeros(10**6), methods.InteriorPoint()), "GB.*Use Newton"),
        (lambda: jaxvi.solve(BOX, np.zeros(10**6), methods.Pivoting()), "GB.*Use Newton"),
        (
            lambda: jaxvi.solve(BOX, np.zeros(10**4), methods.Ellipsoid()),
            "GB.*Use RelaxedSplitting",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_importing_starts_no_backend():
    code = """
    from jax._src import xla_bridge
    assert not xla_bridge.backends_are_initialized() and "matplotlib" not in sys.modules
    """
    assert finish(start_script(code)) == ""


@pytest.mark.filterwarnings("error")
def test_numpy_doubles_are_taken_quietly_while_x64_is_off():
    with jax.enable_x64(False):
        x = solved(jaxvi.solve(jaxvi.lcp(np.eye(2), -np.ones(2)))).x
    assert x.dtype == np.float32 and x.tolist() == [1, 1]


def test_slips_get_a_hint():
    with pytest.raises(TypeError, match="method="):
        jaxvi.solve(jaxvi.lcp(np.eye(2), np.ones(2)), methods.Newton())
    with pytest.raises(ValueError, match="vmap"):
        jaxvi.solve(jaxvi.lcp(np.ones((3, 2, 2)), np.ones((3, 2))))


def test_a_plot_of_a_run_that_gets_worse_ends_at_its_last_residual():
    problem, method = jaxvi.VI(rotate), methods.ProjectedGradient(0.1)
    found = jaxvi.solve(problem, np.ones(2), method, max_steps=400, history=8)
    recorded = found.history.residual[np.isfinite(found.history.residual)]
    assert recorded[-1] > 3 * found.residual
    close(jaxvi.plot.convergence(found).lines[0].get_ydata()[-1], recorded[-1])
