"""The frame of the first-order methods: the lifted problem, and steps that find their own size."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.reports import Report
from jaxvi._form.slopes import defined_start, step_near
from jaxvi._form.solution import Status
from jaxvi._jax.pytree import select
from jaxvi._linalg.vectors import norm, ratio
from jaxvi.methods._steps import check_step, give_up, running, step_at
from jaxvi.methods.base import Method
from jaxvi.methods.pace import CHEAP_STEPS, Pace


class Iterate(NamedTuple):
    """What a method carries from step to step. Each uses the fields it needs."""

    w: Array  # the estimate, which lies in the set
    value: Array  # G at the point where it was last evaluated
    past: Array  # a second point: an earlier one, an anchor or an average
    past_value: Array | None
    last_step: Array
    age: Array  # steps since it was begun


class Trial(NamedTuple):
    """A step, with two points and the values there, which show how steep G is."""

    iterate: Iterate
    points: tuple[Array, Array]
    values: tuple[Array, Array]


class FirstOrderState(NamedTuple):
    iterate: Iterate
    step: Array
    scale: Array
    k: Array
    evaluations: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.iterate.w[: len(self.iterate.w) - len(self.scale)]


class FirstOrder(Method):
    """A subclass defines `_try`, one step of a given size.

    With no `stepsize`, a step whose size times the slope it met exceeds `_limit` is thrown away
    and tried again shorter. So no Lipschitz constant is needed, and no inner loop.
    """

    stepsize: Any = None

    takes = ("resolvent", "moving set", "steps by part")
    _limit: ClassVar[float] = 0.95
    _cost: ClassVar[int] = 1  # evaluations a step
    _remembers_value: ClassVar[bool] = False
    # The point whose value a step begins with; None where the paper itself reuses an old one.
    _steps_from: ClassVar[str | None] = "w"

    @classmethod
    def _objection(cls, form: Form) -> str | None:
        kinked = "a kinked constraint" if form.is_kinked else None
        return super()._objection(form) or kinked

    def _try(self, lifted: Lifted, old: Iterate, step: Array) -> Trial:
        raise NotImplementedError

    def _iterate_at(self, w: Array, value: Array, step: Array) -> Iterate:
        return Iterate(w, value, w, value if self._remembers_value else None, step, jnp.int32(0))

    def start(self, form: Form, x: Array, duals: Array | None = None) -> FirstOrderState:
        x = defined_start(form, x)
        lifted = Lifted.of(form, x)
        w, zero = lifted.clip(lifted.join(x, duals)), jnp.int32(0)
        value = lifted.operator(w)
        if self.stepsize is None:
            step = 0.5 * self._limit * step_near(form, x)
        else:
            step = step_at(self.stepsize, zero, w)
        count = zero + 1 + (self.stepsize is None)
        iterate = self._iterate_at(w, value, step)
        return FirstOrderState(iterate, step, lifted.scale, zero, count, running())

    def _refreshed(self, form: Form, state: FirstOrderState) -> FirstOrderState:
        if self._steps_from is None:
            return state
        lifted = Lifted(form, state.scale)
        value = lifted.operator(lifted.clip(getattr(state.iterate, self._steps_from)))
        return state._replace(iterate=state.iterate._replace(value=value))

    def advance(self, form: Form, state: FirstOrderState) -> FirstOrderState:
        old, status = state.iterate, state.status
        step = state.step if self.stepsize is None else step_at(self.stepsize, state.k, old.w)
        new, (a, b), (at_a, at_b) = self._try(Lifted(form, state.scale), old, step)
        new = new._replace(last_step=step, age=old.age + 1)
        if self.stepsize is None:
            # A move lost in rounding says nothing about the slope.
            moved = norm(a - b) + 4 * jnp.finfo(a.dtype).eps * norm(a)
            steepness = lax.stop_gradient(ratio(norm(at_a - at_b), moved))
            finite = jnp.isfinite(steepness + new.value.sum())
            keep, step = self._next_step(old, step, jnp.where(finite, steepness, jnp.inf))
            new = select(keep & finite, new, old)
            step = jnp.where(finite, step, state.step / 4)
            status = give_up(status, step < jnp.finfo(step.dtype).tiny ** 0.75, Status.NONFINITE)
        status = check_step(status, step)
        count = state.evaluations + self._cost
        return FirstOrderState(new, step, state.scale, state.k + 1, count, status)

    def _next_step(self, old: Iterate, step: Array, steepness: Array) -> tuple[Array, Array]:
        """Whether to keep the step just tried, and the size of the next."""
        largest = jnp.finfo(step.dtype).max ** 0.25
        ceiling = jnp.minimum(ratio(0.8 * self._limit, steepness, jnp.inf), largest)
        growth = 1.02 + 1 / (1 + 0.1 * old.age.astype(step.dtype))
        return step * steepness <= self._limit, jnp.clip(ceiling, step / 10, growth * step)

    def _kept(self, form: Form, state: FirstOrderState) -> Any:
        point = Lifted(form, state.scale).split(state.iterate.w)
        return point, state.step, state.k, state.iterate.age

    def _resumed(self, form: Form, kept: Any) -> FirstOrderState:
        point, step, k, age = kept
        state = self.start(form, *point)
        return state._replace(iterate=state.iterate._replace(age=age), step=step, k=k)

    def _position(self, form: Form, state: FirstOrderState) -> tuple[Array, Lifted, Any, Any]:
        iterate = state.iterate
        return iterate.w, Lifted(form, state.scale), iterate.last_step.min(), iterate.age

    def _restarted(self, form: Form, state: FirstOrderState, w: Array, value: Array) -> Any:
        return state._replace(iterate=self._iterate_at(w, value, state.iterate.last_step))

    def report(self, form: Form, state: FirstOrderState) -> Report:
        return Lifted(form, state.scale).report(state.iterate.w)

    def pace(self, form: Form) -> Pace:
        return super().pace(form)._replace(block=CHEAP_STEPS)
