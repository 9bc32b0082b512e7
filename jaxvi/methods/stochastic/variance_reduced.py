"""The variance-reduced extragradient method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import when
from jaxvi._form.estimates import draw_cost
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.solution import Status
from jaxvi._linalg.vectors import ratio
from jaxvi.methods._steps import check_step, counted, give_up, running, step_at
from jaxvi.methods.pace import Pace
from jaxvi.methods.stochastic._frame import Stochastic, steepness

_SAFETY = 0.8  # of the longest step that the theory allows, since the slope is an estimate
_MEMORY = 256  # steps, over which the slope is averaged at most


class _State(NamedTuple):
    w: Array
    anchor: Array
    value: Array  # the whole sum there
    centre: Array  # the mean of the last epoch's points
    mean: Array  # and of this one's so far
    slope: Array  # the root mean square of the terms'
    seed: Array
    scale: Array
    k: Array
    evaluations: Array
    status: Array


class VarianceReduced(Stochastic):
    """Full accuracy on a `Stacked` sum from `batch` terms a step. By Alacaoglu and Malitsky.

    With p = batch / terms and G an unbiased estimate: u = (1 - p) x + p c, y = P(u - a F(w)),
    x <- P(u - a (F(w) + G(y) - G(w))). After each 1 / p steps, w moves to x and c to their mean.
    It needs a < sqrt(p) / L, for L the root mean square slope of G; with no `stepsize` it finds
    one. Pick it for very many terms that are alike, when a full-batch method needs many steps.

    >>> pulls = jaxvi.Stacked(jax.tree_util.Partial(lambda t, x: x - t, jnp.arange(100.0)))
    >>> method, key = methods.VarianceReduced(), jax.random.key(0)
    >>> print(jaxvi.solve(jaxvi.VI(pulls), 0.0, method, key=key).x.round(6))
    49.5
    """

    takes = ("resolvent", "moving set", "steps by part")

    def _epoch(self, form: Form) -> int:
        return -(-form.evaluations // draw_cost(form, self.batch))

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        seed, w, scale, slope = self._begin(form, x, duals)
        value = Lifted(form, scale).operator(w)
        count = jnp.int32(form.evaluations + 2 * draw_cost(form, self.batch))
        return _State(w, w, value, w, w, slope, seed, scale, jnp.int32(0), count, running())

    def advance(self, form: Form, state: _State) -> _State:
        lifted, epoch, status = self._estimate(form, state), self._epoch(form), state.status
        step = _SAFETY / (state.slope * epoch**0.5)
        step = step if self.stepsize is None else step_at(self.stepsize, state.k, state.w)
        pulled = state.w + (state.centre - state.w) / epoch
        y = lifted.backward(pulled - step * state.value, step)
        ahead, behind = lifted.operator(y), lifted.operator(state.anchor)
        w, slope = (
            lifted.backward(pulled - step * (state.value + (ahead - behind)), step),
            state.slope,
        )
        if self.stepsize is None:
            found = steepness(state.anchor, y, state.value, state.value + (ahead - behind))
            memory = jnp.minimum(2 + state.k // 4, min(4 * epoch, _MEMORY)).astype(w.dtype)
            slope *= jnp.sqrt(1 + (ratio(found, slope) ** 2 - 1) / memory)
            # One term may be far steeper than the mean, but must not throw x about.
            keeps, limit = (
                (step * found <= 1) & jnp.isfinite(w).all(),
                jnp.finfo(w.dtype).max ** 0.25,
            )
            slope = jnp.where(keeps, jnp.maximum(slope, 1 / limit), 2 * state.slope)
            status = give_up(status, slope > limit**3, Status.NONFINITE)
            w = jnp.where(keeps, w, pulled)
        age = (state.k % epoch + 1).astype(w.dtype)
        state = state._replace(
            w=w,
            mean=state.mean + (w - state.mean) / age,
            slope=slope,
            k=state.k + 1,
            evaluations=counted(state.evaluations, 2 * draw_cost(form, self.batch)),
            status=check_step(status, step),
        )

        def anchored(old: _State) -> _State:
            value = Lifted(form, old.scale).operator(old.w)
            count = counted(old.evaluations, form.evaluations)
            return old._replace(anchor=old.w, value=value, centre=old.mean, evaluations=count)

        return when(state.k % epoch == 0, anchored, state)

    def pace(self, form: Form) -> Pace:
        pace = super().pace(form)
        steps, terms = min(max(pace.steps, 2000 * self._epoch(form)), 2**30), pace.terms_a_step
        return pace._replace(steps=steps, terms_a_step=terms and terms + terms // 2)
