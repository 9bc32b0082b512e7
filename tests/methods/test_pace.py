"""A user's method tells the outer loop what ours do, by `pace` and `report`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi import Status, methods, sets
from tests.helpers import close, solved


class Roots(methods.Method):
    """Newton's method, whose state has no `x`."""

    def start(self, form, x):
        return {"point": x, "estimate": jnp.inf}

    def advance(self, form, state):
        move = form.solver(state["point"])(form.operator(state["point"]))
        return {"point": state["point"] - move, "estimate": jnp.abs(move / state["point"]).max()}

    def report(self, form, state):
        return methods.Report(state["point"])

    def pace(self, form):
        return super().pace(form)._replace(steps=60, gap=60, checks_start=False)


def with_pace(**fields):
    class Changed(Roots):
        def pace(self, form):
            return super().pace(form)._replace(**fields)

    return Changed()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_in_mixed_units_with_its_slopes(dtype):
    roots = dtype(10 ** np.random.default_rng(0).uniform(-3, 3, 300))
    cubes = np.r_[-np.nan, roots**3].astype(dtype)

    def root(cube):
        found = jaxvi.solve(jaxvi.VI(lambda x: x**3 - cube), dtype(1e3), Roots())
        return found.x, found

    slopes, found = jax.jit(jax.vmap(jax.grad(root, has_aux=True)))(cubes)
    assert found.success.tolist() == [False] + [True] * 300 and found.steps.max() <= 60
    close([found.x[1:] / roots, 3 * slopes[1:] * roots**2], np.ones((2, 300)), 1e-4)


def test_it_is_checked_when_it_asks_and_hands_over_when_its_steps_run_out():
    problem, checks = jaxvi.VI(lambda x: x**3 - 8.0), []
    found = jaxvi.solve(problem, 100.0, Roots(), callback=lambda step, *_: checks.append(step))
    assert checks == [solved(found, 2.0).steps]
    found = jaxvi.solve(problem, 100.0, with_pace(steps=3))
    assert found.status == Status.MAX_STEPS and found.steps == 3
    solved(jaxvi.solve(problem, 100.0, methods.Chain(with_pace(steps=3), methods.Newton())), 2.0)


def test_the_multipliers_of_a_report_are_the_ones_that_are_judged():
    def claiming(multipliers):
        class Claim(Roots):
            def report(self, form, state):
                return methods.Report(jnp.ones(2), jnp.array(multipliers))

        rows = sets.Polyhedron(np.array([[1.0, 1.0], [1.0, -1.0]]), np.array([2.0, 5.0]))
        return jaxvi.solve(jaxvi.VI(lambda x: x - 3, rows), np.zeros(2), Claim(), tol=1e-9)

    assert claiming([2.0, 0.0]).success and not claiming([1.0, 0.0]).success
    with pytest.raises(ValueError, match="each of the 2 rows"):
        claiming([2.0])


class Bare(Roots):
    def report(self, form, state):
        return state["point"]


class Unsure(Roots):
    def start(self, form, x):
        return {"point": x}

    def advance(self, form, state):
        return state


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Bare(), "`report` must return"),
        (Unsure(), "a state with an `estimate`"),
        (with_pace(gap=0), "`gap` >= 1"),
        (with_pace(steps=np.ones(2)), "Python numbers"),
    ],
)
def test_a_mistake_is_named(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxvi.solve(jaxvi.VI(lambda x: x - 1), 0.0, method)


def test_few_hooks_are_private():
    hooks = [name for name in vars(methods.Method) if name[0] == "_" and name[1] != "_"]
    assert len(hooks) <= 6, hooks
