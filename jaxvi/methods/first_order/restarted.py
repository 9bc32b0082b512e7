"""Restarts from the average."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import when
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.reports import Report
from jaxvi._form.slopes import step_near
from jaxvi._form.solution import RUNNING
from jaxvi._jax.pytree import is_overridden, select
from jaxvi._linalg.vectors import norm, ratio
from jaxvi.methods._steps import status_of
from jaxvi.methods.base import Method, require_method
from jaxvi.methods.first_order._frame import FirstOrder
from jaxvi.methods.first_order.mirror_prox import MirrorProx
from jaxvi.methods.first_order.projected_gradient import ProjectedGradient
from jaxvi.methods.pace import CHEAP_STEPS, Pace

_PERIOD = CHEAP_STEPS  # steps between two looks at the residual
_FACTOR = 0.2  # the fall in the residual that calls for a restart
_OVERDUE = 0.36  # the share of all steps after which one is due in any case


class _State(NamedTuple):
    inner: Any
    mean: Array
    weight: Array
    reference: Array  # the residual at the last restart
    step: Array  # at which the residual is taken
    k: Array
    age: Array  # steps since the last restart
    evaluations: Array

    @property
    def status(self) -> Array:
        return status_of(self.inner)

    @property
    def x(self) -> Array:
        return self.inner.x


class _Plain(NamedTuple):
    """A method that is restarted from its estimate alone."""

    method: Method

    def _position(self, form: Form, state: Any) -> tuple[Array, Lifted, Any, Any]:
        """The iterate, its space, and if the method keeps them its last step and its age."""
        x = self.method.report(form, state).x
        return x, Lifted(form, x[:0]), None, None

    def _restarted(self, form: Form, state: Any, w: Array, value: Array) -> Any:
        return self.method.start(form, w)


class Restarted(Method):
    """Restart a first-order `method` from its average whenever the residual has fallen fivefold.

    The last iterate is taken instead if it is better. Averaging cancels the circling of games
    and linear programs, and restarting makes their convergence linear. The method may be your own.

    >>> game = jaxvi.VI(jaxvi.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0]))
    >>> print(jaxvi.solve(game, method=methods.Restarted(methods.Popov())).x.round(6))
    [1. 2.]
    """

    method: Any

    def __post_init__(self) -> None:
        require_method("The `method` of Restarted", method := self.method)
        is_users = not isinstance(method, Method) or is_overridden(method, "advance", "step")
        if not (is_users or isinstance(method, (FirstOrder, MirrorProx, ProjectedGradient))):
            raise TypeError(
                "The `method` of Restarted must be a first-order method, such as "
                f"`methods.Extragradient()`, or your own; got {method!r}."
            )

    @classmethod
    def _objection(cls, form: Form) -> str | None:
        return FirstOrder._objection(form)

    @property
    def _restartable(self) -> Any:
        knows_how = isinstance(self.method, (FirstOrder, MirrorProx))
        return self.method if knows_how else _Plain(self.method)

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        inner, zero = self.method.start(form, x, duals), jnp.int32(0)
        w, _, step, _ = self._restartable._position(form, inner)
        step = step_near(form, w) if step is None else step
        far = jnp.full_like(step, jnp.inf)
        return _State(inner, w, 0 * step, far, step, zero, zero, inner.evaluations)

    def _refreshed(self, form: Form, state: _State) -> _State:
        return state._replace(inner=self.method._refreshed(form, state.inner))

    def advance(self, form: Form, state: _State) -> _State:
        inner = self.method.advance(form, state.inner)
        w, _, step, age = self._restartable._position(form, inner)
        step, age = (state.step, state.age + 1) if step is None else (step, age)
        share = jnp.where(age > state.age, step, 0)  # a step that was thrown away has none
        weight = state.weight + share
        mean = state.mean + ratio(share, weight) * (w - state.mean)
        count = state.evaluations + inner.evaluations - state.inner.evaluations
        state = _State(inner, mean, weight, state.reference, step, state.k + 1, age, count)
        return when(state.k % _PERIOD == 0, lambda s: self._review(form, s), state)

    def _review(self, form: Form, state: _State) -> _State:
        (last, lifted, *_), step = self._restartable._position(form, state.inner), state.step

        def judged(w: Array) -> tuple[Array, Array, Array]:
            value = lifted.operator(w)
            return w, value, ratio(norm(w - lifted.backward(w - step * value, step)), step)

        points, values, residuals = jax.vmap(judged)(jnp.stack([state.mean, last]))
        both = ((points[i], values[i], residuals[i]) for i in (0, 1))
        w, value, residual = select(residuals[0] < residuals[1], *both)
        each = form.evaluations if self.pace(form).counts_terms else 1
        state = state._replace(evaluations=state.evaluations + 2 * each)
        inner = self._restartable._restarted(form, state.inner, w, value)
        fresh = _State(inner, w, 0 * step, residual, step, state.k, 0 * state.k, state.evaluations)
        overdue = state.age > _OVERDUE * state.k + _PERIOD
        restarts = (residual <= _FACTOR * state.reference) | overdue
        return select(restarts & (state.status == RUNNING.value), fresh, state)

    def report(self, form: Form, state: _State) -> Report:
        return self.method.report(form, state.inner)

    def pace(self, form: Form) -> Pace:
        pace, own = super().pace(form), self.method.pace(form)
        return pace._replace(
            block=CHEAP_STEPS, counts_terms=own.counts_terms, kind_of_report=own.kind_of_report
        )
