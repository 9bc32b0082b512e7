"""Direct splitting."""

from typing import Any

import jax.numpy as jnp

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._jax.pytree import pytree_dataclass, static
from jaxvi._linalg.vectors import ratio
from jaxvi.methods._averages import Evidence
from jaxvi.methods._schedules import power
from jaxvi.methods.base import step_at
from jaxvi.methods.splitting._averaging import Averaging, AveragingState
from jaxvi.methods.splitting._cycle import cycle, exact


@pytree_dataclass
class DirectSplitting(Averaging):
    """Direct splitting (Bello Cruz and Díaz Millán): z <- P(z - a_k u_i) for each term in turn.

    x is the average of the z_k with weights a_k. Use it for a sum of point-to-set terms on a set
    with a cheap projection. Its steps are not normalised, so scale them to the operator.

    >>> terms = jaxvi.Sum(jaxvi.Subdifferential(jnp.abs), lambda x: x - 3.0)
    >>> problem = jaxvi.VI(terms, sets.Box(-1.0, 1.0))
    >>> print(jaxvi.solve(problem, 0.0, methods.DirectSplitting()).x.round(2))
    1.0
    """

    stepsize: Any = power()
    restart: bool = static(default=True)

    def _start(self, flat: Flat, guess: Report) -> AveragingState:
        return self._begin(flat, flat.region.project(guess.x), self.restart, None)

    def _advance(self, flat: Flat, state: AveragingState) -> AveragingState:
        step = step_at(self.stepsize, state.k, state.z)
        z, evidence = cycle(flat, state.z, step, exact(flat), Evidence.none(flat, state.z))
        # The paper weights a cycle's start by that cycle's step.
        averages = state.averaged(step, state.z, evidence.moved(state.z - z))
        return state.after(z, step, averages, flat.evaluations)

    def _report(self, flat: Flat, state: AveragingState) -> Report:
        """Its average also holds the newest z, which has no evidence yet."""
        step = step_at(self.stepsize, state.k, state.z)
        return state.averages.report(
            flat, lambda a: a.x + jnp.clip(ratio(step, a.weight + step), 0, 1) * (state.z - a.x)
        )
