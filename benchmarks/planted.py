"""Badly behaved problems with a planted solution, in units up to 1e8 apart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings


class Family(NamedTuple):
    draw: Callable[..., tuple[Any, np.ndarray, np.ndarray]]  # data, a start and the solution
    operator: Callable[[Any, jax.Array], jax.Array]
    lower: float = 0.0
    normalised: Callable[[np.ndarray], np.ndarray] = lambda y: y  # where solutions form a ray


def _draw_logit(rng: Any) -> Any:
    quality, cost = rng.uniform(2, 7, 4), rng.uniform(0.5, 2.5, 4)
    price = cost + 1
    for _ in range(400):
        weights = np.exp(quality - price)
        price += 0.3 * (cost + 1 / (1 - weights / (1 + weights.sum())) - price)
    return (quality, cost), cost + rng.uniform(0, 6, 4), price


def _logit(data: Any, price: jax.Array) -> jax.Array:
    weights = jnp.exp(data[0] - price)
    shares = weights / (1 + weights.sum())
    return -shares * (1 - (price - data[1]) * (1 - shares))


def _draw_tails(rng: Any) -> Any:
    root = rng.uniform(0.5, 2, 3) * rng.choice([-1, 1], 3)
    return root, root + rng.normal(size=3) * 10 ** rng.uniform(-1, 1.5), root


def _tails(root: jax.Array, y: jax.Array) -> jax.Array:
    """Each entry fades in its own way: by underflow, by saturation, and as a power."""
    a, b, c = y - root
    return jnp.stack([a * jnp.exp(-a * a), b * (1 - jnp.tanh(b)), c / (1 + c**4)])


def _draw_economy(rng: Any) -> Any:
    product, labour = rng.uniform(1, 3), rng.uniform(0.2, 2)
    return (product, labour), rng.uniform(0.3, 3, 3), np.array([1, product, labour])


def _economy(data: Any, y: jax.Array) -> jax.Array:
    (product, labour), (price, wage, activity) = data, y
    return jnp.stack(
        [product * activity - wage * labour / price, labour - activity, wage - product * price]
    )


def _draw_base(rng: Any) -> Any:
    hydroxide, water = 10 ** rng.uniform(-5, -2), 1e-14
    acid, base = hydroxide - water / hydroxide, 10 ** rng.uniform(-2, 0)
    answer = np.array([water / hydroxide, hydroxide, acid, base])
    return (answer[0] * base / acid, acid + base), np.array([1e-7, 1e-7, 0, acid + base]), answer


def _weak_base(data: Any, y: jax.Array) -> jax.Array:
    h, o, a, b = y
    return jnp.stack([h * o - 1e-14, o - h - a, data[0] * a - h * b, a + b - data[1]])


def _draw_orders(rng: Any) -> Any:
    sizes, free = 10 ** rng.uniform(-8, 0, 4), rng.uniform(size=4) < 0.7
    skew = rng.normal(size=(4, 4)) / 3
    pushed = ~free * rng.choice([0, 1], 4)
    data = np.eye(4) + skew - skew.T, sizes, 1.0 * free, 1.0 * pushed
    return data, sizes * rng.uniform(0, 3, 4), sizes * free


def _orders(data: Any, y: jax.Array) -> jax.Array:
    matrix, sizes, planted, pushed = data
    return matrix @ (y / sizes - planted) + (y / sizes - planted) ** 3 + pushed


FAMILIES = {
    "logit": Family(_draw_logit, _logit),
    "tails": Family(_draw_tails, _tails, -np.inf),
    "economy": Family(
        _draw_economy, _economy, 0.0, lambda y: y / np.c_[y[:, 0], y[:, 0], np.ones(len(y))]
    ),
    "weak_base": Family(_draw_base, _weak_base),
    "orders": Family(_draw_orders, _orders),
}


def outcomes(name: str, count: int, dtype: str, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Which instances are SOLVED, and which of those have an entry that is wrong."""
    family, rng = FAMILIES[name], np.random.default_rng(seed)
    draws = [family.draw(rng) for _ in range(count)]
    data, starts, answers = jax.tree.map(lambda *parts: np.stack(parts), *draws)
    units = 10 ** (rng.uniform(-8, 8, starts.shape) * rng.choice([0, 0.5, 1], (count, 1)))

    def run(case: Any) -> jaxvi.Solution:
        data, unit, start = case
        return jaxvi.solve(
            jaxvi.mcp(lambda x: family.operator(data, x / unit), family.lower), start
        )

    found = jaxvi.sweep(run, jax.tree.map(lambda v: v.astype(dtype), (data, units, starts * units)))
    with np.errstate(all="ignore"):
        y = family.normalised(np.asarray(found.x) / units)
    sizes = data[1] if name == "orders" else np.abs(answers)  # a planted 0 has its unit's size
    is_right = (np.abs(y - answers) <= (1e-5 if dtype == "float64" else 1e-2) * sizes).all(1)
    return np.asarray(found.success), np.asarray(found.success) & ~is_right


def planted(settings: Settings) -> Rows:
    """100,000 badly behaved problems in random units: none may be SOLVED and wrong."""
    for name in FAMILIES:
        solved, wrong = outcomes(name, settings.size(20_000, 200), settings.dtype)
        yield {
            "family": name,
            "instances": len(solved),
            "share_solved": solved.mean(),
            "wrong": wrong.sum(),
        }
