"""Leaders, against closed forms and against linear programs on each piece."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from benchmarks.harness import Settings
from benchmarks.leaders import macmpec, market
from jaxvi import MPEC, Status, methods, sets
from jaxvi.methods.leading import _neighbours
from tests.data import needs_data
from tests.helpers import close, long, run_portable, solved

START = 0.0, np.zeros(3)


@pytest.mark.long
@pytest.mark.core
def test_an_optimum_on_a_kink_in_a_batch_with_its_derivative():
    """At q = 13 - cost the cheapest follower is just kept out. With dear ones, it is a monopoly."""
    run = lambda costs: jaxvi.solve(market(costs), START)
    costs = np.array([[0.0, 5, 6, 7], [1, 9, 9, 9]])
    batch, change = jax.jvp(jax.vmap(run), (costs,), (np.array([[1.0, 2, 4, 8]] * 2),))
    assert batch.success.all() and "B-stationary" in str(batch[0])
    close(batch.x, ([8, 6], np.zeros((2, 3))))
    close(change.x[0], [-2, -0.5])


@pytest.mark.long
def test_float32_and_the_portable_program():
    start, costs = jax.tree.map(np.float32, (START, np.array([[0, 5, 6, 7], [1, 9, 9, 9]])))
    batch = run_portable(jax.vmap(lambda costs: jaxvi.solve(market(costs), start)), costs)
    assert batch.success.all() and batch.x[1].dtype == np.float32
    close(batch.x[0], [8, 6], 1e-3)


def tied(count):
    """Scholtes' fourth example, whose minimum at 0 has no multipliers of the right signs."""
    loss = lambda u, x: (u[0] + x - u[1]).sum()
    rows = sets.Sublevel(lambda z: [z[0][1] - 4 * z[0][0], z[0][1] - 4 * z[1]])
    problem = MPEC(loss, lambda u: jaxvi.mcp(lambda x: u[0] + 0 * x), shared=rows)
    return problem, (np.ones((2, count)), np.ones(count))


@pytest.mark.parametrize("count", [2, long(7)])
def test_ties_that_no_multipliers_settle(count):
    solved(jaxvi.solve(*tied(count)), np.zeros(3 * count))


@pytest.mark.long
def test_too_many_ties_are_not_solved_and_it_says_so(monkeypatch):
    monkeypatch.setattr(_neighbours, "_TIES", 1)
    found = jaxvi.solve(*tied(3))
    assert found.status == Status.STALLED and "too many pairs are tied" in str(found)


FOLLOWERS = {
    # Each with a loss, a start for x, and the best u and x.
    "a corner that is only weakly stationary": (
        lambda u: jaxvi.mcp(lambda x: u + 0 * x),
        lambda u, x: (u - 1) ** 2 + (x - 2) ** 2,
        0.0,
        (0, 2),
    ),
    "a bound that moves": (
        lambda u: jaxvi.mcp(lambda x: x - 3, 0.0, u),
        lambda u, x: u**2 - 4 * x,
        0.0,
        (2, 2),
    ),
    "two bounds": (
        lambda u: jaxvi.mcp(lambda x: x - u, -1.0, 1.0),
        lambda u, x: 0.1 * u**2 - x,
        9.0,
        (1, 1),
    ),
    "no bound": (
        lambda u: jaxvi.VI(lambda x: x**3 + x - u),
        lambda u, x: (x - 1) ** 2,
        0.0,
        (2, 1),
    ),
    "a game with a shared row": (
        lambda u: jaxvi.nash(
            [lambda x: (x[0] - u) ** 2, lambda x: (x[1] - 1) ** 2],
            shared=sets.Sublevel(lambda x: x[0] + x[1] - 2),
        ),
        lambda u, x: (u - 3) ** 2 + 4 * (x[1] - 1) ** 2,
        (0.0, 0.0),
        (2, 1.5, 0.5),
    ),
    "a set that moves": (
        lambda u: jaxvi.QVI(lambda x: x - 9, lambda x: sets.Box(0.0, u + x / 2)),
        lambda u, x: u**2 - x,
        0.0,
        (1, 2),
    ),
    "of several responses the best": (
        lambda u: jaxvi.VI(lambda x: jnp.array([u, 1.0]), sets.Simplex()),
        lambda u, x: u**2 - 4 * u * x[0] + (x[0] - 0.75) ** 2 * 16,
        np.ones(2),
        (1, 0.875, 0.125),
    ),
    "other units": (
        lambda u: jaxvi.mcp(lambda x: 1e6 * (x - 1e3 * u), 0.0, 1e3),
        lambda u, x: 1e-6 * (100 * u**2 - x),
        0.0,
        (1, 1e3),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", FOLLOWERS)
def test_followers_of_each_kind(name):
    follower, loss, start, expected = FOLLOWERS[name]
    solved(jaxvi.solve(MPEC(loss, follower), (0.5, start)), expected, 1e-6)


@pytest.mark.long
def test_a_leader_that_no_response_suits_is_not_solved():
    out_of_reach = sets.Sublevel(lambda z: [1 - z[1], 1 - z[0]])
    problem = MPEC(lambda u, x: u + x, lambda u: jaxvi.mcp(lambda x: x + u), shared=out_of_reach)
    assert not jaxvi.solve(problem, (0.0, 0.0)).success


@pytest.mark.parametrize(
    ("follower", "options", "message"),
    [
        (lambda u: u, {}, "must return a problem"),
        (lambda u: jaxvi.mcp(lambda x: jnp.maximum(x, u) + x), {}, "must be smooth"),
        (lambda u: jaxvi.Inclusion(lambda x: x - u, jaxvi.l1()), {}, "on bounds and rows"),
        (lambda u: jaxvi.mcp(lambda x: x - u), {"method": methods.Newton()}, "cannot take.*MPEC"),
        (lambda u: jaxvi.mcp(lambda x: x - u), {"derivative": "unroll"}, "only the implicit"),
    ],
)
def test_what_is_refused_is_named(follower, options, message):
    with pytest.raises(TypeError, match=message):
        jaxvi.solve(MPEC(lambda u, x: x, follower), (0.0, 0.0), **options)


@pytest.mark.long
@needs_data
@pytest.mark.parametrize("name", ["bard1", *map(long, ("desilva", "ex9.1.3", "qpec1", "gnash10m"))])
def test_public_models(name):
    *_, summary = macmpec(Settings(False, "float64"), [name])
    assert summary == {"files": 1, "solved_at_best": 1, "solved_but_wrong": 0}


@pytest.mark.long
def test_a_history_a_listing_and_the_multipliers_hold_only_the_users_own():
    cap = sets.Sublevel(lambda z: z[0] + z[1] - 1)
    problem = MPEC(lambda u, x: -u, lambda u: jaxvi.mcp(lambda x: x - u), shared=cap)
    found = solved(jaxvi.solve(problem, (0.0, 0.0), history=4), [0.5, 0.5])
    table = jaxvi.listing(problem, found)
    assert list(table["name"]) == ["x[0]", "x[1]", "inequality[0]"] and len(found.history.x) == 2
    close(table["marginal"], [0, 0, 0.5])


def test_a_multiplier_that_is_only_noise_does_not_hold_the_leader():
    N = np.array([[-0.5, 0], [-0.5, 1.5], [0.5, 0.5]])
    follower = lambda u: jaxvi.lcp(np.eye(3) + 1, np.array([1, 1.5, 0]) + N @ u)

    def lead(t):
        miss = lambda u, x: jnp.r_[u[0] - t, u[1] - 1, x - np.array([0.5, -1, 0.5])]
        problem = MPEC(lambda u, x: miss(u, x) @ miss(u, x), follower, sets.Box(-1.0, 1.0))
        return jaxvi.solve(problem, (np.zeros(2), np.zeros(3))).x[0][0]

    close(jax.jvp(jax.vmap(lead), (np.array([0, -0.2]),), (np.ones(2),)), [0, -0.2, 1, 1])


@pytest.mark.long
def test_a_large_entry_makes_no_ties_of_the_others_in_float32():
    M, N = np.float32([[4, 0, 0], [0, 3, 1], [0, 1, 3]]), np.float32([[0, -2], [-1, 1], [-1, 1]])
    follower = lambda u: jaxvi.lcp(M, np.float32([0, -0.5, -0.5]) + N @ u[:2])
    target, limit = np.float32([-1, 1, 1e4, 1, 0.5, 0.5]), np.float32([1, 1, np.inf])
    loss = lambda u, x: ((jnp.r_[u, x] - target) ** 2).sum()
    start = np.float32([0, 0, 1e4]), np.zeros(3, np.float32)
    close(
        loss(*solved(jaxvi.solve(MPEC(loss, follower, sets.Box(-limit, limit)), start)).x),
        0.75,
        1e-4,
    )


@pytest.mark.long
def test_bounds_that_meet_do_not_trap_the_leader():
    """A plant earns the price less its cost until its capacity brings the price down, at 50."""

    def follower(q):
        F = lambda x: (np.array([10.0, 12, 15]) - x[1], x[0].sum() - 200)
        return jaxvi.mcp(F, (np.zeros(3), -np.inf), (jnp.array([q, 150, 100]), np.inf))

    def lead(cost, start):
        loss = lambda q, x: cost * q + 8760 * (10 - x[1]) * x[0][0]
        return jaxvi.solve(MPEC(loss, follower, sets.Box(0.0, 250.0)), (start, (np.zeros(3), 0.0)))

    costs = np.r_[40_000, np.random.default_rng(0).uniform(18_000, 60_000, 199)]
    found = solved(jax.vmap(lead)(costs, np.resize([0.0, 10, 100, 250], 200)))
    close(found.x[0], np.where(costs < 5 * 8760, 50, 0), 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rows_of_a_follower_that_cross_or_meet(dtype):
    """x is 3 clipped to [0, min(u, cap)]: the multipliers are not unique at 0 and at the cap."""

    def lead(cap, target, start):
        rows = np.array([[1], [1], [-1]], dtype)
        follower = lambda u: jaxvi.VI(
            lambda x: x - 3, sets.Polyhedron(rows, jnp.array([u, cap, 0]))
        )
        loss = lambda u, x: (u - target[0]) ** 2 + (x[0] - target[1]) ** 2
        return jaxvi.solve(MPEC(loss, follower, sets.NonNegative()), (start, 0 * start[None]))

    rng = np.random.default_rng(0)
    caps, targets = rng.uniform(0.5, 2, 400), rng.uniform(-2, 3, (400, 2))
    starts = np.where(np.arange(400) % 2, caps, 0)
    found = jax.vmap(lead)(*map(dtype, (caps, targets, starts)))
    u, loss = (
        np.float64(found.x[0]),
        lambda u: ((np.c_[u, np.minimum(u, caps)] - targets) ** 2).sum(1),
    )
    is_minimal = (loss(u) <= loss(u + 1e-3)) & (loss(u) <= loss(np.maximum(u - 1e-3, 0)) + 1e-6)
    assert found.success.mean() > 0.95 and is_minimal[found.success].all()


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_kinks_in_the_leaders_cost_and_rows(dtype):
    """With x = max(u, 0), all is piecewise quadratic in u, so a fine grid is the judge."""

    def cost(xp, data, u, x):
        a, b, c, d = data
        return (u - a) ** 2 + c * xp.abs(x - b) + xp.maximum(d * u, x - 1)

    def lead(data):
        limit = sets.Sublevel(lambda z: jnp.abs(jnp.stack([z[0], z[1] + 0.5])).max() - 2)
        problem = MPEC(
            functools.partial(cost, jnp, data), lambda u: jaxvi.mcp(lambda x: x - u), shared=limit
        )
        found = jaxvi.solve(problem, (0 * data[0], 0 * data[0]))
        return found.x[0], found.success

    def nearby_best(data, u):
        for reach in 1e-2, 1e-4, 1e-6, 1e-8:
            grid = np.clip(u + np.linspace(-reach, reach, 401), -2, 1.5)
            u = grid[cost(np, data, grid, grid.clip(0)).argmin()]
        return u

    data = np.float64(dtype(1.5 * np.random.default_rng(0).normal(size=(400, 4))))
    way = np.tile([1, 0.5, 0.25, 0.125], (400, 1))
    u, slopes, is_solved = jax.jvp(jax.vmap(lead), (dtype(data),), (dtype(way),), has_aux=True)
    assert is_solved.mean() > 0.95
    data, u, slopes = data[is_solved], np.float64(u[is_solved]), slopes[is_solved]
    here, ahead = (np.array(list(map(nearby_best, d, u))) for d in (data, data + 1e-4 * way[0]))
    close(u, here, 1e-4)
    close(slopes, (ahead - here) / 1e-4, 1e-2)
