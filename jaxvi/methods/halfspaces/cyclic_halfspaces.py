"""Díaz Millán's Algorithm 2."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._form.form import Form
from jaxvi.methods._halfspaces import Halfspace
from jaxvi.methods._steps import PointState, step_at
from jaxvi.methods.halfspaces._systems import HalfspaceMethod, into_within


class CyclicHalfspaces(HalfspaceMethod):
    """Díaz Millán's second method for a `System`: one component's halfspace a step, in turn.

    The halfspace is that of `ParallelHalfspaces`; x is projected on it, then on `within`. A step
    costs one component's work, so pick it when there are very many.

    >>> problems = [jaxvi.VI(lambda x: x**3 + x - 2.0), jaxvi.VI(lambda x: x - 1.0)]
    >>> print(jaxvi.solve(jaxvi.System(problems), 5.0, methods.CyclicHalfspaces()).x.round(6))
    1.0
    """

    def advance(self, form: Form, state: PointState) -> PointState:
        x, step = state.x, step_at(self.stepsize, state.k, state.x)
        ends = np.cumsum([group.count for group in form.components], dtype=np.int32)
        turn = state.k % ends[-1]

        def visit(group: Form, end: int) -> tuple[Halfspace, Array]:
            part = jax.tree.map(lambda leaf: leaf[turn - (end - group.count)], group)
            return self._halfspace(part, x, step)

        visits = [functools.partial(visit, *pair) for pair in zip(form.components, ends)]
        halfspace, evaluations = lax.switch(jnp.sum(turn >= ends), visits)
        return state.moved(into_within(form, halfspace.project(x)), step, evaluations)
