"""A true solution is SOLVED, however far its entries fall."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxvi
from jaxvi import sets
from tests.helpers import close, solved


def american_put(volatility, nodes):
    spacing, steps = 400 / nodes, 200
    prices = spacing * np.arange(1, nodes + 1)
    payoff = np.maximum(100 - prices, 0)

    def earlier(later, _):
        def excess(v):
            padded = jnp.concatenate([jnp.full(1, 100.0), v, jnp.zeros(1)])
            spread = (volatility * prices / spacing) ** 2 / 2 * jnp.diff(padded, 2)
            drift = 0.05 * prices * (padded[2:] - padded[:-2]) / (2 * spacing)
            return v - later - (spread + drift - 0.05 * v) / steps

        found = jaxvi.solve(jaxvi.mcp(excess, payoff), later)
        return found.x, found.success

    values, success = jax.lax.scan(earlier, payoff, None, steps)
    return values[nodes // 4 - 1], success


@pytest.mark.long
@pytest.mark.parametrize(
    ("nodes", "expected"),
    [(400, (6.0806, 37.46)), pytest.param(2000, (6.0833, 37.45), marks=pytest.mark.long)],
)
def test_an_american_put_and_its_vega(nodes, expected):
    (value, success), slope = jax.value_and_grad(american_put, has_aux=True)(0.2, nodes)
    assert success.all()
    np.testing.assert_allclose([value, slope], expected, rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.long)])
def test_a_chain_of_reactors_that_underflows(dtype):
    def run(rate, lower):
        balance = lambda x: x - jnp.append(jnp.ones(1, dtype), x[:-1]) + rate * x / (1 + x)
        return jaxvi.solve(jaxvi.mcp(balance, lower), np.ones(400, dtype))

    rates, lowers = np.array([[1, 9, 1e3, 9, 1e12], [0, 0, 0, -np.inf, -np.inf]], dtype)
    found, inflow = solved(jax.vmap(run)(rates, lowers)), np.ones(5)
    for outflow in np.asarray(found.x).T:
        middle = 1 + rates.astype(float) - inflow
        inflow = 2 * inflow / (middle + np.sqrt(middle**2 + 4 * inflow))
        limits = np.finfo(dtype)
        np.testing.assert_allclose(outflow, inflow, 1e4 * limits.eps**0.75, limits.tiny**0.7)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.long)])
def test_a_softmax_at_any_temperature_with_f_called_only_within_the_bounds(dtype):
    scores, least = np.array([1, 1.02, 0], dtype), []

    def run(temperature):
        def operator(x):
            jax.debug.callback(least.append, x.min())
            return temperature * jnp.log(x) - scores

        return jaxvi.solve(jaxvi.VI(operator, sets.Simplex()), np.full(3, 1 / 3, dtype))

    for temperature in np.array([0.05, 0.002, 1e-4], dtype):
        exact, limits = scipy.special.softmax(scores.astype(float) / temperature), np.finfo(dtype)
        found = solved(run(temperature)).x
        np.testing.assert_allclose(found, exact, limits.eps**0.4, limits.tiny**0.7)
    assert min(least) >= 0


ENTROPIES = {
    "x log x": lambda x: x * jnp.log(x),
    "entr": lambda x: -jax.scipy.special.entr(x),
    "rel_entr": lambda x: jax.scipy.special.rel_entr(x, 0.1),
}


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["entr", *(pytest.param(n, marks=pytest.mark.long) for n in ("x log x", "rel_entr"))]
)
def test_a_logit_equilibrium_however_the_entropy_is_written(name):
    A, entropy = np.random.default_rng(0).normal(size=(10, 10)), ENTROPIES[name]
    for temperature in (0.05, 0.01):
        f = lambda x, y, t=temperature: x @ A @ y + t * (entropy(x) - entropy(y)).sum()
        game = jaxvi.minimax(f, sets.Simplex(), sets.Simplex())
        x, y = map(np.asarray, solved(jaxvi.solve(game, (np.full(10, 0.1),) * 2)).x)
        responses = scipy.special.softmax(np.stack([-A @ y, x @ A]) / temperature, 1)
        np.testing.assert_allclose([x, y], responses, 1e-6)


@pytest.mark.long
def test_a_logarithm_at_either_bound():
    pushes = np.array([-300.0, -3, 20, 300])
    problem = jaxvi.mcp(lambda x: jnp.log(x) - jnp.log1p(-x) - pushes, 0.0, 1.0)
    found = solved(jaxvi.solve(problem, np.zeros(4)))
    np.testing.assert_allclose(found.x, scipy.special.expit(pushes), 1e-8)


def test_bounds_that_stand_for_infinity_in_float32():
    single = lambda data: np.array(data, "float32")
    operator = jaxvi.Affine(single([[2, 1], [1, 2]]), single([1, -3]))
    for far in (1e20, np.finfo("float32").max):
        problem = jaxvi.mcp(operator, single([-far, 0]), single(far))
        solved(jaxvi.solve(problem, np.zeros(2, "float32")), [-5 / 3, 7 / 3], 1e-4)


@pytest.mark.long
def test_the_conditions_of_a_game_written_out_by_hand():
    def conditions(v):
        x, m = v[:3], v[3:]
        slacks = jnp.stack([1 - x[0] - x[1], x[0] + x[1] - x[2]])
        slopes = [m[0] - m[1] - 1, 2 * x[1] - 1 + m[2] - m[3], 2 * x[2] - 3 * x[0]]
        return jnp.concatenate([jnp.stack(slopes), slacks, slacks])

    listed = np.repeat([0.0, 1, 10], 3).reshape(3, 3)
    starts = np.abs(np.r_[listed, *(listed + np.random.default_rng(0).normal(size=(4, 3, 3)) / 3)])
    problem = jaxvi.mcp(conditions, 0.0, np.where(np.arange(7) == 2, 2, np.inf))
    found = jax.vmap(lambda x: jaxvi.solve(problem, jnp.pad(x, (0, 4))))(starts)
    t, second, third = solved(found).x.T[:3]
    close([second, third, np.clip(t, 1 / 2, 2 / 3)], [1 - t, 1.5 * t, t], 1e-6)
