"""Restarts from the average."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._form.lifted import Lifted
from jaxvi._jax.loops import when
from jaxvi._jax.pytree import pytree_dataclass, select
from jaxvi._linalg.vectors import norm, ratio
from jaxvi.methods.base import Method
from jaxvi.methods.first_order._frame import FirstOrder, FirstOrderState

_PERIOD = 32  # steps between two looks at the residual
_FACTOR = 0.2  # the fall in the residual that calls for a restart


class _State(NamedTuple):
    inner: FirstOrderState
    mean: Array
    weight: Array
    reference: Array  # the residual at the last restart

    @property
    def evaluations(self) -> Array:
        return self.inner.evaluations

    @property
    def status(self) -> Array:
        return self.inner.status


@pytree_dataclass
class Restarted(Method):
    """Restart a first-order `method` from its average whenever the residual has fallen fivefold.

    The last iterate is taken instead if it is better. Averaging cancels the circling of games
    and linear programs, and restarting makes their convergence linear.

    >>> game = jaxvi.VI(jaxvi.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0]))
    >>> print(jaxvi.solve(game, method=methods.Restarted(methods.Popov())).x.round(6))
    [1. 2.]
    """

    method: Any

    def __post_init__(self) -> None:
        if not isinstance(self.method, FirstOrder):
            raise TypeError(
                "The `method` of Restarted must be a first-order method, such as "
                f"`methods.Extragradient()`; got {self.method!r}."
            )

    @classmethod
    def _objection(cls, flat: Flat) -> str | None:
        return FirstOrder._objection(flat)

    def _start(self, flat: Flat, guess: Report) -> _State:
        inner = self.method._start(flat, guess)
        return _State(inner, inner.iterate.w, 0 * inner.step, jnp.full_like(inner.step, jnp.inf))

    def _refreshed(self, flat: Flat, state: _State) -> _State:
        return state._replace(inner=self.method._refreshed(flat, state.inner))

    def _advance(self, flat: Flat, state: _State) -> _State:
        inner = self.method._advance(flat, state.inner)
        step = jnp.where(inner.iterate.age > state.inner.iterate.age, inner.iterate.last_step, 0)
        weight = state.weight + step
        mean = state.mean + ratio(step, weight) * (inner.iterate.w - state.mean)
        state = _State(inner, mean, weight, state.reference)
        return when(inner.k % _PERIOD == 0, lambda s: self._review(flat, s), state)

    def _review(self, flat: Flat, state: _State) -> _State:
        inner, lifted = state.inner, Lifted(flat, state.inner.scale)
        iterate, step = inner.iterate, inner.iterate.last_step

        def judged(w: Array) -> tuple[Array, Array, Array]:
            value = lifted.operator(w)
            return w, value, ratio(norm(w - lifted.backward(w - step * value, step)), step)

        points, values, residuals = jax.vmap(judged)(jnp.stack([state.mean, iterate.w]))
        w, value, residual = select(
            residuals[0] < residuals[1], *((points[i], values[i], residuals[i]) for i in (0, 1))
        )
        inner = inner._replace(evaluations=inner.evaluations + 2)
        overdue = iterate.age > 0.36 * inner.k + _PERIOD
        fresh = inner._replace(iterate=self.method._iterate_at(w, value, step))
        restarts = (residual <= _FACTOR * state.reference) | overdue
        return select(restarts, _State(fresh, w, 0 * step, residual), state._replace(inner=inner))

    def _report(self, flat: Flat, state: _State) -> Report:
        return self.method._report(flat, state.inner)
