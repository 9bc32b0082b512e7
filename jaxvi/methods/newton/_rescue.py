"""What the defaults try when Newton's steps lead astray."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import when
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.reports import Report
from jaxvi._form.slopes import defined_start
from jaxvi._form.solution import Status
from jaxvi._jax.directions import scattered
from jaxvi._jax.pytree import select
from jaxvi._linalg.square import Matrix
from jaxvi._linalg.vectors import dot, finite_or, max_norm, norm, positive, ratio
from jaxvi.methods._search import backtrack
from jaxvi.methods._steps import give_up, running
from jaxvi.methods.base import Method
from jaxvi.methods.newton._equations import NormalMap
from jaxvi.methods.newton.semismooth import Newton, equation_of, off_bounds, uses_rows
from jaxvi.methods.pace import Pace

_ATTEMPTS = 8  # the two kinds of step take turns, from the start and then from points round it
_PATIENCE = 40  # steps in which an attempt must halve its residual
_LONGEST = 250  # steps of one attempt
_SHRINK = 0.1  # of a unit in one step, so that an entry can still be seen to reach 0
_SHORTER, _TRIES = 0.6, 4  # of the line search: few, since more damping also turns the step
_SHORT_OF_BOUND = 0.99  # of the way
_SOME, _MOST = 0.05, 0.5  # of the promised gain: enough to take a step, and to trust the model
# The damping's factors after a trusted step, after any other that is taken, and after none.
_EASED, _STIFFENED, _REFUSED = 0.3, 1.5, 10
_LEAST_DAMPING, _MOST_DAMPING = 1e-8, 1e8  # per unit of the merit
_SHAKE = 4  # the greatest factor by which a later start differs from the first


class _State(NamedTuple):
    z: Array
    w: Array
    value: Array
    steps: Array  # for which z stands for w
    units: Array
    damping: Array
    record: Array  # the merit when it last halved
    idle: Array  # steps since then
    age: Array
    attempt: Array
    origin: Array
    scale: Array
    estimate: Array
    evaluations: Array
    status: Array


class Rescue(Method):
    """Damped steps in units that follow the iterate, so that no entry is too small to count.

    Levenberg-Marquardt steps are short where the Jacobian is singular, so they neither slide
    along a ray of solutions nor let multipliers grow. Implicit steps along -F ignore the merit,
    and so get home where it rewards running away.
    """

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        x = defined_start(form, x)
        lifted = Lifted.of(form, x, uses_rows(form))
        w = lifted.clip(lifted.join(x, duals))
        return _begin(lifted, w, w, jnp.int32(0), jnp.int32(0))

    def advance(self, form: Form, state: _State) -> _State:
        lifted, w, flows = Lifted(form, state.scale), state.w, state.attempt % 2 == 1
        equation = equation_of(lifted)
        jacobian = lifted.jacobian(off_bounds(lifted, w)).mapped(finite_or)
        units, steps = _units(jacobian, state, isinstance(equation, NormalMap))
        z = equation.rescaled(state.z, w, steps / state.steps)
        residual = equation.residual(z, w, steps * state.value) / units
        merit, (a, b, c) = norm(residual), equation.slopes(z, steps * state.value)
        damping = state.damping * merit + 8 * jnp.finfo(merit.dtype).eps
        # An entry that F repels needs a weight above that slope, or its step would turn round.
        proximal = jnp.where(flows, damping + 2 * positive(-steps * jacobian.diagonal()), 0)
        matrix, rows, diagonal = equation.system(
            jacobian, z, steps, (a, b + c * proximal, c * steps)
        )
        matrix = matrix.scaled(rows / units, units).plus_diagonal(diagonal)
        least = jnp.finfo(merit.dtype).eps
        move = matrix.least_squares(-residual, jnp.where(flows, least, damping))
        promised = merit - norm(residual + matrix @ move)

        def attempt(length: Array) -> tuple[Array, Any]:
            new = equation.confine(z + length * units * move)
            # F may be undefined on a bound, so the later tries stop short of it.
            new = jnp.where(length < 1, z + _SHORT_OF_BOUND * (new - z), new)
            point = equation.point(new, steps)
            value = lifted.operator(point)
            perturbed = steps * value + proximal * (point - w)
            reached = norm(equation.residual(new, point, perturbed) / units)
            gain = merit - reached
            along = ~flows | (dot(move, residual) < 0)
            passes = (gain > _SOME * length * promised) & along
            return passes, (new, point, value, ratio(gain, promised))

        passed, (*new, gain), length, tries = backtrack(
            attempt, jnp.ones_like(merit), _SHORTER, _TRIES
        )
        z, w, value = select(passed, tuple(new), (z, w, state.value))
        is_trusted = (length == 1) & (gain > _MOST)
        change = jnp.where(passed, jnp.where(is_trusted, _EASED, _STIFFENED), _REFUSED)
        merit = norm(equation.residual(z, w, steps * value) / units)
        halved = merit < state.record / 2
        state = state._replace(
            z=z,
            w=w,
            value=value,
            steps=steps,
            units=units,
            damping=jnp.maximum(change * state.damping, _LEAST_DAMPING).astype(merit.dtype),
            record=jnp.where(halved, merit, state.record),
            idle=jnp.where(halved, 0, state.idle + 1),
            age=state.age + 1,
            estimate=jnp.where(passed, merit, 0),
            evaluations=state.evaluations + 1 + tries,
        )
        is_spent = (state.idle > _PATIENCE * (1 + flows)) | (state.age > _LONGEST)
        ends = is_spent | (state.damping > _MOST_DAMPING)
        return when(ends, lambda old: _next_attempt(lifted, old), state)

    def report(self, form: Form, state: _State) -> Report:
        return Lifted(form, state.scale).report(state.w)

    def _kept(self, form: Form, state: _State) -> Any:
        records = {name: getattr(state, name) for name in ("damping", "record", "idle", "age")}
        point = Lifted(form, state.scale).split(state.w)
        return point, state.origin[: form.size], state.attempt, records

    def _resumed(self, form: Form, kept: Any) -> _State:
        point, origin, attempt, records = kept
        lifted = Lifted(form, (first := self.start(form, origin)).scale)
        state = _begin(lifted, lifted.join(*point), first.origin, attempt, jnp.int32(0))
        return state._replace(**records)

    def pace(self, form: Form) -> Pace:
        return Newton().pace(form)._replace(steps=_ATTEMPTS * _LONGEST, gap=10, restarts=True)


def _begin(lifted: Lifted, w: Array, origin: Array, attempt: Array, evaluations: Array) -> _State:
    one, zero = jnp.ones((), w.dtype), jnp.int32(0)
    uniform = isinstance(equation_of(lifted), NormalMap)
    return _State(
        z=w,
        w=w,
        value=lifted.operator(w),
        steps=one if uniform else jnp.ones_like(w),
        units=jnp.zeros_like(w),
        damping=one,
        record=jnp.inf * one,
        idle=zero,
        age=zero,
        attempt=attempt,
        origin=origin,
        scale=lifted.scale,
        estimate=jnp.inf * one,
        evaluations=evaluations + 1,
        status=give_up(running(), attempt >= _ATTEMPTS, Status.STALLED),
    )


def _next_attempt(lifted: Lifted, state: _State) -> _State:
    """The third goes on from the second's end, which a flow may have circled but not reached."""
    attempt, origin = state.attempt + 1, state.origin
    turns = jnp.sin(attempt.astype(origin.dtype) * 7 * scattered(len(origin), origin.dtype))
    shaken = origin * _SHAKE**turns + (origin == 0) * jnp.minimum(state.units, 1) * jnp.abs(turns)
    w = jnp.where(attempt == 1, origin, jnp.where(attempt == 2, state.w, shaken))
    w = lifted.clip(w) if lifted.is_box else lifted.backward(w, jnp.asarray(jnp.finfo(w.dtype).eps))
    return _begin(lifted, w, origin, attempt, state.evaluations)


def _units(jacobian: Matrix, state: _State, uniform: bool) -> tuple[Array, Array]:
    """For each entry the move that first matters to some row, and that per size of its own row."""
    sizes = jacobian.mapped(jnp.abs) @ jnp.abs(state.w) + jnp.abs(state.value)
    units = ratio(1, jacobian.scaled(ratio(1, sizes)).T.row_max())
    units = jnp.maximum(jnp.maximum(finite_or(units), jnp.abs(state.w)), _SHRINK * state.units)
    units = jnp.where(units > 0, units, jnp.maximum(max_norm(state.w), 1))
    if uniform:  # a projection does not commute with a change of units
        unit, slope = units.mean(), jacobian.row_max().max()
        return jnp.full_like(units, unit), ratio(1, slope + max_norm(state.value) / unit, 1)
    sizes = jacobian.mapped(jnp.abs) @ units + jnp.abs(state.value)
    return units, finite_or(ratio(units, sizes, 1), 1)
