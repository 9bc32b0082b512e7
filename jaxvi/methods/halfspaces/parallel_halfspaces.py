"""Díaz Millán's Algorithm 1."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxvi._form.flat import Flat
from jaxvi._jax.batching import Tiles
from jaxvi._jax.pytree import pytree_dataclass
from jaxvi._linalg import dense
from jaxvi.methods._halfspaces import Halfspace, project_on_all
from jaxvi.methods._projecting import PointState
from jaxvi.methods.base import step_at, tiles_for
from jaxvi.methods.halfspaces._systems import HalfspaceMethod, into_within


@pytree_dataclass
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

    stepsize: Any = 1.0
    delta: Any = 0.1
    theta: Any = 0.5

    def _advance(self, flat: Flat, state: PointState) -> PointState:
        x, count = state.x, sum(group.count for group in flat.components)
        dense.require_memory(count**2, x.dtype, "ParallelHalfspaces", "CyclicHalfspaces")
        step = step_at(self.stepsize, state.k, x)
        found = [jax.vmap(self._halfspace, (0, None, None))(g, x, step) for g in flat.components]
        halfspaces, evaluations = jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)
        # The multipliers make one halfspace that holds all, so even inexact ones give a valid step.
        weights = project_on_all(x, halfspaces)[1]
        combined = Halfspace(weights @ halfspaces.normal, weights @ halfspaces.excess(x), x)
        return state.moved(into_within(flat, combined.project(x)), step, evaluations.sum())

    def _tiles(self, flat: Flat) -> Tiles:
        count = sum(group.count for group in flat.components)
        return tiles_for(16 * count * (count + flat.size), 32)
