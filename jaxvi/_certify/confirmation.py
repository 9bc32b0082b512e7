"""The last word on SOLVED: the user's functions, as JAX itself evaluates them.

The search runs on rewritten programs. If one of those slipped, its values differ from these, and
the answer loses its status. A kernel's answer is judged again in full, even on a plain matrix,
since another compiler made its certificate.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._batch.door import uses_kernels
from jaxvi._certify.certificates import Verdict, assess
from jaxvi._certify.samples import sample
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._form.solution import Status
from jaxvi._linalg.vectors import finite_or, max_norm


def _is_all_ours(form: Form) -> bool:
    """Matrices and bounds hold nothing that a user wrote."""
    rows = all(rows.matrix is not None or rows.recover for rows in form.region.rows)
    projects = form.region.projections or form.resolvent
    return form.affine is not None and form.is_plain and rows and not projects


def _agrees(form: Form, found: Verdict, tol: Array | None) -> Array:
    x, region, noise = found.x, form.region, jnp.finfo(found.x.dtype).eps ** 0.5
    if found.sample is not None:
        plain = sample(form, x)
        same = jnp.abs(plain - found.sample) <= noise * max_norm(finite_or(plain))
        return (same | (plain == found.sample) | (jnp.isnan(plain) & jnp.isnan(found.sample))).all()
    again = assess(form, Report(x, found.duals))
    size = 1 + max_norm(found.value)
    slack = 2 * found.slack + 1e3 * noise**2 * size if tol is None else tol + noise * size
    holds, reach = (jnp.abs(again.value - found.value) <= slack).all(), noise * (1 + max_norm(x))
    if region.is_box and form.resolvent is None and not uses_kernels():
        return holds
    allowed = 2 * found.residual + jnp.sum(slack) + reach
    if region.has_formula:
        return holds & (again.residual <= allowed)
    is_inside = (region.violation(x) <= 2 * found.residual) | (region.distance_estimate(x) <= reach)
    forces = jnp.abs(found.duals[: region.row_count])
    allowed += jnp.sum(finite_or(region.gradient_norms(x)) * (reach + noise * forces))
    return holds & is_inside & (again.residual <= allowed)


def confirmed(form: Form, found: Verdict, status: Array, tol: Array | None) -> Array:
    """The status, which stays SOLVED only if the functions bear it out and the costs are finite."""
    if _is_all_ours(form) and not uses_kernels():
        return status
    form, found = jax.lax.stop_gradient((form, found))
    verdict = jnp.where(_agrees(form, found, tol), Status.SOLVED.value, Status.STALLED.value)
    for term in form.terms:
        if term.cost is not None:
            is_finite = jnp.isfinite(term.cost(found.x, found.x))
            verdict = jnp.where(is_finite, verdict, Status.NONFINITE.value)
    return jnp.where(status == Status.SOLVED.value, verdict, status).astype(status.dtype)
