"""What the methods that end after finitely many exchanges have in common."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.reports import Report
from jaxvi._form.solution import Status
from jaxvi._linalg.vectors import finite_or, max_norm
from jaxvi._trace.smoothness import Shape
from jaxvi.methods._steps import give_up, running
from jaxvi.methods.base import Method
from jaxvi.methods.pace import Pace

NEAR = 1e-3  # of its terms: the slack within which a row counts as binding at a guess


class Exchanging(Method):
    """For an affine operator on a polyhedron. A state's `estimate` is 0 after its last step."""

    takes = ()

    @classmethod
    def _objection(cls, form: Form) -> str | None:
        if (objection := super()._objection(form)) is None and form.shape > Shape.AFFINE:
            return "an operator that is not affine"
        curved = None if form.region.is_polyhedron else "a set that is not a polyhedron"
        return objection or curved

    def pace(self, form: Form) -> Pace:
        pace = super().pace(form)._replace(terminates=True, checks_start=False, block=4)
        return pace._replace(steps=2**20, gap=2**20, patience=0)  # it says itself when it is done


def status_at(estimate: Array) -> Array:
    return give_up(running(), estimate == 0, Status.STALLED)


def unscaled(form: Form) -> Lifted:
    """The problem in x and the multipliers as they are: exchanges do not depend on their scale."""
    return Lifted(form, jnp.ones(form.region.row_count, form.layout.dtype))


def reported(form: Form, w: Array, otherwise: Array) -> Report:
    lifted = unscaled(form)
    return Report(*lifted.split(lifted.clip(jnp.where(jnp.isfinite(w).all(), w, otherwise))))


def has_moved(new: Any, old: Any) -> Array:
    """Whether any of these arrays differs by more than rounding."""
    noise = lambda old: 16 * jnp.finfo(old.dtype).eps * max_norm(finite_or(old))
    pairs = zip(jax.tree.leaves(new), jax.tree.leaves(old))
    return jnp.stack([(jnp.abs(a - b) > noise(b)).any() for a, b in pairs]).any()
