"""Nemirovski's mirror-prox method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.reports import Report
from jaxvi._form.slopes import defined_start, step_near
from jaxvi._form.solution import Status
from jaxvi._jax.pytree import select
from jaxvi._linalg.vectors import dot, max_norm, norm, ratio
from jaxvi.methods._steps import check_step, give_up, running, step_at
from jaxvi.methods.base import Method
from jaxvi.methods.first_order._frame import FirstOrder
from jaxvi.methods.first_order._mirrors import Mirror
from jaxvi.methods.pace import CHEAP_STEPS, Pace

_AIM = 0.8  # for the step times the slope, in the mirror's own norms
_GROWTH = 1.2


class _Point(NamedTuple):
    w: Array
    value: Array


class _State(NamedTuple):
    at: _Point
    mean: _Point  # whose value is the mean of the values
    weight: Array
    step: Array
    age: Array
    centre: Array
    scale: Array
    k: Array
    evaluations: Array
    status: Array


class MirrorProx(Method):
    """The extragradient method with D for the distance: y = M(x, a F(x)), x <- M(x, a F(y)).

    M(x, g) minimises <g, .> + D(., x). D is the relative entropy on a `Simplex`, the dilated one on
    a `Treeplex`, and Euclidean on other parts of a `Product`. With no `stepsize` it keeps a step
    only if a <F(y) - F(x), y - x+> <= D(x+, y) + D(y, x), so it needs no Lipschitz constant. It
    reports the last x or the average of y, whichever has the smaller residual. Pick it for
    large games at moderate accuracy, and put `Restarted` round it for more.

    >>> payoffs = jnp.array([[2.0, -1.0], [-1.0, 1.0]])
    >>> game = jaxvi.minimax(lambda x, y: x @ payoffs @ y, sets.Simplex(), sets.Simplex())
    >>> print(jaxvi.solve(game, (jnp.ones(2), jnp.ones(2)), methods.MirrorProx()).x[0].round(6))
    [0.4 0.6]
    """

    stepsize: Any = None

    takes = ("resolvent", "moving set", "steps by part")

    @classmethod
    def _objection(cls, form: Form) -> str | None:
        return FirstOrder._objection(form)

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        lifted = Lifted.of(form, x := defined_start(form, x))
        w, zero = lifted.clip(lifted.join(x, duals)), jnp.int32(0)
        at, step = _Point(w, lifted.operator(w)), step_near(form, x) / 2
        if Mirror(lifted, w).factors:  # an entry's move is the Euclidean one times its own size
            step /= jnp.clip(lax.stop_gradient(ratio(dot(x, x), jnp.abs(x).sum(), 1)), 1e-6, 1)
        centre = self._centre(lifted, w)
        return _State(at, at, 0 * step, step, zero, centre, lifted.scale, zero, zero + 2, running())

    def _centre(self, lifted: Lifted, w: Array) -> Array:
        return lifted.form.region.project(w) if Mirror(lifted, w).factors else w

    def _refreshed(self, form: Form, state: _State) -> _State:
        lifted, w = Lifted(form, state.scale), state.at.w
        at = _Point(w, lifted.operator(lifted.clip(w)))
        return state._replace(at=at, centre=self._centre(lifted, w))

    def advance(self, form: Form, state: _State) -> _State:
        mirror, (w, value) = Mirror(Lifted(form, state.scale), state.centre), state.at
        step = state.step if self.stepsize is None else step_at(self.stepsize, state.k, w)
        # A share that starts at 0 would take long to rise, unless it belongs there.
        pull = lax.stop_gradient(step * jnp.maximum(_pull(mirror, w, value), 0))
        least = jnp.where(state.k == state.age, jnp.minimum(pull, 1) / 10, 0) * (state.age == 0)
        y = mirror.stepped(w, value, step, least)
        ahead = _Point(y, mirror.lifted.operator(y))
        new = mirror.stepped(w, ahead.value, step, least)
        age, status = state.age + 1, state.status
        weight = state.weight + (share := step.min())
        mean = _Point(*(m + ratio(share, weight) * (p - m) for m, p in zip(state.mean, ahead)))
        at = _Point(new, mirror.lifted.operator(new))
        moved = state._replace(at=at, mean=mean, weight=weight, age=age, step=step.min())
        if self.stepsize is None:
            room = mirror.divergence(new, y) + mirror.divergence(y, w)
            room += (4 * jnp.finfo(w.dtype).eps) ** 2 * (dot(w, w) + len(mirror.factors))
            used = lax.stop_gradient(ratio(step * dot(ahead.value - value, y - new), room))
            is_finite = jnp.isfinite(used + at.value.sum())
            # On a rotation, `used` is 2 s^2 / (1 + s^2) for s the step times the slope.
            factor = _AIM * jnp.sqrt(jnp.maximum(2 / jnp.maximum(used, 1e-3) - 1, 0.1))
            factor = jnp.where(
                is_finite, jnp.minimum(factor, _GROWTH + 4 / age.astype(w.dtype)), 0.25
            )
            step = jnp.minimum(factor * step, jnp.finfo(w.dtype).max ** 0.25)
            moved = select(is_finite & (used <= 1), moved, state)._replace(step=step)
            status = give_up(status, step < jnp.finfo(w.dtype).tiny ** 0.75, Status.NONFINITE)
        count = state.evaluations + 2
        return moved._replace(k=state.k + 1, evaluations=count, status=check_step(status, step))

    def _position(self, form: Form, state: _State) -> tuple[Array, Lifted, Any, Any]:
        return state.at.w, Lifted(form, state.scale), state.step, state.age

    def _restarted(self, form: Form, state: _State, w: Array, value: Array) -> _State:
        at = _Point(w, value)
        return state._replace(at=at, mean=at, weight=0 * state.weight, age=0 * state.age)

    def report(self, form: Form, state: _State) -> Report:
        lifted = Lifted(form, state.scale)
        one = jnp.ones_like(state.step)
        last, mean = (norm(w - lifted.backward(w - value, one)) for w, value in state[:2])
        return lifted.report(jnp.where(mean < last, state.mean.w, state.at.w))

    def pace(self, form: Form) -> Pace:
        return super().pace(form)._replace(block=CHEAP_STEPS)


def _pull(mirror: Mirror, w: Array, value: Array) -> Array:
    """By how much the best entry beats those that are played: about 0 at a solution."""
    gains = [
        ratio(dot(w[at], value[at]), w[at].sum()) - value[at].min() for at, _ in mirror.factors
    ]
    return max_norm(jnp.stack(gains)) if gains else 0 * w[0]
