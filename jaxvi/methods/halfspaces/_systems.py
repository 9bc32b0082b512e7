"""The frame of Díaz Millán's two methods: each component of a system gives a halfspace."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._form.region import intersect
from jaxvi._jax.pytree import Requirements, select
from jaxvi._linalg.vectors import norm, ratio
from jaxvi.methods._halfspaces import Halfspace
from jaxvi.methods._projecting import PointState, between
from jaxvi.methods._search import separating
from jaxvi.methods.base import Method


class HalfspaceMethod(Method):
    delta: Any
    theta: Any
    _kinds = ("System",)
    _takes_within = True

    @classmethod
    def _objection(cls, flat: Flat) -> str | None:
        blind = any(part.resolvent is not None and part.select is None for part in flat.components)
        return super()._objection(flat) or ("a `Resolvent` with no `select`" if blind else None)

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield from between("delta", self.delta, 0, 1)
        yield from between("theta", self.theta, 0, 1)

    def _start(self, flat: Flat, guess: Report) -> PointState:
        return PointState.at(into_within(flat, guess.x))

    def _halfspace(self, part: Flat, x: Array, step: Array) -> tuple[Halfspace, Array]:
        """A halfspace that holds the component's solutions, and the evaluations that it took."""
        inside = x if part.resolvent is not None else part.region.project(x)
        trial = part.backward(inside - step * part.operator(inside), step)

        def element(y: Array) -> Array:
            return part.operator(y) + (0 if part.select is None else part.select(y))

        cut, tries = separating(element, inside, trial, ratio(self.delta, step), self.theta)
        # Outside the component's set, the set's own supporting halfspace may cut deeper.
        wall = Halfspace(x - inside, jnp.zeros_like(step), inside)
        noise = 1e3 * jnp.finfo(x.dtype).eps * norm(x)
        outside = norm(x - inside) > jnp.maximum(norm(x - cut.project(x)), noise)
        return select(outside, wall, cut), tries + 1


def into_within(flat: Flat, x: Array) -> Array:
    return intersect(flat.within).project(x) if flat.within else x
