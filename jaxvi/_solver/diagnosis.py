"""After a failure: is the set empty, and which entries are to blame?"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.rare import only_where
from jaxvi._form.form import Form
from jaxvi._form.region import intersect
from jaxvi._form.solution import Cause, Diagnosis, Status
from jaxvi._linalg.vectors import clip, finite_or
from jaxvi._solver.driver import Outcome, is_final
from jaxvi._solver.infeasibility import is_empty

_RUNAWAY = 100  # times an entry's size at the start


def _largest(scores: Array) -> Array:
    """The places of the largest positive scores, and -1 where there are no more."""
    count = len(Diagnosis.unknown(scores.dtype).suspects)

    def take(rest: Array, _: None) -> tuple[Array, Array]:
        place = lax.argmax(rest, 0, jnp.int32)
        is_large = rest.max() > 1e-3 * scores.max()
        return jnp.where(jnp.arange(len(rest)) == place, 0, rest), jnp.where(is_large, place, -1)

    return lax.scan(take, scores, None, count)[1]


def _blame(form: Form, outcome: Outcome, start: Array) -> tuple[Array, Array]:
    region, best = form.region, outcome.best
    where = jnp.where(jnp.isfinite(outcome.last).all(), outcome.last, best.x)
    undefined = ~jnp.isfinite(form.operator(region.clip(where)))
    # What is still gaining when the steps run out is on its way, and no runaway.
    origin = jnp.where(outcome.status == Status.MAX_STEPS.value, jnp.abs(best.x), 0)
    growth = jnp.abs(finite_or(outcome.last)) / (1 + jnp.maximum(jnp.abs(start), origin))
    force = best.value + region.normal(best.x, best.duals) if region.dual_size else best.value
    misfit = jnp.abs(finite_or(clip(force, best.x - region.upper, best.x - region.lower)))
    if region.projections or form.resolvent is not None:
        project = form.project if region.has_formula else lambda z, _: region.base(z)
        misfit = jnp.abs(finite_or(best.x - project(best.x - force, 1.0)))
    tests = [undefined.any(), (growth > _RUNAWAY).any()]
    cause = jnp.select(tests, [Cause.NOT_FINITE.value, Cause.RAN_AWAY.value], Cause.RESIDUAL.value)
    scores = [undefined.astype(start.dtype), jnp.where(growth > _RUNAWAY, growth, 0)]
    return cause.astype(jnp.int32), _largest(jnp.select(tests, scores, misfit))


def diagnose(form: Form, outcome: Outcome, start: Array, wanted: Any) -> tuple[Array, Diagnosis]:
    """The status, which is INFEASIBLE where the set can be proved empty, and the diagnosis."""
    form, start = lax.stop_gradient((form, start))
    region, x, status = intersect([form.region, *form.within]), outcome.best.x, outcome.status
    failed, unknown = ~is_final(status), Diagnosis.unknown(x.dtype)
    empty = (region.lower > region.upper).any()
    if region.has_formula:
        empty |= jnp.isinf(region.distance_estimate(x)) & jnp.isfinite(region.violation(x))

    def examine() -> tuple[Array, Array, Array]:
        proved = empty
        if form.has_tangents and not region.has_formula:
            is_open = ~empty & (region.violation(x) > 0)
            proved = only_where(is_open, lambda: is_empty(region, x), empty)
        return proved, *_blame(form, outcome, start)

    found = empty, jnp.asarray(unknown.cause), jnp.asarray(unknown.suspects)
    empty, cause, suspects = (
        found if form.fast_only else only_where(wanted & failed, examine, found)
    )
    if form.is_noisy:
        cause, suspects = jnp.int32(Cause.SAMPLES.value), found[2]
    error = jnp.where(outcome.tolerance > 0, finite_or(outcome.best.error, jnp.inf), jnp.inf)
    diagnosis = Diagnosis(jnp.minimum(error, 1), outcome.tolerance, cause, suspects)
    return jnp.where(failed & empty, Status.INFEASIBLE.value, status), diagnosis
