"""The extragradient method with a line search, of Iusem and Svaiter."""

from typing import Any

from jax import Array

from jaxvi._form.form import Form
from jaxvi._jax.pytree import Requirements
from jaxvi._linalg.vectors import ratio
from jaxvi.methods._search import separating
from jaxvi.methods._steps import PointState, between, step_at
from jaxvi.methods.base import Method


class IusemSvaiter(Method):
    """Search between x and P(x - a F(x)) for a y at which F separates x from the solutions.

    Then x <- P(x - relaxation <F(y), x - y> F(y) / |F(y)|^2). It takes two projections a step
    however long the search, and needs no Lipschitz constant. It slows down where the solution
    lies on the boundary with F far from 0. `relaxation` is Konnov's.

    >>> problem = jaxvi.VI(lambda x: x**3 + x - 2.0, sets.NonNegative())
    >>> print(jaxvi.solve(problem, 0.0, methods.IusemSvaiter()).x.round(6))
    1.0
    """

    stepsize: Any = 1.0
    delta: Any = 0.1
    relaxation: Any = 1.0

    takes = ()

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield from between("delta", self.delta, 0, 1)
        yield from between("relaxation", self.relaxation, 0, 2)

    def start(self, form: Form, x: Array, duals: Array | None = None) -> PointState:
        return PointState.at(form.region.project(x))

    def advance(self, form: Form, state: PointState) -> PointState:
        x, project = state.x, form.region.project
        step = step_at(self.stepsize, state.k, x)
        trial = project(x - step * form.operator(x))
        cut, tries = separating(form.operator, x, trial, ratio(self.delta, step), 0.5)
        return state.moved(project(x + self.relaxation * (cut.project(x) - x)), step, 1 + tries)
