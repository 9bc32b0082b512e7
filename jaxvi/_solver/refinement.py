"""After the methods: hold a point that has passed to the error in x, and correct it if need be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.rare import only_where
from jaxvi._certify.certificates import Verdict, assess
from jaxvi._certify.forward_errors import BOUND, Distance, estimated, examined
from jaxvi._form.form import Form
from jaxvi._form.solution import Cause, Status
from jaxvi._jax.pytree import select
from jaxvi._linalg.vectors import finite_or, max_norm
from jaxvi._solver.driver import Outcome

_WORTH = 10  # times the tolerance: an error in x that is worth correcting
_OF_THE_POINT = "x", "duals", "value", "residual", "sample"


class Accuracy(NamedTuple):
    """What a printed `Solution` can say of x."""

    error: Array
    cause: Array

    @classmethod
    def unknown(cls, like: Array) -> "Accuracy":
        return cls(jnp.ones_like(like), jnp.int32(Cause.NONE.value))


def refined(
    form: Form, outcome: Outcome, may_move: bool, examines: bool
) -> tuple[Outcome, Accuracy]:
    """Unless it `examines`, a point that is in any doubt loses its status, for a later call."""
    best, is_solved = outcome.best, outcome.status == Status.SOLVED.value
    if form.is_kinked or form.is_noisy or not form.has_tangents:
        return outcome, Accuracy.unknown(best.error)
    may_move &= form.pairs is None  # its neighbouring pieces were tested for this point alone
    form = lax.stop_gradient(form).on_piece(best.pieces)
    eps = jnp.finfo(best.error.dtype).eps
    enough = jnp.minimum(_WORTH * outcome.tolerance if may_move else 1, BOUND / 2)
    found = estimated(form, best, has_condition=outcome.basis is not None)
    found = found._replace(is_near=found.error <= enough)

    def corrected() -> tuple[Distance, Verdict]:
        found = examined(form, best, enough)
        if not may_move:
            return found._replace(is_near=found.is_near & ~found.has_moved), best
        new = assess(form, found.point)
        new = best._replace(**{name: getattr(new, name) for name in _OF_THE_POINT})
        is_inside = form.region.distance_estimate(new.x) <= outcome.tolerance * max_norm(new.x)
        found = found._replace(is_near=found.is_near & (is_inside | ~found.has_moved))
        return found, select(found.has_moved & is_inside, new, best)

    if examines:
        found, best = only_where(is_solved & ~found.is_near, corrected, (found, best))
    is_near = found.is_near
    status = jnp.where(is_solved & ~is_near, Status.STALLED.value, outcome.status)
    best = best._replace(condition=finite_or(found.error / (best.error + eps), jnp.inf))
    outcome = outcome._replace(best=best, status=status.astype(outcome.status.dtype))
    causes = jnp.where(found.is_singular, Cause.SINGULAR.value, Cause.NONE.value)
    cause = jnp.where(is_near, causes, Cause.ILL_CONDITIONED.value).astype(jnp.int32)
    known = Accuracy(jnp.minimum(found.error, 1), cause)
    return outcome, select(is_solved, known, Accuracy.unknown(best.error))
