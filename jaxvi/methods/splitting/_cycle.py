"""One pass through the terms of an operator, with a projection after each."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form, Term
from jaxvi._jax.loops import scan
from jaxvi._linalg.vectors import norm
from jaxvi.methods._averages import Evidence

C = TypeVar("C")
#: Takes a point, the origin of the step that led to it and the evidence about that origin; returns
#: the projected point, and the evidence about it with that projection's normal.
Projector: TypeAlias = Callable[[Array, Array, Evidence], tuple[Array, Evidence]]


def _fold(form: Form, visit: Callable[[C, Term, Callable[[Array], Array]], C], carry: C) -> C:
    for term in form.terms:
        if (member := term.member) is None:
            carry = visit(carry, term, term.total)
        else:
            each = lambda c, i, term=term, member=member: visit(c, term, lambda y: member(y, i))
            carry = scan(each, carry, jnp.arange(term.count, dtype=jnp.uint32))
    return carry


def largest_element(form: Form, y: Array) -> Array:
    """The largest norm of a term at y."""
    norms = []
    for term in form.terms:
        if term.member is None:
            norms.append(norm(term.total(y)))
        else:
            indices = jnp.arange(term.count, dtype=jnp.uint32)
            norms.append(norm(jax.vmap(term.member, (None, 0))(y, indices)).max())
    return jnp.stack(norms).max()


def exact(form: Form) -> Projector:
    """The projection on the set itself."""

    def project(point: Array, origin: Array, evidence: Evidence) -> tuple[Array, Evidence]:
        region, rows = form.region, None
        if region.has_formula:
            landed = region.project(point)
        else:
            landed, duals = region.nearest(point)
            rows = duals[: region.row_count]
        return landed, evidence.moved(landed - origin).with_normal(point - landed, rows)

    return project


def cycle(
    form: Form, start: Array, step: Array, project: Projector, evidence: Evidence
) -> tuple[Array, Evidence]:
    """y <- project(y - step u), u in T_i(y), for each term in turn.

    The evidence comes in about `start`, and goes out about the end.
    """

    def visit(carry: Any, term: Term, element: Callable[[Array], Array]) -> Any:
        y, evidence, low, high = carry
        move = step * element(y)
        landed, evidence = project(y - move, y, evidence.with_element(term, move))
        return landed, evidence, jnp.minimum(low, y), jnp.maximum(high, y)

    end, evidence, low, high = _fold(form, visit, (start, evidence, start, start))
    reach = jnp.maximum(high - end, end - low) if form.evaluations > 1 else jnp.abs(end - start)
    return end, evidence._replace(spread=step * reach.max())


def whole_step(
    form: Form, y: Array, step_for: Callable[[Array], Array], project: Projector
) -> tuple[Array, Array, Evidence]:
    """project(y - step u) for u in T(y), unsplit. Returns it, the step, and evidence about y."""
    elements, evidence = [term.total(y) for term in form.terms], Evidence.none(form, y)
    u = sum(elements, jnp.zeros_like(y))
    step = step_for(u)
    for term, element in zip(form.terms, elements):
        evidence = evidence.with_element(term, step * element)
    z, evidence = project(y - step * u, y, evidence)
    return z, step, evidence.moved(y - z)._replace(spread=step * jnp.abs(z - y).max())
