"""What the defaults try on a finite game when Newton's method fails."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._form.form import Form, Term
from jaxvi._form.lifted import Lifted
from jaxvi._form.reports import Report
from jaxvi._form.solution import Status
from jaxvi._jax.directions import scattered
from jaxvi._linalg.vectors import joined, ratio
from jaxvi._trace.closures import close
from jaxvi.methods.base import Method
from jaxvi.methods.newton.semismooth import Newton
from jaxvi.methods.pace import Pace
from jaxvi.methods.paths._arclength import Course, Walk, advance, begin


class _State(NamedTuple):
    walk: Walk
    prior: Array
    weights: Array

    @property
    def evaluations(self) -> Array:
        return self.walk.evaluations

    @property
    def status(self) -> Array:
        """Only the certificate can say SOLVED."""
        has_ended = self.walk.status == Status.SOLVED.value
        return jnp.where(has_ended, Status.STALLED.value, self.walk.status)

    @property
    def estimate(self) -> Array:
        return jnp.inf + self.walk.length


def simplices(form: Form) -> list[range]:
    """The entries of each, if the set is a product of simplices; else none."""
    region, found = form.region, []
    for start, stop, length in region.factors:
        if isinstance(length, int):
            found += [range(first, first + length) for first in range(start, stop, length)]
    is_whole = sum(map(len, found)) == form.size and len(found) == region.row_count
    return found if is_whole and not region.inequalities else []


def _players(form: Form) -> np.ndarray:
    """A row for each, with 1 at its entries."""
    rows = [np.isin(np.arange(form.size), part) for part in simplices(form)]
    return np.array(rows, form.layout.dtype)


def _course(form: Form, prior: Array, weights: Array) -> Course:
    players = _players(form)

    def at(t: Array) -> Lifted:
        def operator(x: Array) -> Array:
            value = form.operator(x)
            value -= (players @ value / players.sum(1)) @ players  # which changes no best response
            return (1 - t) * (x - prior) + t * weights * value

        mixed = replace(form, terms=(Term(close(operator, prior)),), affine=None)
        return Lifted(mixed, jnp.ones(len(players), prior.dtype))

    return Course(at, jnp.array([0, 1], prior.dtype), 0.3, is_thorough=False)


class Homotopy(Method):
    """It follows the solutions of (1 - t) (x - prior) + t F(x), on a product of simplices.

    At t = 0 there is only one, and the set is bounded. So for almost every prior the curve leads to
    t = 1, whatever folds and corners lie on the way. Unlike the logit path, it gets there.
    """

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        players = _players(form)
        totals = (players @ (x := form.region.project(x))) @ players
        prior = ratio(x, totals) + (1.5 + scattered(len(x), x.dtype)) / len(x)
        prior *= totals / ((players @ prior) @ players)
        value = form.operator(prior)
        spread = jnp.abs(value - (players @ value / players.sum(1)) @ players)
        slopes = jax.jacfwd(form.operator)(prior)
        slopes -= players.T @ (players @ slopes / players.sum(1)[:, None])
        sizes = (players * jnp.maximum(spread, jnp.abs(slopes * totals).max(1))).max(1)
        weights = totals * (ratio(1, sizes, 1) @ players)
        w = joined([prior, jnp.zeros(len(players), x.dtype)], x)
        walk = begin(_course(form, prior, weights), w, jnp.zeros((), x.dtype))
        units = joined([totals, players @ prior, jnp.ones(1, x.dtype)], x)
        return _State(walk._replace(units=jnp.where(units > 0, units, 1)), prior, weights)

    def advance(self, form: Form, state: _State) -> _State:
        return state._replace(walk=advance(_course(form, state.prior, state.weights), state.walk))

    def report(self, form: Form, state: _State) -> Report:
        x = form.region.project(state.walk.here.v[: form.size])
        return Report(x, jnp.zeros(form.region.dual_size, x.dtype))

    def pace(self, form: Form) -> Pace:
        steps = 20_000  # with no check, since no point before the end is of use
        return (
            Newton().pace(form)._replace(steps=steps, gap=steps, checks_start=False, restarts=False)
        )
