"""The last word on SOLVED: the user's functions, as JAX itself evaluates them.

The search runs on rewritten programs. If one of those slipped, its values differ from these, and
the answer loses its status.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.certificates import Report, Verdict, assess
from jaxvi._form.flat import Flat
from jaxvi._form.samples import sample
from jaxvi._form.solution import Status
from jaxvi._linalg.vectors import finite_or, max_norm


def _is_all_ours(flat: Flat) -> bool:
    """Matrices and bounds hold nothing that a user wrote."""
    rows = all(rows.matrix is not None or rows.recover for rows in flat.region.rows)
    return (
        flat.affine is not None
        and flat.is_plain
        and rows
        and not flat.region.patches
        and not flat.resolvent
    )


def _agrees(flat: Flat, found: Verdict, tol: Array | None) -> Array:
    x, region, noise = found.x, flat.region, jnp.finfo(found.x.dtype).eps ** 0.5
    if found.sample is not None:
        plain = sample(flat, x)
        same = jnp.abs(plain - found.sample) <= noise * max_norm(finite_or(plain))
        return (same | (plain == found.sample) | (jnp.isnan(plain) & jnp.isnan(found.sample))).all()
    again = assess(flat, Report(x, found.duals))
    size = 1 + max_norm(found.value)
    slack = 2 * found.slack + 1e3 * noise**2 * size if tol is None else tol + noise * size
    holds, reach = (jnp.abs(again.value - found.value) <= slack).all(), noise * (1 + max_norm(x))
    if region.is_box and flat.resolvent is None:
        return holds
    if region.has_formula:
        return holds & (again.residual <= 2 * found.residual + jnp.sum(slack) + reach)
    is_inside = (region.violation(x) <= 2 * found.residual) | (region.distance_estimate(x) <= reach)
    return holds & is_inside


def confirmed(flat: Flat, found: Verdict, status: Array, tol: Array | None) -> Array:
    """The status, which stays SOLVED only if the functions bear it out and the costs are finite."""
    if _is_all_ours(flat):
        return status
    flat, found = jax.lax.stop_gradient((flat, found))
    verdict = jnp.where(_agrees(flat, found, tol), Status.SOLVED.value, Status.STALLED.value)
    for term in flat.terms:
        if term.cost is not None:
            verdict = jnp.where(
                jnp.isfinite(term.cost(found.x, found.x)), verdict, Status.NONFINITE.value
            )
    return jnp.where(status == Status.SOLVED.value, verdict, status).astype(status.dtype)
