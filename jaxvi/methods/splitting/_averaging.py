"""The frame of the methods that step with a falling schedule and report an average."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._form.solution import Status
from jaxvi._jax.pytree import Requirements
from jaxvi.methods._averages import Averages, Evidence
from jaxvi.methods.base import Method, Pace, averaging_pace, check_step, give_up, running
from jaxvi.methods.splitting._relaxed import Anchor


class AveragingState(NamedTuple):
    z: Array
    k: Array
    averages: Averages
    anchor: Anchor | None
    evaluations: Array
    status: Array  # in the dtype of z, since narrower numbers beside it slow a vector loop

    def after(
        self, z: Array, step: Array, averages: Averages, evaluations: int
    ) -> "AveragingState":
        status = check_step(self.status, step)
        count = self.evaluations + jnp.minimum(evaluations, 2**31 - 1 - self.evaluations)
        return AveragingState(z, self.k + 1, averages, self.anchor, count, status)

    def averaged(self, weight: Array, point: Array, evidence: Evidence) -> Averages:
        return self.averages.add(self.k, weight, point, evidence)


class Averaging(Method):
    _takes_set_valued = True

    @classmethod
    def _objection(cls, flat: Flat) -> str | None:
        return super()._objection(flat) or (
            "a curved `Level`" if flat.region.is_curved_surface else None
        )

    def _start(self, flat: Flat, guess: Report) -> AveragingState:
        region = flat.region
        z = region.project(guess.x) if region.has_formula else region.clip(guess.x)
        return self._begin(flat, z, getattr(self, "restart", True), Anchor.of(region, z))

    def _begin(self, flat: Flat, z: Array, restart: bool, anchor: Anchor | None) -> AveragingState:
        zero = jnp.int32(0)
        status = running().astype(z.dtype)
        if anchor is not None and flat.region.slater is not None:  # it must lie strictly inside
            status = give_up(status, ~(anchor.value < 0), Status.INVALID)
        return AveragingState(z, zero, Averages.empty(flat, z, restart), anchor, zero, status)

    def _report(self, flat: Flat, state: AveragingState) -> Report:
        return state.averages.report(flat)

    def _kind_of_test(self, flat: Flat) -> Any:
        return Averaging

    def _pace(self, flat: Flat) -> Pace:
        return averaging_pace(flat)

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield getattr(self, "theta", 1) <= 0, "`theta` must be positive, got {theta}"
