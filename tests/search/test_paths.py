"""Branches whose folds and corners are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from benchmarks.searches import bratu_at, regret
from jaxvi import VI, Status, follow, mcp, sets
from tests.helpers import close, long, project_on_cone


@pytest.mark.core
def test_the_folds_of_cubics_in_a_batch():
    run = lambda a: follow(lambda t: VI(lambda x: x**3 - a * x - t), -2.0, (-2.0, 2.0))
    a = np.array([1.0, 2.0, 0.01, -1.0])
    paths = jax.vmap(run)(a)
    assert paths.success.all() and (~np.isnan(paths.folds)).sum(1).tolist() == [2, 2, 2, 0]
    close(paths.folds[:3, :2], 2 * (a[:3, None] / 3) ** 1.5 * [1, -1], 1e-11)
    assert np.nanmax(np.abs(paths.x**3 - a[:, None] * paths.x - paths.parameter)[:, 1:]) < 1e-12


@pytest.mark.parametrize(
    ("dtype", "x_unit", "t_unit"),
    [("f8", 1, 1), long("f8", 1e-6, 1e6), long("f8", 1e6, 1), long("f4", 1, 1)],
)
def test_a_fold_on_a_corner(dtype, x_unit, t_unit):
    family = lambda t: mcp(lambda x: (x / x_unit - 1) ** 2 - t / t_unit)
    path, tol = (
        follow(family, np.zeros((), dtype), (-t_unit, 4 * t_unit)),
        1e-10 if dtype == "f8" else 1e-4,
    )
    assert path.success and path.parameter[-1] == 4 * t_unit and path.x.dtype == dtype
    close([path.folds / t_unit, path.x[-1] / x_unit], [1, 0, 3], tol)
    assert "turns back at" in str(path)


@pytest.mark.long
@pytest.mark.parametrize(("x0", "span", "start"), [(1.0, (-2, 2), 0.0), (0.0, (-1, 2), None)])
def test_a_closed_loop(x0, span, start):
    path = follow(lambda t: VI(lambda x: x * x + t * t - 1), x0, span, start=start)
    assert path.success and path.is_closed
    close(path.folds, [1, -1], 1e-9)


@pytest.mark.long
def test_rows_join_and_leave():
    limits = sets.Polyhedron(G=[[1, 1, 1], [1, 0, 0]], h=[1, 0.8], lower=0.0)
    target = lambda t: jnp.array([t, 2 - t, 0.3])
    path = follow(lambda t: VI(lambda x: x - target(t), limits), np.zeros(3), (-1, 3))
    assert path.success and not len(path.folds)
    close(path.x, jax.vmap(lambda t: limits.project(target(t)))(path.parameter))
    assert all(np.abs(path.parameter - corner).min() < 1e-9 for corner in (0.5, 1.3))


@pytest.mark.long
def test_a_cone_and_a_jump():
    family = lambda t: VI(lambda x: x - jnp.array([t, 1, 0.3]), sets.SecondOrderCone())
    path = follow(family, np.zeros(3), (-3, 3))
    assert path.success
    close(path.x, [project_on_cone(np.array([t, 1, 0.3])) for t in path.parameter])
    path = follow(lambda t: mcp(lambda x: t + 0 * x, 0.0, 1.0), 0.0, (1, -1))
    assert path.success and path.x[-1] == 1 and not len(path.folds)
    close(path.parameter[(path.x > 0) & (path.x < 1)].max(), 0)


@pytest.mark.long
def test_many_corners_at_once():
    """An obstacle that is met from both sides alike."""
    grid = np.linspace(-1, 1, 81)
    bending = lambda u: (2 * u - jnp.pad(u, 1)[2:] - jnp.pad(u, 1)[:-2]) * 41**2
    family = lambda t: mcp(lambda u: bending(u) + t, -0.2 - 0.1 * grid**2)
    path = follow(family, np.zeros(81), (0, 10))
    assert path.success and not len(path.folds)
    close(path.x[-1], jaxvi.solve(family(10.0), np.zeros(81)).x)


@pytest.mark.long
def test_the_fold_of_bratu():
    path = follow(bratu_at, np.zeros(2000), (1, 4))
    assert path.success and path.parameter[-1] == 1 and path.x[-1].max() > 4
    close(path.folds, 3.5138307, 1e-6)


@pytest.mark.long
def test_what_ends_a_branch_is_named():
    pole = lambda t: VI(lambda x: t * x - 1)
    assert follow(pole, 1.0, (1, -1)).status == Status.DIVERGED
    short = follow(pole, 1.0, (1, -1), max_points=5)
    assert short.status == Status.MAX_STEPS and len(short.x) == 5 and "max_points" in str(short)
    assert "no solution was found" in str(follow(pole, 1.0, (0, 1)))
    assert np.isnan(
        jax.grad(lambda a: follow(lambda t: VI(lambda x: a * x - t), 0.0, (0, 1)).x[3])(1.0)
    )


@pytest.mark.long
def test_logit_equilibria_lead_to_a_nash_equilibrium():
    payoffs = np.random.default_rng(0).random((2, 3, 3))
    game = jaxvi.normal_form(payoffs)
    family = lambda heat: VI(jaxvi.Sum(game.operator, jaxvi.entropy(heat)), game.feasible)
    path = follow(family, (np.ones(3), np.ones(3)), (5.0, 1e-4))
    (x, y), heat = path.x, path.parameter[:, None]
    close(x, jax.nn.softmax(y @ payoffs[0].T / heat))
    assert path.success and regret(payoffs, (x[-1], y[-1])) < 1e-4
    assert len(jaxvi.plot.branch(path).lines) == 6


@pytest.mark.parametrize("span", [(0, 0), (0, np.nan), (0, 1, 2)])
def test_a_bad_span(span):
    with pytest.raises(ValueError, match="`span` must be two"):
        follow(lambda t: VI(lambda x: x - t), 0.0, span)
