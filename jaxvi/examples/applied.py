"""Models as users bring them: an economy, prices, chemistry, contact, and a game over time."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxvi import VI, mcp, nash
from jaxvi.examples.base import Example, points
from jaxvi.sets import Box, Intersection, Level, SecondOrderCone, Sublevel


def exchange_economy(shares: Any = None, endowments: Any = None) -> Example:
    """Traders with Cobb-Douglas tastes: a row of budget `shares` and of `endowments` for each.

    Prices are complementary to excess supply. With no numeraire, only their ratios are fixed: by
    default, to 1 : 2.
    """
    shares = jnp.asarray([[0.5, 0.5], [0.25, 0.75]] if shares is None else shares)
    endowments = jnp.eye(2) if endowments is None else jnp.asarray(endowments)

    def excess_supply(prices: Array) -> Array:
        return endowments.sum(0) - (endowments @ prices) @ shares / prices

    return Example(mcp(excess_supply), (np.ones(shares.shape[1]),))


def _marginal_losses(quality: Array, cost: Array, prices: Array) -> Array:
    weights = jnp.exp(quality - prices)
    shares = weights / (1 + weights.sum())
    return -shares * (1 - (prices - cost) * (1 - shares))


def logit_prices(quality: Any = None, cost: Any = None) -> Example:
    """Firms that set prices under logit demand. F fades to 0 as a price grows."""
    known = points([3.7029272, 2.96526332, 2.295655]) if quality is None and cost is None else ()
    quality = np.array([6.0, 5, 4]) if quality is None else quality
    cost = np.array([2, 1.5, 1]) if cost is None else cost
    return Example(mcp(Partial(_marginal_losses, quality, cost)), (cost, 0 * cost + 4), known)


def _velocities(W: Any, q: Array, mu: Array, r: Array) -> Array:
    u = (W @ r.ravel() + q).reshape(r.shape)
    return u.at[:, 0].add(mu * jnp.linalg.norm(u[:, 1:], axis=1))


def friction(W: Any = None, q: Any = None, mu: Any = 0.5) -> Example:
    """Coulomb friction: reactions r, a row (normal, tangent, tangent) a contact, and u = W r + q.

    `W` is dense or BCOO. By default one body is pressed on a plane, and slides.
    """
    known = points([[1, -0.5, 0]]) if W is None and q is None and np.all(mu == 0.5) else ()
    W, q = np.eye(3) if W is None else W, np.array([-1.0, 2, 0]) if q is None else q
    problem = VI(Partial(_velocities, W, q, mu), SecondOrderCone(mu))
    return Example(problem, (np.zeros((len(q) // 3, 3)),), known)


def facchinei_kanzow_a8() -> Example:
    """Two of three players each answer for the same limits.

    The solutions are (t, 1 - t, 1.5 t), for t in [1/2, 2/3].
    """

    def own(player: int, x: Any) -> Intersection:
        total = lambda y: y + x[1 - player]
        return Intersection(
            Box(0.0), Sublevel(lambda y: jnp.stack([total(y) - 1, x[2] - total(y)]))
        )

    costs = [lambda x: -x[0], lambda x: (x[1] - 0.5) ** 2, lambda x: (x[2] - 1.5 * x[0]) ** 2]
    game = nash(costs, [functools.partial(own, 0), functools.partial(own, 1), Box(0.0, 2.0)])
    return Example(game, tuple(points(*[value] * 3) for value in (0, 1, 10)))


_TICK = 0.1
_FIRST_VELOCITIES = np.array([[0, 1], [0, 1.75]])


def _driving_cost(car: int, wishes: Array, x: Any) -> Array:
    (lane, speed), (p, v, a) = wishes, jnp.split(x[car], 3, axis=1)
    return jnp.mean(
        (p[:, 0] - lane) ** 2 + (v[:, 0] ** 2 + (v[:, 1] - speed) ** 2) / 2 + 0.1 * (a**2).sum(1)
    )


def _motion(first: Array, path: Array) -> Array:
    p, v, a = jnp.split(path[:-1], 3, axis=1)
    following = jnp.hstack([p + _TICK * v + _TICK**2 / 2 * a, v + _TICK * a])
    return path[:, :4] - jnp.vstack([first, following])


def _too_close(x: Any) -> Array:
    return 4 - ((x[0][:, :2] - x[1][:, :2]) ** 2).sum(1)


def lane_change(steps: int = 10, positions: Any = None, wishes: Any = None) -> Example:
    """Two cars head for one lane and keep 2 apart, over `steps` ticks of 0.1.

    A car's unknown has a row a tick: position, velocity and acceleration, each across and along.
    `positions` has each car's first one, and `wishes` its lane and speed. The starts are coasting,
    and all zeros.
    """
    positions = jnp.asarray([[1.0, 5], [3, 10]] if positions is None else positions)
    wishes = jnp.asarray([[1.0, 2], [1, 2]] if wishes is None else wishes)
    limits = Box(np.array([0.0, 0, -10, 0, -5, -5]), np.array([4.0, 50, 10, 10, 3, 3]))
    firsts = jnp.hstack([positions, _FIRST_VELOCITIES])
    game = nash(
        [Partial(functools.partial(_driving_cost, car), wishes[car]) for car in (0, 1)],
        [Intersection(limits, Level(Partial(_motion, first))) for first in firsts],
        shared=Sublevel(_too_close),
    )
    times = _TICK * np.arange(steps)[:, None]
    coasting = tuple(
        jnp.pad(first, (0, 2)) + times * jnp.pad(first[2:], (0, 4)) for first in firsts
    )
    return Example(game, (coasting, (np.zeros((steps, 6)),) * 2))
