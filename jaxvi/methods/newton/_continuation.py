"""What the defaults try on a cone or a resolvent, where Newton's line search creeps.

The proximal weight follows the residual, as the time step does in Kelley and Keyes, "Convergence
analysis of pseudo-transient continuation" (1998).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.reports import Report
from jaxvi._form.residuals import natural
from jaxvi._form.slopes import defined_start
from jaxvi._form.solution import Status
from jaxvi._linalg.vectors import finite_or, max_norm, norm, ratio
from jaxvi.methods._search import backtrack
from jaxvi.methods._steps import give_up, running
from jaxvi.methods.base import Method
from jaxvi.methods.newton.semismooth import Newton
from jaxvi.methods.pace import Pace

_MEMORY = 20  # a step must beat only the worst of so many before it
_FIRST_WEIGHT = 0.3  # of the proximal term, beside the operator's slope, at the start
_SHORTER, _TRIES = 0.4, 4  # of the line search, whose last try is taken in any case
_PATIENCE = 200  # steps in which the residual must halve
_FAR = 1e-2  # of the first residual


class _State(NamedTuple):
    w: Array
    residual: Array
    step: Array
    first: Array  # the merit at the start
    merits: Array
    record: Array
    idle: Array
    scale: Array
    estimate: Array
    evaluations: Array
    status: Array


class Continuation(Method):
    """Proximal Newton steps on the natural residual, with a weight that fades as that does.

    Its iterates may leave the set and its residual may rise for a while, so it crosses the many
    kinks of a redundant problem at which a descent method halts.
    """

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        x = defined_start(form, x)
        lifted = Lifted.of(form, x)
        w = lifted.join(x, None)
        step = ratio(1, lifted.jacobian(w).mapped(finite_or).row_max().max(), 1)
        merit, zero = norm(residual := natural(lifted, w, step)), jnp.int32(0)
        merits, far = jnp.full(_MEMORY, merit), jnp.full_like(merit, jnp.inf)
        return _State(
            w, residual, step, merit, merits, merit, zero, lifted.scale, far, zero + 2, running()
        )

    def advance(self, form: Form, state: _State) -> _State:
        lifted, w, step = Lifted(form, state.scale), state.w, state.step
        proximal = (
            _FIRST_WEIGHT * ratio(state.merits[-1], state.first) + jnp.finfo(w.dtype).eps ** 0.75
        )
        ones, jacobian = jnp.ones_like(w), lifted.jacobian(w).mapped(finite_or)
        inner: Any = jacobian.scaled(step * ones).plus_diagonal((proximal - 1) * ones)
        matrix = lifted.backward_jacobian(w - step * lifted.operator(w), step) @ inner
        move = matrix.solver(ones, ones)(-state.residual)

        def attempt(length: Array) -> tuple[Array, Array]:
            residual = natural(lifted, w + length * move, step)
            return norm(residual) < state.merits.max(), residual

        _, residual, length, tries = backtrack(attempt, jnp.ones_like(step), _SHORTER, _TRIES)
        merit = norm(residual)
        idle = jnp.where(merit < state.record / 2, 0, state.idle + 1)
        # One that has come far starts afresh from here: a lucky low may have set too hard a record.
        is_renewed = (idle > _PATIENCE) & (state.record < _FAR * state.first)
        idle = jnp.where(is_renewed, 0, idle)
        merits = jnp.where(is_renewed, state.first, state.merits)
        return state._replace(
            w=w + length * move,
            residual=residual,
            merits=jnp.append(merits[1:], merit),
            record=jnp.where(idle == 0, merit, state.record),
            idle=idle,
            estimate=ratio(max_norm(residual), max_norm(w), 1),
            evaluations=state.evaluations + 2 + tries,
            status=give_up(state.status, (idle > _PATIENCE) | ~(merit < jnp.inf), Status.STALLED),
        )

    def report(self, form: Form, state: _State) -> Report:
        lifted = Lifted(form, state.scale)
        moved = state.w - state.step * lifted.operator(state.w)
        return lifted.report(lifted.backward(moved, state.step))

    def _kept(self, form: Form, state: _State) -> Any:
        merits = jnp.stack([state.first, state.record, state.merits.max()]) / state.merits[-1]
        return Lifted(form, state.scale).split(state.w), merits, state.idle

    def _resumed(self, form: Form, kept: Any) -> _State:
        point, merits, idle = kept
        lifted = Lifted(form, (state := self.start(form, point[0])).scale)
        merit = norm(residual := natural(lifted, w := lifted.join(*point), state.step))
        first, record, worst = merits * merit
        merits = jnp.full(_MEMORY, worst).at[-1].set(merit)
        state = state._replace(first=first, record=record, merits=merits, idle=idle)
        return state._replace(w=w, residual=residual)

    def pace(self, form: Form) -> Pace:
        return Newton().pace(form)._replace(steps=1500, gap=25, restarts=True)


class BriefNewton(Newton):
    """Newton's method where another one waits that does better on what takes long."""

    def pace(self, form: Form) -> Pace:
        return super().pace(form)._replace(steps=60)
