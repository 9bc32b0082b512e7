"""A user's method and a user's set, as docs/extending.md writes them, on every form."""

import dataclasses
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi import methods, sets
from tests.helpers import ROOT, close, compilations, long, rotate, solved

MANUAL = dict(jax=jax, jnp=jnp, methods=methods, sets=sets, NamedTuple=NamedTuple, __name__="user")
CLASSES = re.findall(r"^class .*\n(?:(?: .*)?\n)*", (ROOT / "docs/extending.md").read_text(), re.M)
exec("".join(CLASSES), MANUAL)
Optimistic, Cube, Budget, HeavyBall = map(MANUAL.get, ("Optimistic", "Cube", "Budget", "HeavyBall"))

T = np.array([2.0, -0.5])
pull = lambda x: x - T
#: For a set C: a problem that the point of C nearest to T solves, and a start.
FORMS = {
    "VI": lambda C: (jaxvi.VI(pull, C), 0 * T),
    "pytree": lambda C: (
        jaxvi.VI(lambda p: {"a": pull(p["a"])}, sets.Product({"a": C})),
        {"a": 0 * T},
    ),
    "minimax": lambda C: (
        jaxvi.minimax(lambda x, y: pull(x) @ pull(x) - pull(y) @ pull(y), C, C),
        (0 * T, 0 * T),
    ),
    "Inclusion": lambda C: (jaxvi.Inclusion(pull, C), 0 * T),
    "QVI": lambda C: (jaxvi.QVI(pull, lambda x: C), 0 * T),
    "FixedPoint": lambda C: (jaxvi.FixedPoint(lambda x: C.project((x + T) / 2)), 0 * T),
    "Equilibrium": lambda C: (jaxvi.Equilibrium(lambda x, y: pull(x) @ (y - x), C), 0 * T),
}
SETS = {"projection": (Cube(1.0), [1, -0.5]), "rows": (Budget(1.5), [1.5, 0])}


@pytest.mark.parametrize("kind", ["projection", long("rows")])
@pytest.mark.parametrize("form", FORMS)
def test_the_manuals_method_and_set(form, kind):
    feasible, expected = SETS[kind]
    found = solved(jaxvi.solve(*FORMS[form](feasible), Optimistic(0.2)))
    close(found.x, expected * (1 + (form == "minimax")))


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (jaxvi.Inclusion(pull, jaxvi.l1()), [1, 0]),
        long(jaxvi.QVI(pull, lambda x: sets.Box(None, 0.5 + x[::-1] / 2)), [0.25, -0.5]),
        (jaxvi.VI(pull, Budget(1.5)), [1.5, 0]),
    ],
)
def test_a_resolvent_a_moving_set_and_rows(problem, expected):
    solved(jaxvi.solve(problem, 0 * T, Optimistic(0.2)), expected)
    with compilations() as seen:
        solved(jaxvi.solve(problem, 1 + T, Optimistic(0.3)), expected)
    assert not seen


@pytest.mark.parametrize(
    "problem", [jaxvi.System([jaxvi.VI(pull)]), jaxvi.FixedPoint(jnp.cos, within=Cube(1.0))]
)
def test_needs_that_it_does_not_meet_are_named(problem):
    for method in (Optimistic(0.2), methods.Chain(Optimistic(0.2), methods.ParallelHalfspaces())):
        with pytest.raises(TypeError, match=r"Optimistic cannot take.*(System|within)"):
            jaxvi.solve(problem, T, method)


@pytest.mark.long
@pytest.mark.core
def test_fields_are_swept_and_differentiated():
    def run(case, **options):
        problem = jaxvi.VI(pull, Cube(case["radius"]))
        return jaxvi.solve(problem, 0 * T, Optimistic(case["step"]), **options)

    found = solved(jaxvi.sweep(run, {"radius": np.array([0.25, 1]), "step": np.array([0.1, 0.3])}))
    close(found.x, [0.25, -0.25, 1, -0.5])
    case = {"radius": 1.0, "step": 0.1}
    close(jax.grad(lambda case: run(case).x[0])(case), {"radius": 1, "step": 0})
    # Two steps give (2a - 2a^2) T, in the interior.
    two = lambda case: run(case, tol=0, max_steps=2, derivative="unroll").x[0]
    close(jax.value_and_grad(two)(case), [0.36, 0, 3.2])


@pytest.mark.long
@pytest.mark.parametrize(("method", "damping"), [(Optimistic(0.1), 0.002), long(HeavyBall(), 0.5)])
def test_inside_restarted_and_chain(method, damping):
    problem = jaxvi.VI(lambda x: rotate(x - T) + damping * (x - T), sets.Box(-3, 3))
    restarted = solved(jaxvi.solve(problem, 0 * T, methods.Restarted(method)), T, 1e-6)
    assert restarted.steps < jaxvi.solve(problem, 0 * T, method, max_steps=5000).steps
    chain = methods.Chain(methods.ProjectedGradient(9.0), method, methods.Newton())
    solved(jaxvi.solve(problem, 0 * T, chain), T)


def test_a_chain_runs_each_on_what_is_left():
    def run(slope, **options):
        chain = methods.Chain(Optimistic(0.2), methods.Chain(methods.Newton()))
        return jaxvi.solve(jaxvi.VI(lambda x: slope * pull(x)), 0 * T, chain, **options)

    slopes = np.array([1.0, 100.0])
    whole, first = (jax.vmap(lambda s, f=f: run(s, fallback=f))(slopes) for f in (True, False))
    solved(whole, [T, T])
    assert list(first.success) == [True, False] and first.steps[0] == whole.steps[0]


PROBLEMS = {
    "Pivoting, Newton": jaxvi.lcp(np.eye(2), -T),
    "Newton, Rescue": jaxvi.mcp(lambda x: x**3 + pull(x)),
    "Piecewise": jaxvi.VI(jaxvi.Subdifferential(lambda x: abs(pull(x)).sum())),
    "LeastSquares, ParallelHalfspaces": jaxvi.System([jaxvi.VI(pull)]),
}


@pytest.mark.parametrize("names", [*list(PROBLEMS)[:1], *map(long, list(PROBLEMS)[1:])])
def test_the_default_chain_is_what_solve_runs(names):
    chain = methods.default(problem := PROBLEMS[names], 0 * T)
    assert ", ".join(type(method).__name__ for method in chain.methods).startswith(names)
    named, default = (solved(jaxvi.solve(problem, 0 * T, method)) for method in (chain, None))
    close((named.x, named.steps), (default.x, default.steps), 1e-12)


def test_without_fall_backs_the_program_is_small_and_honest():
    easy, hard = np.eye(3), np.ones((3, 3)) - np.eye(3)
    run = lambda f: jax.jit(lambda M: jaxvi.solve(jaxvi.lcp(M, -np.ones(3)), fallback=f))
    assert len(run(False).lower(easy).as_text()) < len(run(True).lower(easy).as_text()) / 2
    assert (first := run(False))(easy).success and not first(hard).success


def test_what_a_method_reads_is_read_again_and_counts_stay_concrete():
    now = {"step": 0.5}

    @dataclasses.dataclass(frozen=True)
    class Repeated(methods.Method):
        times: int = 2

        def start(self, form, x):
            return {"x": x}

        def advance(self, form, state):
            x = state["x"]
            for _ in range(self.times):
                x = x - now["step"] * form.operator(x)
            return {"x": x}

    for step, share in ((0.5, 0.75), (0.1, 0.19)):
        problem, method, now["step"] = jaxvi.VI(pull), Repeated(), step
        close(jaxvi.solve(problem, 0 * T, method, tol=0, max_steps=1).x, share * T)
        close(method.step(problem, method.init(problem, 0 * T)).x, share * T)
    with pytest.raises(dataclasses.FrozenInstanceError):
        Optimistic(0.1).stepsize = 1


@pytest.mark.parametrize("n", [3, 600])
def test_the_form_has_rows_bounds_and_a_jacobian_with_its_solver(n):
    class Probe(methods.Method):
        def start(self, form, x):
            assert isinstance(form, jaxvi.StandardForm) and form.size == n
            seen = form.lower, form.upper, form.inequalities(x), form.equalities(x)
            return {"x": x, "seen": (*seen, form.jacobian(x), form.solver(x, 2.0, 1.0)(x))}

        def advance(self, form, state):
            return state

    A, x = np.eye(n) + np.tri(n) / n, np.linspace(1, 2, n)
    feasible = sets.Intersection(Budget(1.0), sets.Level(lambda x: x[0]))
    *seen, d = Probe().init(jaxvi.VI(lambda x: A @ x**2, feasible), x).inner.value["seen"]
    close(seen, [0 * x, x + np.inf, x.sum() - 1, 1, 2 * A * x])
    close(4 * A @ (x * d) + d, x)


def test_a_method_cannot_claim_success_or_change_its_state():
    class Idle(methods.Method):
        grows: Any = None

        def start(self, form, x):
            return {"x": x, "status": jaxvi.Status.SOLVED.value}

        def advance(self, form, state):
            return state | (self.grows or {})

    assert not jaxvi.solve(jaxvi.VI(pull), 0 * T, Idle(), max_steps=3).success
    with pytest.raises(TypeError, match="keep the state"):
        jaxvi.solve(jaxvi.VI(pull), 0 * T, Idle({"more": 1.0}))
    with pytest.raises(TypeError, match="must define `start"):
        jaxvi.solve(jaxvi.VI(pull), 0 * T, methods.Method())


def test_all_that_a_subclass_says_of_a_set_holds():
    class Capped(sets.NonNegative):
        def project(self, x):
            return jnp.minimum(super().project(x), 1.0)

    class Cut(sets.Ball):
        def inequalities(self, x):
            return x[0] - 1

    class Crossed(sets.Set):
        def bounds(self):
            return 1.0, 0.0

    solved(jaxvi.solve(jaxvi.VI(pull, Capped()), 0 * T), [1, 0])
    solved(jaxvi.solve(jaxvi.VI(pull, Cut(5.0)), 0 * T), [1, -0.5])
    close([Capped().violation(T), Cube(1.0).violation(T), Budget(1.0).violation(T)], [1, 1, 0.5])
    with pytest.raises(ValueError, match="lower <= upper"):
        jaxvi.solve(jaxvi.VI(pull, Crossed()), T)
    with pytest.raises(TypeError, match="must define one of project"):
        jaxvi.solve(jaxvi.VI(pull, sets.Set()), T)


def test_a_method_is_a_pytree_of_its_numbers_whatever_their_names():
    class Damped(methods.Method):
        step: float
        times: int

        def start(self, form, x):
            return {"x": x}

        def advance(self, form, state):
            return {"x": state["x"] - sum([self.step * form.operator(state["x"])] * self.times)}

    run = lambda m: jaxvi.solve(jaxvi.VI(pull), 0 * T, m, tol=0, max_steps=1).x
    close(jax.jit(jax.vmap(run))(Damped(np.array([0.1, 0.2]), 3)), [0.3 * T, 0.6 * T])


def test_a_subclass_of_ours_with_its_own_step():
    class Twice(methods.ProjectedGradient):
        def step(self, problem, state):
            return super().step(problem, super().step(problem, state))

    close(jaxvi.solve(jaxvi.VI(pull), 0 * T, Twice(0.5), tol=0, max_steps=1).x, 0.75 * T)
