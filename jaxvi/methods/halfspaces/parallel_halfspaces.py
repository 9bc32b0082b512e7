"""Díaz Millán's Algorithm 1."""

import jax
import jax.numpy as jnp

from jaxvi._form.form import Form
from jaxvi._jax.mapping import Work
from jaxvi._linalg import dense
from jaxvi.methods._halfspaces import Halfspace, project_on_all
from jaxvi.methods._steps import PointState, step_at
from jaxvi.methods.halfspaces._systems import HalfspaceMethod, into_within
from jaxvi.methods.pace import Pace


class ParallelHalfspaces(HalfspaceMethod):
    """Díaz Millán's first method for a `System`: project on all components' halfspaces at once.

    Each component takes a forward-backward step and an Armijo search (slope `delta`, factor
    `theta`), which gives a halfspace that holds its solutions. x is projected on their
    intersection, then on `within`. No Lipschitz constant is needed, and the distance to a
    solution never grows. Pick it for up to some hundred components.

    >>> problems = [jaxvi.VI(lambda x: x**3 + x - 2.0), jaxvi.VI(lambda x: x - 1.0)]
    >>> print(jaxvi.solve(jaxvi.System(problems), 5.0, methods.ParallelHalfspaces()).x.round(6))
    1.0
    """

    def advance(self, form: Form, state: PointState) -> PointState:
        x, count = state.x, sum(group.count for group in form.components)
        dense.require_memory(count**2, x.dtype, "ParallelHalfspaces", "CyclicHalfspaces")
        step = step_at(self.stepsize, state.k, x)
        found = [jax.vmap(self._halfspace, (0, None, None))(g, x, step) for g in form.components]
        halfspaces, evaluations = jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)
        # The multipliers make one halfspace that holds all, so even inexact ones give a valid step.
        weights = project_on_all(x, halfspaces)[1]
        combined = Halfspace(weights @ halfspaces.normal, weights @ halfspaces.excess(x), x)
        return state.moved(into_within(form, combined.project(x)), step, evaluations.sum())

    def pace(self, form: Form) -> Pace:
        count = sum(group.count for group in form.components)
        return super().pace(form)._replace(work=Work(16 * count * (count + form.size)))
