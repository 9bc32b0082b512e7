"""NumPy code, listings, and watching a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxvi
from jaxvi import Status, methods, sets
from tests.helpers import close, long, solved


@pytest.mark.parametrize("jacobian", [None, long(lambda x: np.diag(np.cosh(x)))])
def test_numpy_code_gets_newton_and_derivatives(jacobian):
    F, t = jaxvi.from_numpy(lambda x: np.sinh(x), jacobian), np.array([0.75, -1.0])
    run = lambda t: jaxvi.solve(jaxvi.mcp(lambda x: F(x) - t), np.ones(2))
    assert solved(run(t), [np.log(2), 0]).steps < 10
    close(jax.jacrev(lambda t: run(t).x)(t), np.diag([0.8, 0]))


def test_differences_are_coloured_by_the_sparsity():
    n, calls = 3000, []
    bending = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    F = lambda x: (calls.append(1), bending @ x + x**3 - 2)[1]
    x = np.asarray(
        solved(jaxvi.solve(jaxvi.mcp(jaxvi.from_numpy(F, sparsity=bending)), np.ones(n))).x
    )
    assert len(calls) < 300 and np.abs(F(x)).max() < 1e-7


def test_an_untraceable_function_is_told_of_from_numpy():
    with pytest.raises(TypeError, match="from_numpy"):
        jaxvi.solve(jaxvi.mcp(lambda x: np.sinh(np.asarray(x))), np.ones(2))


def test_a_listing_with_bounds_on_some_keys():
    budget = sets.Sublevel(lambda x: x["a"].sum() + x["b"] - 1)
    feasible = sets.Intersection(sets.Box({"a": 0.0}, {"b": 5.0}), budget)
    problem = jaxvi.VI(lambda x: {"a": x["a"] - jnp.array([3.0, -1.0]), "b": x["b"]}, feasible)
    table = jaxvi.listing(problem, solved(jaxvi.solve(problem, {"a": np.zeros(2), "b": 0.0})))
    assert table["name"].tolist() == ["x['a'][0]", "x['a'][1]", "x['b']", "inequality[0]"]
    assert table["lower"].tolist() == [0, 0, -np.inf, -np.inf] and table["upper"][2] == 5
    close((table["value"], table["marginal"]), [2, 0, -1, 0, 0, 2, 0, 1])


def shrink(x0, **options):
    return jaxvi.solve(jaxvi.VI(lambda x: x), x0, methods.ProjectedGradient(0.1), **options)


def test_a_callback_and_a_log_under_jit_and_vmap(capsys):
    seen = []
    run = lambda x0: shrink(x0, tol=1e-2, verbose=True, callback=lambda *args: seen.append(args))
    found = jax.block_until_ready(jax.jit(jax.vmap(run))(np.array([1.0, 0.02])))
    jax.effects_barrier()
    assert found.steps.tolist() == [64, 8]
    assert sorted(step for step, *_ in seen) == [0, 0, 1, 1, 8, 8, 32, 64]
    close(max(seen, key=lambda args: args[0])[1:], [0.9**64] * 2, 1e-14)
    assert len(capsys.readouterr().out.splitlines()) == len(seen)


def test_a_time_limit_returns_the_best_point_so_far():
    circling, method = (
        jaxvi.VI(lambda x: jnp.stack([x[1], -x[0]]), sets.Ball()),
        methods.ProjectedGradient(0.1),
    )
    run = jax.jit(
        lambda limit: jaxvi.solve(circling, jnp.ones(2), method, max_steps=10**9, time_limit=limit)
    )
    found = run(0.05)
    assert (
        found.status == Status.TIME_LIMIT
        and "time ran out" in str(found)
        and jnp.isfinite(found.x).all()
    )
    assert run(0.0).steps == 0 and shrink(1.0, tol=1e-2, time_limit=1e6).success
