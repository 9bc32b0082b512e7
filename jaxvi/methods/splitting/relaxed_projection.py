"""Fukushima's relaxed projection method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._jax.pytree import static
from jaxvi._linalg.vectors import norm, ratio
from jaxvi.methods._schedules import power
from jaxvi.methods._steps import step_at
from jaxvi.methods.splitting._averaging import Averaging, AveragingState
from jaxvi.methods.splitting._cycle import exact, whole_step
from jaxvi.methods.splitting._relaxed import linearised, onto


class RelaxedProjection(Averaging):
    """x <- P_H(x - a_k T(x) / eta), with H the halfspace of c at x and eta = max(1, |T(x)|).

    With `unit`, eta = |T(x)|, as Fukushima has it. It reports the last iterate, so it needs
    more than monotonicity: a strongly monotone T, or a gradient.

    >>> problem = jaxvi.VI(lambda x: x - 3.0, sets.Sublevel(lambda x: x @ x - 2.0))
    >>> print(jaxvi.solve(problem, jnp.zeros(2), methods.RelaxedProjection()).x.round(2))
    [1. 1.]
    """

    stepsize: Any = power()
    unit: bool = static(default=False)

    def start(self, form: Form, x: Array, duals: Array | None = None) -> AveragingState:
        region = form.region
        z = region.project(x) if region.has_formula else region.clip(x)
        return self._begin(form, z, True, None)

    def advance(self, form: Form, state: AveragingState) -> AveragingState:
        region, x = form.region, state.z
        size, project = step_at(self.stepsize, state.k, x), exact(form)
        if not region.has_formula:
            cut = region.cut(x)
            project = onto(region, linearised(cut, x), cut.row)

        def step_for(u: Array) -> Array:
            return ratio(size, norm(u), size) if self.unit else size / jnp.maximum(1, norm(u))

        z, step, evidence = whole_step(form, x, step_for, project)
        return state.after(z, size, state.averaged(step, x, evidence), form.evaluations)

    def report(self, form: Form, state: AveragingState) -> Report:
        """The averages serve only to certify the last iterate."""
        return state.averages.report(form, lambda _: state.z)
