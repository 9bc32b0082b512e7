"""Díaz Millán's Algorithm 2."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._form.flat import Flat
from jaxvi._jax.pytree import pytree_dataclass
from jaxvi.methods._halfspaces import Halfspace
from jaxvi.methods._projecting import PointState
from jaxvi.methods.base import step_at
from jaxvi.methods.halfspaces._systems import HalfspaceMethod, into_within


@pytree_dataclass
class CyclicHalfspaces(HalfspaceMethod):
    """Díaz Millán's second method for a `System`: one component's halfspace a step, in turn.

    The halfspace is that of `ParallelHalfspaces`; x is projected on it, then on `within`. A step
    costs one component's work, so pick it when there are very many.

    >>> problems = [jaxvi.VI(lambda x: x**3 + x - 2.0), jaxvi.VI(lambda x: x - 1.0)]
    >>> print(jaxvi.solve(jaxvi.System(problems), 5.0, methods.CyclicHalfspaces()).x.round(6))
    1.0
    """

    stepsize: Any = 1.0
    delta: Any = 0.1
    theta: Any = 0.5

    def _advance(self, flat: Flat, state: PointState) -> PointState:
        x, step = state.x, step_at(self.stepsize, state.k, state.x)
        ends = np.cumsum([group.count for group in flat.components], dtype=np.int32)
        turn = state.k % ends[-1]

        def visit(group: Flat, end: int) -> tuple[Halfspace, Array]:
            part = jax.tree.map(lambda leaf: leaf[turn - (end - group.count)], group)
            return self._halfspace(part, x, step)

        visits = [functools.partial(visit, *pair) for pair in zip(flat.components, ends)]
        halfspace, evaluations = lax.switch(jnp.sum(turn >= ends), visits)
        return state.moved(into_within(flat, halfspace.project(x)), step, evaluations)
