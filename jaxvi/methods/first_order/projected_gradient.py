"""The projected gradient method."""

from typing import Any

from jax import Array

from jaxvi._form.form import Form
from jaxvi.methods._steps import PointState, step_at
from jaxvi.methods.base import Method
from jaxvi.methods.pace import CHEAP_STEPS, Pace


class ProjectedGradient(Method):
    """Step against the operator, then project: x <- P(x - a_k F(x)).

    It converges when F is strongly monotone and the steps are small enough. On a rotation it
    spirals outwards at any step size: use `Extragradient` there.

    >>> problem = jaxvi.VI(lambda x: x - 3.0, sets.Box(0.0, 1.0))
    >>> print(jaxvi.solve(problem, 0.0, methods.ProjectedGradient(0.5)).x)
    1.0
    """

    stepsize: Any

    takes = ("resolvent", "moving set", "steps by part")

    def start(self, form: Form, x: Array, duals: Array | None = None) -> PointState:
        return PointState.at(form.region.project(x))

    def advance(self, form: Form, state: PointState) -> PointState:
        step = step_at(self.stepsize, state.k, state.x)
        return state.moved(form.project(state.x - step * form.operator(state.x), step), step, 1)

    def pace(self, form: Form) -> Pace:
        return super().pace(form)._replace(block=CHEAP_STEPS)
