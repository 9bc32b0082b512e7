"""The extragradient method with a line search, of Iusem and Svaiter."""

from typing import Any

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._jax.pytree import Requirements, pytree_dataclass
from jaxvi._linalg.vectors import ratio
from jaxvi.methods._projecting import PointState, between
from jaxvi.methods._search import separating
from jaxvi.methods.base import Method, step_at


@pytree_dataclass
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

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield from between("delta", self.delta, 0, 1)
        yield from between("relaxation", self.relaxation, 0, 2)

    def _start(self, flat: Flat, guess: Report) -> PointState:
        return PointState.at(flat.region.project(guess.x))

    def _advance(self, flat: Flat, state: PointState) -> PointState:
        x, project = state.x, flat.region.project
        step = step_at(self.stepsize, state.k, x)
        trial = project(x - step * flat.operator(x))
        cut, tries = separating(flat.operator, x, trial, ratio(self.delta, step), 0.5)
        return state.moved(project(x + self.relaxation * (cut.project(x) - x)), step, 1 + tries)
