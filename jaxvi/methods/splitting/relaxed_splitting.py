"""Relaxed-projection splitting."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import inner_loop
from jaxvi._form.estimates import draw_cost, is_drawn, taken_whole
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.pytree import static
from jaxvi._linalg.vectors import dot, ratio
from jaxvi.methods._averages import Averages, Evidence
from jaxvi.methods._halfspaces import Halfspace, multipliers_of_two
from jaxvi.methods._schedules import power
from jaxvi.methods._steps import give_up, require_batch, step_at
from jaxvi.methods.pace import Pace
from jaxvi.methods.splitting._averaging import Averaging, AveragingState
from jaxvi.methods.splitting._cycle import cycle, exact, largest_element
from jaxvi.methods.splitting._drawing import Draws, long_block
from jaxvi.methods.splitting._relaxed import (
    INNER_STEPS,
    is_far,
    linearised,
    onto,
    within_bounds,
)


class _Approach(NamedTuple):
    """The inner loop, which brings y near the set."""

    y: Array
    normal: Array  # of the last halfspace, on whose boundary y lies
    row: Array
    rows: Array  # z - y as a combination of the rows' gradients
    status: Array
    inverse_square: Array  # of the normal's length

    def halfspace(self) -> Halfspace:
        return Halfspace(self.normal, jnp.zeros((), self.y.dtype), self.y, self.inverse_square)


class RelaxedSplitting(Averaging):
    """Relaxed-projection splitting (Bello Cruz and Díaz Millán), for T = T1 + ... + Tm on c <= 0.

    An inner loop of halfspace projections brings z within theta a_k of the set, ending on a
    halfspace H. Then y <- P_H(y - a_k u_i), u_i in T_i(y), for each term, and x is the average
    of the cycles' ends. It needs no projection on the set and no resolvent, and every term may
    be point-to-set. Expect about three digits after 100,000 steps.

    `normalize` divides a_k by max(1, |u_1|, ..., |u_m|). `restart` also keeps an average that
    starts afresh at powers of two, and reports the one with the better certificate.

    With `batch`, a cycle takes so many terms of each `Stacked` sum at random, and `normalize` then
    divides by the size of earlier cycles. Of a `Polyhedron` with very many rows it takes so many
    too, beside those that were nearest to binding. The certificate is on all terms and rows.

    >>> terms = jaxvi.Sum(jaxvi.Subdifferential(jnp.linalg.norm), lambda x: x - 3.0)
    >>> problem = jaxvi.VI(terms, sets.Sublevel(lambda x: x @ x - 2.0))
    >>> print(jaxvi.solve(problem, jnp.zeros(2), methods.RelaxedSplitting()).x.round(2))
    [1. 1.]
    """

    stepsize: Any = power()
    theta: Any = 1.0
    normalize: bool = static(default=True)
    restart: bool = static(default=True)
    batch: int | None = static(default=None)

    def __post_init__(self) -> None:
        if self.batch is not None:
            require_batch(self.batch)

    def start(self, form: Form, x: Array, duals: Array | None = None) -> AveragingState:
        state = super().start(form, x, duals)
        if self.batch is None or self._drawn_a_step(form) is None:
            return state
        draws = Draws.at(form, state.z, self.batch)
        averages = Averages.empty(draws.part(form, 0, self.batch)[0], state.z, self.restart)
        return state._replace(averages=averages, draws=draws)

    def advance(self, form: Form, state: AveragingState) -> AveragingState:
        if (draws := state.draws) is None:
            return self._cycled(form, state)[0]
        part, picks = draws.part(form, state.k, self.batch)
        new, step, evidence = self._cycled(part, state)
        weight = (state.k + 1).astype(step.dtype)
        draws = draws.with_rows(form, part, picks, new.z, (weight * evidence.rows, weight * step))
        if self.normalize:
            draws = draws.after(state.k, new.z, part.operator(state.z))
        return new._replace(draws=draws)

    def _cycled(self, form: Form, state: AveragingState) -> tuple[AveragingState, Array, Evidence]:
        region, z = form.region, state.z
        size = step_at(self.stepsize, state.k, z)
        near = None if region.has_formula else self._approach(form, state, self.theta * size)
        y = z if near is None else region.clip(near.y)
        step, count = size, form.evaluations
        if self.normalize and state.draws is not None:  # by this cycle's terms, it would be biased
            step, count = state.draws.scaled(size), 2 * count
        elif self.normalize:
            step, count = (
                size / jnp.maximum(1, largest_element(form, y)),
                count + count * (count > 1),
            )
        evidence, project = Evidence.none(form, z), exact(form)
        if near is not None:
            evidence = evidence.with_normal(z - near.y, near.rows)
            _, evidence = within_bounds(region, near.y, evidence)
            project = onto(region, near.halfspace(), near.row)
        z, evidence = cycle(form, y, step, project, evidence)
        state = state if near is None else state._replace(status=near.status)
        return state.after(z, size, state.averaged(step, z, evidence), count), step, evidence

    def report(self, form: Form, state: AveragingState) -> Report:
        if state.draws is None:
            return super().report(form, state)
        averages = state.averages
        if (picks := state.draws.rows) is not None:
            rows = ratio(picks.forces, picks.weight)
            with_rows = lambda each: each and each._replace(mean=each.mean._replace(rows=rows))
            averages = Averages(*map(with_rows, averages))
        return averages.report(taken_whole(form, self.batch))

    def _drawn_a_step(self, form: Form) -> float | None:
        if self.batch is None:
            return None
        if (block := long_block(form.region, self.batch)) is not None:
            # In the units of a check, which costs as many rows as there are.
            rows = 2 * form.size + self.batch
            return form.evaluations * rows / form.region.rows[block].size
        return draw_cost(form, self.batch) if is_drawn(form, self.batch) else None

    def _approach(self, form: Form, state: AveragingState, reach: Array) -> _Approach:
        region, z = form.region, state.z

        def goes_on(near: _Approach) -> Array:
            return is_far(region, state.anchor, near.y, reach) & (near.status == RUNNING.value)

        def step(old: _Approach) -> _Approach:
            cut = region.cut(old.y)
            a, b, empty = multipliers_of_two(z, old.y, linearised(cut, old.y))
            y = jnp.where(empty, old.y, z - a * cut.normal - b * (z - old.y))
            is_clear = cut.value > jnp.finfo(z.dtype).eps ** 0.5  # not an outside made by rounding
            status = give_up(old.status, empty & is_clear, Status.INFEASIBLE)
            rows, inverse = a * cut.row + b * old.rows, ratio(1, dot(cut.normal, cut.normal))
            return _Approach(y, cut.normal, cut.row, rows, status, inverse)

        # The first pass has W = everything, and inside the set so is H.
        cut = region.cut(z)
        normal = jnp.where(cut.value > 0, cut.normal, 0)
        inverse = ratio(1, dot(normal, normal))
        length = cut.value * inverse
        y, rows = z - length * normal, length * cut.row
        start = _Approach(y, normal, cut.row, rows, state.status, inverse)
        return inner_loop(goes_on, step, start, INNER_STEPS)

    def pace(self, form: Form) -> Pace:
        return super().pace(form)._replace(terms_a_step=self._drawn_a_step(form))
