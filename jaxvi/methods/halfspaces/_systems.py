"""The frame of Díaz Millán's two methods: each component of a system gives a halfspace."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.region import intersect
from jaxvi._jax.pytree import Requirements, select
from jaxvi._linalg.vectors import norm, ratio
from jaxvi.methods._halfspaces import Halfspace
from jaxvi.methods._search import separating
from jaxvi.methods._steps import PointState, between
from jaxvi.methods.base import Method


class HalfspaceMethod(Method):
    stepsize: Any = 1.0
    delta: Any = 0.1
    theta: Any = 0.5

    takes = ("system", "within")

    @classmethod
    def _objection(cls, form: Form) -> str | None:
        if not form.components:
            return f"a problem of type {form.kind}"
        blind = any(part.resolvent is not None and part.select is None for part in form.components)
        return super()._objection(form) or ("a `Resolvent` with no `select`" if blind else None)

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield from between("delta", self.delta, 0, 1)
        yield from between("theta", self.theta, 0, 1)

    def start(self, form: Form, x: Array, duals: Array | None = None) -> PointState:
        return PointState.at(into_within(form, x))

    def _halfspace(self, part: Form, x: Array, step: Array) -> tuple[Halfspace, Array]:
        """A halfspace that holds the component's solutions, and the evaluations that it took."""
        inside = x if part.resolvent is not None else part.region.project(x)
        trial = part.project(inside - step * part.operator(inside), step)

        def element(y: Array) -> Array:
            return part.operator(y) + (0 if part.select is None else part.select(y))

        cut, tries = separating(element, inside, trial, ratio(self.delta, step), self.theta)
        # Outside the component's set, the set's own supporting halfspace may cut deeper.
        wall = Halfspace(x - inside, jnp.zeros_like(step), inside)
        noise = 1e3 * jnp.finfo(x.dtype).eps * norm(x)
        outside = norm(x - inside) > jnp.maximum(norm(x - cut.project(x)), noise)
        return select(outside, wall, cut), tries + 1


def into_within(form: Form, x: Array) -> Array:
    return intersect(form.within).project(x) if form.within else x
