"""After the methods: hold a point that has passed to the error in x, and correct it if need be."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.rare import only_where
from jaxvi._certify.certificates import Verdict, assess
from jaxvi._certify.examination import examined
from jaxvi._certify.forward_errors import BOUND, Distance, estimated
from jaxvi._form.basis import Table
from jaxvi._form.form import Form
from jaxvi._form.pieces import Pieces
from jaxvi._form.reports import Report
from jaxvi._form.solution import Cause, Status
from jaxvi._jax.pytree import select
from jaxvi._linalg.vectors import finite_or, joined, max_norm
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


def _smooth(form: Form, best: Verdict) -> tuple[Form, Verdict, Pieces | None] | None:
    """The problem that has a Newton step, the point in it, and the pieces that it is made of."""
    if form.is_noisy or not form.has_tangents:
        return None
    if not form.is_kinked:
        return form.on_piece(best.pieces), best, None
    if best.pieces is None or (pieces := Pieces.of(form)) is None:
        return None
    w, duals = pieces.unpack(best.x, best.pieces)
    layout = replace(form.layout, hidden=len(w) - form.size)
    return replace(pieces.smooth, layout=layout), best._replace(x=w, duals=duals), pieces


def refined(
    form: Form, outcome: Outcome, may_move: bool, examines: bool
) -> tuple[Outcome, Accuracy]:
    """Unless it `examines`, a point that is in any doubt loses its status, for a later call."""
    form, best = lax.stop_gradient(form), outcome.best
    if (restated := _smooth(form, best)) is None:
        return outcome, Accuracy.unknown(best.error)
    smooth, point, pieces = restated
    # A method that does not lift the kinks leaves no weights for them.
    wanted = (outcome.status == Status.SOLVED.value) & jnp.isfinite(point.x).all()
    may_move &= form.pairs is None  # its neighbouring pieces were tested for this point alone
    enough = jnp.minimum(_WORTH * outcome.tolerance if may_move else 1, BOUND / 2)
    found = estimated(smooth, point, has_condition=outcome.basis is not None)
    # Steps would add nothing to the answer of a pivoting method, which has refined it.
    found = found._replace(is_near=found.error <= (enough if outcome.basis is None else BOUND / 2))

    def corrected() -> tuple[Distance, Verdict]:
        found = examined(smooth, point, enough)
        if not may_move:
            return found._replace(is_near=found.is_near & ~found.has_moved), best
        x, duals = found.x, found.duals
        new = assess(form, Report(x, duals) if pieces is None else pieces.report(x, duals))
        new = best._replace(**{name: getattr(new, name) for name in _OF_THE_POINT})
        if pieces is not None:
            new = new._replace(pieces=joined([x[form.size :], duals], x))
        is_inside = form.region.distance_estimate(new.x) <= outcome.tolerance * max_norm(new.x)
        found = found._replace(is_near=found.is_near & (is_inside | ~found.has_moved))
        return found, select(found.has_moved & is_inside, new, best)

    # A tableau tells a continuum by its own pivots, so its doubts are left to the fall-backs.
    if examines and not (form.fast_only and isinstance(outcome.basis, Table)):
        found, best = only_where(wanted & ~found.is_near, corrected, (found, best))
    condition = found.error / (best.error + jnp.finfo(best.error.dtype).eps)
    status = jnp.where(wanted & ~found.is_near, Status.STALLED.value, outcome.status)
    best = best._replace(condition=finite_or(condition, jnp.inf))
    cause = jnp.where(found.is_singular, Cause.SINGULAR.value, Cause.NONE.value)
    cause = jnp.where(found.is_near, cause, Cause.ILL_CONDITIONED.value).astype(jnp.int32)
    accuracy = select(
        wanted, Accuracy(jnp.minimum(found.error, 1), cause), Accuracy.unknown(condition)
    )
    return outcome._replace(best=best, status=status.astype(outcome.status.dtype)), accuracy
