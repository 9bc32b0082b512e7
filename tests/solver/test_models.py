"""Models from applications, with no method or option given."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from jax.experimental.sparse import BCOO

import jaxvi
from benchmarks.datasets import read_maros_meszaros
from benchmarks.models import contact_error, read_contacts
from benchmarks.planted import FAMILIES
from benchmarks.sparse import lane_game, lane_positions
from jaxvi import examples, sets
from jaxvi.methods.newton._continuation import Continuation
from tests import data
from tests.helpers import central_difference, close, solved


@pytest.mark.long
def test_exchange_economies():
    rng = np.random.default_rng(0)
    shares, owned = rng.dirichlet(np.ones(6), (20, 4)), rng.uniform(size=(20, 4, 6))
    run = lambda c: jaxvi.solve(examples.exchange_economy(*c[:2]).problem, c[2])
    found = solved(jaxvi.sweep(run, (shares, owned, 10 ** rng.uniform(-1, 1, (20, 6)))))
    for a, e, prices in zip(shares, owned, found.x):
        (ray,) = scipy.linalg.null_space(np.diag(e.sum(0)) - a.T @ e).T
        close(prices / prices[0], ray / ray[0], 1e-6)


def test_a_diprotic_acid():
    first, second, totals = 10**-6.35, 10**-10.33, np.array([1e-1, 1e-3, 1e-6])

    def run(total):
        def laws(c):
            h, o, acid, one, two = c
            mass, charge = acid + one + two - total, h - o - one - 2 * two
            return jnp.stack(
                [charge, h * o - 1e-14, mass, h * one - first * acid, h * two - second * one]
            )

        return jaxvi.solve(jaxvi.mcp(laws), jnp.array([1e-7, 1e-7, total, 0, 0]))

    for total, h in zip(totals, solved(jaxvi.sweep(run, totals)).x[:, 0]):
        charge = lambda h, t=total: (
            h - 1e-14 / h - t * first * (h + 2 * second) / (h * h + first * h + first * second)
        )
        assert h == pytest.approx(scipy.optimize.brentq(charge, 1e-8, 1, xtol=1e-20), rel=1e-6)


@pytest.mark.long
def test_random_logit_markets():
    rng = np.random.default_rng(0)
    draws = [FAMILIES["logit"].draw(rng) for _ in range(100)]
    markets, starts, prices = jax.tree.map(lambda *parts: np.stack(parts), *draws)
    run = lambda c: jaxvi.solve(examples.logit_prices(*c[0]).problem, c[1])
    solved(jaxvi.sweep(run, (markets, starts)), prices, 1e-5)


@pytest.mark.long
def test_players_with_constraints_of_their_own():
    example = examples.facchinei_kanzow_a8()
    for start in example.starts:
        t, second, third = solved(jaxvi.solve(example.problem, start)).x
        close([second, third, np.clip(t, 1 / 2, 2 / 3)], [1 - t, 1.5 * t, t], 1e-6)


@pytest.mark.long
@pytest.mark.core
def test_a_qvi_with_its_multipliers_and_derivatives():
    def run(t):
        moving = lambda x: sets.Intersection(
            sets.Box(upper=jnp.array([t + x[1] / 2, jnp.inf])), sets.Halfspace([0, 1], x[0] / 2)
        )
        found = jaxvi.solve(jaxvi.QVI(lambda x: x - 9.0, moving), np.zeros(2))
        return jnp.r_[found.x, found.multipliers.upper[0], found.multipliers.inequality]

    value, slope = jax.jvp(run, (3.0,), (1.0,))
    close((value, slope), ([4, 2, 5, 7], np.array([4, 2, -4, -2]) / 3))
    with pytest.raises(TypeError, match="function from x to a set"):
        jaxvi.QVI(lambda x: x, sets.Reals())


@pytest.mark.long
def test_a_curved_level_set():
    def run(radius):
        circle = sets.Level(lambda x: x @ x - radius**2)
        found = jaxvi.solve(jaxvi.VI(lambda x: x - jnp.array([0.6, 0.8]), circle), np.ones(2))
        return jnp.r_[found.x, found.multipliers.equality]

    close(jax.jvp(run, (2.0,), (1.0,)), ([1.2, 1.6, -1 / 4], [0.6, 0.8, -1 / 8]))


@pytest.mark.long
def test_a_body_slides_sticks_or_feels_no_friction():
    run = lambda mu: jaxvi.solve(
        examples.friction(np.eye(3), np.array([-1.0, 2, 0]), mu).problem, np.zeros((1, 3))
    ).x[0]
    mus = jnp.array([0.0, 0.5, 3.0])
    value, slope = jax.jvp(jax.vmap(run), (mus,), (jnp.ones(3),))
    close((value, slope[1:]), ([[1, 0, 0], [1, -0.5, 0], [1, -2, 0]], [[0, -1, 0], [0, 0, 0]]))


@pytest.mark.long
@data.needs_data
def test_contacts_from_the_siconos_suite():
    for name, W, q, mu in read_contacts(data.FOLDER / "contact"):
        if name in ("box-stack", "capsules"):
            example = examples.friction(BCOO.from_scipy_sparse(W), q, mu)
            found = solved(jaxvi.solve(example.problem, example.start))
            assert contact_error(W, q, mu, found.x) < 1e-6


@pytest.mark.long
@data.needs_data
def test_a_pile_of_rocks_however_its_data_are_rounded():
    _, W, q, mu = next(c for c in read_contacts(data.FOLDER / "contact") if c[0] == "rock-pile")
    for noise in (0, 1e-14 * np.random.default_rng(2).normal(size=q.shape)):
        example = examples.friction(BCOO.from_scipy_sparse(W), q * (1 + noise), mu)
        found = solved(jaxvi.solve(example.problem, example.start, Continuation()))
        assert contact_error(W, q, mu, found.x) < 1e-6


@pytest.mark.long
def test_a_lane_change_and_its_gradient():
    (first,), way = lane_positions(1), np.array([[1.0, 2], [-1, 1]])
    paths = lambda positions: jnp.stack(solved(lane_game(10, positions)).x)
    weights = np.random.default_rng(0).normal(size=(2, 10, 6))
    one, other = found = paths(first)
    assert np.linalg.norm(one[:, :2] - other[:, :2], axis=1).min() > 2 - 1e-7
    close(np.diff(found[..., 2:4], axis=1), 0.1 * found[:, :-1, 4:])
    slope = jax.grad(lambda p: (weights * jnp.stack(lane_game(10, p).x)).sum())(first)
    close((slope * way).sum(), weights.ravel() @ central_difference(paths, first, way, 1e-4), 1e-3)


@pytest.mark.long
@data.needs_data
@pytest.mark.parametrize("name", ["STADAT1", "Q25FV47"])
def test_large_degenerate_qps(name):
    """The factors of the first need another shift. The second has a wide continuum."""
    problems = read_maros_meszaros(data.FOLDER / "maros-meszaros-large", sparse=True)
    _, optimum, constant, P, q, rows = next(itertools.dropwhile(lambda p: p[0] != name, problems))
    x = np.asarray(solved(jaxvi.solve(jaxvi.VI(jaxvi.Affine(P, q), sets.Polyhedron(**rows)))).x)
    assert x @ P @ x / 2 + q @ x + constant == pytest.approx(optimum, rel=1e-6)
