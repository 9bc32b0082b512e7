"""Direct splitting."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._jax.pytree import static
from jaxvi._linalg.vectors import ratio
from jaxvi.methods._averages import Evidence
from jaxvi.methods._schedules import power
from jaxvi.methods._steps import step_at
from jaxvi.methods.splitting._averaging import Averaging, AveragingState
from jaxvi.methods.splitting._cycle import cycle, exact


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

    def start(self, form: Form, x: Array, duals: Array | None = None) -> AveragingState:
        return self._begin(form, form.region.project(x), self.restart, None)

    def advance(self, form: Form, state: AveragingState) -> AveragingState:
        step = step_at(self.stepsize, state.k, state.z)
        z, evidence = cycle(form, state.z, step, exact(form), Evidence.none(form, state.z))
        # The paper weights a cycle's start by that cycle's step.
        averages = state.averaged(step, state.z, evidence.moved(state.z - z))
        return state.after(z, step, averages, form.evaluations)

    def report(self, form: Form, state: AveragingState) -> Report:
        """Its average also holds the newest z, which has no evidence yet."""
        step = step_at(self.stepsize, state.k, state.z)
        share = lambda a: jnp.clip(ratio(step, a.weight + step), 0, 1)
        return state.averages.report(form, lambda a: a.x + share(a) * (state.z - a.x))
