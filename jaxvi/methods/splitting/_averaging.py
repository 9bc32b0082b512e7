"""The frame of the methods that step with a falling schedule and report an average."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._form.solution import Status
from jaxvi._jax.pytree import Requirements
from jaxvi.methods._averages import Averages, Evidence
from jaxvi.methods._steps import check_step, counted, give_up, running
from jaxvi.methods.base import Method
from jaxvi.methods.pace import AVERAGING, CHEAP_STEPS, Pace
from jaxvi.methods.splitting._relaxed import Anchor


class AveragingState(NamedTuple):
    z: Array
    k: Array
    averages: Averages
    anchor: Anchor | None
    evaluations: Array
    status: Array  # in the dtype of z, since narrower numbers beside it slow a vector loop
    draws: Any = None

    def after(
        self, z: Array, step: Array, averages: Averages, evaluations: int
    ) -> "AveragingState":
        status = check_step(self.status, step)
        count = counted(self.evaluations, evaluations)
        return AveragingState(z, self.k + 1, averages, self.anchor, count, status, self.draws)

    def averaged(self, weight: Array, point: Array, evidence: Evidence) -> Averages:
        return self.averages.add(self.k, weight, point, evidence)


class Averaging(Method):
    takes = ("point-to-set",)

    @classmethod
    def _objection(cls, form: Form) -> str | None:
        curved = "a curved `Level`" if form.region.is_curved_surface else None
        return super()._objection(form) or curved

    def start(self, form: Form, x: Array, duals: Array | None = None) -> AveragingState:
        region = form.region
        z = region.project(x) if region.has_formula else region.clip(x)
        return self._begin(form, z, getattr(self, "restart", True), Anchor.of(region, z))

    def _begin(self, form: Form, z: Array, restart: bool, anchor: Anchor | None) -> AveragingState:
        zero = jnp.int32(0)
        status = running().astype(z.dtype)
        if anchor is not None and form.region.slater is not None:  # it must lie strictly inside
            status = give_up(status, ~(anchor.value < 0), Status.INVALID)
        return AveragingState(z, zero, Averages.empty(form, z, restart), anchor, zero, status)

    def report(self, form: Form, state: AveragingState) -> Report:
        return state.averages.report(form)

    def _kept(self, form: Form, state: AveragingState) -> Any:
        return state.z, state.k

    def _resumed(self, form: Form, kept: Any) -> AveragingState:
        """The schedule goes on, and the averages begin anew."""
        return self.start(form, kept[0])._replace(k=kept[1])

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield getattr(self, "theta", 1) <= 0, "`theta` must be positive, got {theta}"

    def pace(self, form: Form) -> Pace:
        pace = super().pace(form)._replace(**AVERAGING)
        return pace._replace(block=CHEAP_STEPS, counts_terms=True, kind_of_report=Averaging)
