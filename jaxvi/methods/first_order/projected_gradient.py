"""The projected gradient method."""

from typing import Any

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._jax.pytree import pytree_dataclass
from jaxvi.methods._projecting import PointState
from jaxvi.methods.base import Method, step_at


@pytree_dataclass
class ProjectedGradient(Method):
    """Step against the operator, then project: x <- P(x - a_k F(x)).

    It converges when F is strongly monotone and the steps are small enough. On a rotation it
    spirals outwards at any step size: use `Extragradient` there.

    >>> problem = jaxvi.VI(lambda x: x - 3.0, sets.Box(0.0, 1.0))
    >>> print(jaxvi.solve(problem, 0.0, methods.ProjectedGradient(0.5)).x)
    1.0
    """

    stepsize: Any

    def _start(self, flat: Flat, guess: Report) -> PointState:
        return PointState.at(flat.region.project(guess.x))

    def _advance(self, flat: Flat, state: PointState) -> PointState:
        step = step_at(self.stepsize, state.k, state.x)
        return state.moved(flat.region.project(state.x - step * flat.operator(state.x)), step, 1)
