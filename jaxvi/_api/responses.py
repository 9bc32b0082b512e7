"""How much each player of a game could gain by moving alone."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._api.problems import VI
from jaxvi._api.quasi import QVI
from jaxvi._api.terms import CostGradients
from jaxvi._form.accuracy import accurate_tolerance
from jaxvi._form.entry import flatten, prepare
from jaxvi._form.form import Form, Term
from jaxvi._form.layout import Layout
from jaxvi._form.region import Region, intersect
from jaxvi._form.reports import Report
from jaxvi._form.solution import Status
from jaxvi._jax.pytree import PyTree
from jaxvi._linalg.vectors import finite_or
from jaxvi._solver.chain import run_chain
from jaxvi._trace.cache import staged
from jaxvi._trace.closures import Closed, close
from jaxvi._trace.subgradients import close_safely, subgradient
from jaxvi.methods._defaults import default_chain


def best_response_gains(game: Any, x: PyTree, starts: int = 12) -> Array:
    """For each player, its cost at x less the lowest it can reach while the others stay.

    At an equilibrium all are 0. A solution of a game with costs that are not convex is only a
    stationary point, so check it here. The search runs from x and from `starts - 1` points round
    it: for such costs a gain is real, but a better response may exist. A player's entry is NaN
    if nothing was gained and no search was certified.

    >>> game = jaxvi.nash([lambda x: -x[0] ** 2, lambda x: x[1] ** 2], [sets.Box(-2.0, 2.0)] * 2)
    >>> print(jaxvi.best_response_gains(game, (0.0, 0.0)).round(6))
    [4. 0.]
    """
    if not isinstance(getattr(game, "operator", None), CostGradients):
        raise TypeError("`game` must come from `jaxvi.nash` or `jaxvi.minimax`.")
    if starts < 1:
        raise ValueError(f"`starts` must be at least 1, got {starts}.")
    return staged(_described, *prepare(None, game, x)[1:3])(_gains, starts=starts)


def _described(game: Any, profile: PyTree) -> tuple[Form, Array, Closed]:
    if isinstance(game, QVI):  # the others stay, and so do the sets
        game = VI(game.operator, game.feasible(profile))
    form, (x, *_) = flatten(None, game, profile, None)
    return form, x, close_safely(lambda y: game.operator.cost(profile, form.layout.unravel(y)), x)


def _gains(form: Form, x: Array, cost: Closed, starts: int) -> Array:
    profile = form.layout.unravel(x)
    owners = np.repeat(np.arange(len(profile)), [Layout.of(part).size for part in profile])
    shifts = np.random.default_rng(0).normal(size=(starts, len(x)))
    shifts[2::2] = -shifts[1:-1:2]
    shifts *= np.concatenate([[0], np.geomspace(0.3, 10, starts - 1)])[:, None]

    def search(player: Any, shift: Any) -> tuple[Array, Array]:
        moves = owners == player
        others = Region(jnp.where(moves, -jnp.inf, x), jnp.where(moves, jnp.inf, x), True, True)
        region = intersect([others, form.region])
        region = replace(
            region, lower=jnp.where(moves, region.lower, x), upper=jnp.where(moves, region.upper, x)
        )
        slope = close(lambda y: jnp.where(moves, subgradient(cost, y, "A cost"), 0), x)
        own = replace(form, terms=(Term(slope, set_valued=form.is_set_valued),), region=region)
        start = region.clip(x + shift * (1 + jnp.abs(x)))
        outcome = run_chain(default_chain(own), own, Report(start))
        solved = outcome.status == Status.SOLVED.value

        def gain(y: Array, allowed: Any) -> Array:
            allowed |= region.distance_estimate(y) <= accurate_tolerance(x.dtype)
            return jnp.where(allowed, finite_or(cost(x) - cost(y)), 0)

        return jnp.maximum(gain(start, False), gain(outcome.best.x, solved)), solved

    players = np.repeat(np.arange(len(profile)), starts)
    found = jax.vmap(search)(players, np.tile(shifts, (len(profile), 1)).astype(x.dtype))
    gains, solved = (part.reshape(len(profile), starts) for part in found)
    best = jnp.maximum(gains.max(1), 0)
    return jnp.where(solved.any(1) | (best > 0), best, jnp.nan)
