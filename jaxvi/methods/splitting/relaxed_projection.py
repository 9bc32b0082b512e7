"""Fukushima's relaxed projection method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._jax.pytree import pytree_dataclass, static
from jaxvi._linalg.vectors import norm, ratio
from jaxvi.methods._schedules import power
from jaxvi.methods.base import step_at
from jaxvi.methods.splitting._averaging import Averaging, AveragingState
from jaxvi.methods.splitting._cycle import exact, whole_step
from jaxvi.methods.splitting._relaxed import linearised, onto


@pytree_dataclass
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

    def _start(self, flat: Flat, guess: Report) -> AveragingState:
        region = flat.region
        z = region.project(guess.x) if region.has_formula else region.clip(guess.x)
        return self._begin(flat, z, True, None)

    def _advance(self, flat: Flat, state: AveragingState) -> AveragingState:
        region, x = flat.region, state.z
        size, project = step_at(self.stepsize, state.k, x), exact(flat)
        if not region.has_formula:
            cut = region.cut(x)
            project = onto(region, linearised(cut, x), cut.row)

        def step_for(u: Array) -> Array:
            return ratio(size, norm(u), size) if self.unit else size / jnp.maximum(1, norm(u))

        z, step, evidence = whole_step(flat, x, step_for, project)
        return state.after(z, size, state.averaged(step, x, evidence), flat.evaluations)

    def _report(self, flat: Flat, state: AveragingState) -> Report:
        """The averages serve only to certify the last iterate."""
        return state.averages.report(flat, lambda _: state.z)
