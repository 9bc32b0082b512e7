"""The explicit relaxed-projection method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import inner_loop
from jaxvi._form.form import Form
from jaxvi._form.region import Cut
from jaxvi._jax.pytree import static
from jaxvi._linalg.vectors import norm
from jaxvi.methods._averages import Evidence
from jaxvi.methods._schedules import power
from jaxvi.methods._steps import step_at
from jaxvi.methods.splitting._averaging import Averaging, AveragingState
from jaxvi.methods.splitting._cycle import exact, whole_step
from jaxvi.methods.splitting._relaxed import INNER_STEPS, is_far, linearised, onto


class ExplicitProjection(Averaging):
    """The explicit method of Bello Cruz and Iusem, for one monotone T on c <= 0.

    Subgradient projections take z to a y within theta a_k of the set. Then z <- P_H(y - t T(y)),
    with H the halfspace of c at y and t = a_k / max(1, |T(y)|), and x is the average of the y.
    It is `RelaxedSplitting`'s forerunner: pick it when T does not split into terms.

    >>> problem = jaxvi.VI(lambda x: x - 3.0, sets.Sublevel(lambda x: x @ x - 2.0))
    >>> print(jaxvi.solve(problem, jnp.zeros(2), methods.ExplicitProjection()).x.round(2))
    [1. 1.]
    """

    stepsize: Any = power()
    theta: Any = 1.0
    restart: bool = static(default=True)

    def advance(self, form: Form, state: AveragingState) -> AveragingState:
        region, y = form.region, state.z
        size = step_at(self.stepsize, state.k, y)
        pushes, project = Evidence.none(form, y), exact(form)

        def goes_on(carry: tuple[Array, Cut, Evidence]) -> Array:
            y, cut, _ = carry
            far = is_far(region, state.anchor, y, self.theta * size)
            return far & (cut.normal != 0).any()

        def approach(carry: tuple[Array, Cut, Evidence]) -> tuple[Array, Cut, Evidence]:
            y, cut, pushes = carry
            y, pushes = onto(region, linearised(cut, y), cut.row)(y, y, pushes)
            return y, region.cut(y), pushes

        if not region.has_formula:
            y, cut, pushes = inner_loop(goes_on, approach, (y, region.cut(y), pushes), INNER_STEPS)
            project = onto(region, linearised(cut, y), cut.row)
        z, step, evidence = whole_step(form, y, lambda u: size / jnp.maximum(1, norm(u)), project)
        evidence = Evidence(*(own + push for own, push in zip(evidence, pushes)))
        return state.after(z, size, state.averaged(step, y, evidence), form.evaluations)
