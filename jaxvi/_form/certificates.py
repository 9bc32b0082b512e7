"""What "solved" means.

A report gets two numbers. `residual` is the one that users see, and that a given `tol` bounds.
`error` is the same with F divided by its slope near x and each row by its gradient, so that it
is a distance in x and does not depend on the problem's scale. The default tolerance bounds it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.flat import Flat
from jaxvi._form.region import Region
from jaxvi._form.slopes import forces, slope
from jaxvi._form.solution import Multipliers
from jaxvi._linalg.vectors import clip, finite_or, joined, max_norm, positive, ratio


class Witness(NamedTuple):
    """Evidence that <t, x - y> <= <v, x - y> + e for all y in C and t in T(y), up to `spread`."""

    v: Array
    e: Array
    spread: Array
    element: Array  # the mean of the elements of T that went into it
    size: Array  # and their mean size

    def residual(self) -> Array:
        return max_norm(jnp.concatenate([self.v, jnp.stack([self.e, self.spread])]))


class Report(NamedTuple):
    """A method's estimate, with what it has to support it."""

    x: Array
    duals: Array | None = None
    witness: Witness | None = None


class Verdict(NamedTuple):
    x: Array
    duals: Array
    value: Array  # the element of T(x) that the multipliers balance
    residual: Array
    error: Array


def accurate_tolerance(dtype: jnp.dtype) -> float:
    """The default bound on `error`."""
    return 1e-8 if dtype == jnp.float64 else 1e-4


def _worst(*parts: Array) -> Array:
    return max_norm(joined(parts, parts[0]))


def _lengths(region: Region, x: Array) -> Array:
    """The unit in which each entry's error counts: 1, less in a tiny set, more for a huge x."""
    unit = jnp.ones_like(x)
    if region.formula is not None:
        corners = jax.vmap(region.formula)(jnp.stack([unit, -unit]))
        extent = jnp.maximum(jnp.abs(corners).max(), jnp.abs(x).max())
        unit = jnp.where(extent > 0, jnp.minimum(100 * extent, unit), unit)
    elif region.has_lower and region.has_upper:
        extent = jnp.maximum(jnp.abs(region.lower), jnp.abs(region.upper))
        unit = jnp.where(extent > 0, jnp.minimum(extent, unit), unit)
    return unit + _rounding(x.dtype) * jnp.abs(x)


def _rounding(dtype: jnp.dtype) -> float:
    """Times the tolerance, this is the relative accuracy that arithmetic leaves within reach."""
    return float(jnp.finfo(dtype).eps / accurate_tolerance(dtype)) ** 0.5


def _natural(flat: Flat, x: Array, value: Array, step: Array | float) -> Array:
    """x - J(x - step F), with J the resolvent, or the projection on the undualised part."""
    region, move = flat.region, step * value
    if (
        flat.resolvent is None
        and region.formula is None
        and (region.has_bounds or not region.patches)
    ):
        # This form has no cancellation, so a small F still shows beside a huge x.
        return clip(move, x - region.upper, x - region.lower)
    landed = flat.backward(x - move, step) if region.has_formula else region.base(x - move)
    lost = jnp.where(jnp.abs(move) < jnp.finfo(x.dtype).eps * jnp.abs(x), jnp.abs(move), 0)
    return jnp.abs(x - landed) + lost


def _patch_gaps(region: Region, x: Array, duals: Array, step: Array | float) -> list[Array]:
    normals = duals[region.row_count :].reshape(len(region.dualised), x.size)
    return [x - project(x + step * y) for project, y in zip(region.dualised, normals)]


def _pointwise(flat: Flat, x: Array, duals: Array | None, accept: float | None) -> Verdict:
    """The natural residual where the set has a formula, else that of the KKT conditions."""
    region, value = flat.region, flat.operator(x)
    if region.has_formula:
        duals = region.recover(x, -value)
        parts = [_natural(flat, x, value, 1.0)]
        if region.rows:  # a formula cannot tell that its set is empty
            parts.append(jnp.where(jnp.isinf(region.distance_estimate(x)), jnp.inf, 0))
    else:
        if duals is None:
            step = 1 / slope(flat.operator, region, x, value)
            duals = region.nearest(x - step * value)[1] / step
        rows, signed = region.values(x), duals[: region.row_count]
        parts = [_natural(flat, x, value + region.normal(x, duals), 1.0)]
        parts += [jnp.where(region.is_equality, rows, jnp.minimum(signed, -rows))]
        parts += _patch_gaps(region, x, duals, 1.0)
    residual = _worst(*parts)
    error = residual if accept is None else _scaled(flat, x, value, duals, accept)
    return Verdict(x, duals, value, residual, jnp.where(jnp.isfinite(residual), error, residual))


def _scaled(flat: Flat, x: Array, value: Array, duals: Array, accept: float) -> Array:
    region, tol = flat.region, accurate_tolerance(x.dtype)
    lengths = _lengths(region, x)
    force = (
        lengths if flat.maps else forces(flat, x, value, lengths, tol**0.5 if accept <= tol else 1)
    )
    if region.is_box and flat.resolvent is None:
        force = jnp.where(force > 0, force, jnp.abs(value))
        return max_norm(_natural(flat, x, value, finite_or(ratio(lengths, force), 1)) / lengths)
    # Constraints couple the entries, so the rounding of the largest reaches them all.
    floor = 1e-3 * force.max() + 10 * _rounding(x.dtype) * max_norm(value)
    force = jnp.where(floor > 0, force + floor, 1)
    length = lengths.max()
    step = length / force.max()
    if region.has_formula:
        return max_norm(_natural(flat, x, value, step)) / length
    rows, signed = region.values(x), duals[: region.row_count]
    distances = ratio(rows, region.gradient_norms(x), jnp.where(rows == 0, 0, rows * jnp.inf))
    binding = jnp.where(distances < -tol * length, 0, positive(signed))
    duals = joined([jnp.where(region.is_equality, signed, binding), duals[region.row_count :]], x)
    steps = step if region.patches else length / force
    return (
        _worst(
            _natural(flat, x, value + region.normal(x, duals), steps),
            jnp.where(region.is_equality, distances, positive(distances)),
            *_patch_gaps(region, x, duals, step),
        )
        / length
    )


def _averaged(
    flat: Flat, x: Array, duals: Array, witness: Witness, accept: float | None
) -> Verdict:
    region = flat.region
    residual = _worst(witness.residual(), region.violation(x))
    if accept is None:
        return Verdict(x, duals, witness.element, residual, residual)
    lengths, value = _lengths(region, x), flat.operator(x)
    length = lengths.max()
    force = witness.size + forces(flat, x, value, lengths, 1).max()
    force = jnp.where(force > 0, force, 1)
    distances = jnp.stack([witness.e / force, witness.spread, region.distance_estimate(x)])
    error = _worst(witness.v / force, distances / length)
    return Verdict(x, duals, witness.element, residual, error)


def assess(flat: Flat, report: Report, accept: float | None = None) -> Verdict:
    """Judge a report. `accept` is the default tolerance; without it, `error` is the residual."""
    x, region = report.x, flat.region
    duals = jnp.zeros(region.dual_size, x.dtype)
    if flat.components:
        judge = functools.partial(assess, report=Report(x), accept=accept)
        parts = [jax.vmap(judge)(group) for group in flat.components]
        residual, error = _worst(*(p.residual for p in parts)), _worst(*(p.error for p in parts))
        verdict = Verdict(x, duals, jnp.zeros_like(x), residual, error)
    elif report.witness is not None and (flat.is_kinked or not region.has_formula):
        if region.has_formula:
            duals = region.recover(x, -report.witness.element)
        elif report.duals is not None:
            duals = joined([report.duals[: region.row_count], duals[region.row_count :]], x)
        verdict = _averaged(flat, x, duals, report.witness, accept)
    else:
        verdict = _pointwise(flat, x, report.duals, accept)
        if flat.is_set_valued:  # one element of T(x) says nothing about the others
            verdict = verdict._replace(error=jnp.full_like(verdict.error, jnp.inf))
    if not flat.within:
        return verdict
    outside = _worst(*(member.violation(x) for member in flat.within))
    distance = _worst(*(m.distance_estimate(x) / _lengths(m, x).max() for m in flat.within))
    error = _worst(verdict.error, outside if accept is None else distance)
    return verdict._replace(residual=_worst(verdict.residual, outside), error=error)


def multipliers(flat: Flat, x: Array, duals: Array, value: Array) -> Multipliers:
    """The multipliers as users see them. Those of the bounds balance what the rows leave."""
    region = flat.region
    lower = upper = jnp.zeros_like(x)
    if region.has_bounds:
        force = value + region.normal(x, duals) if region.dual_size else value
        lower = jnp.where((x - region.lower <= force) & (force > 0), force, 0)
        upper = jnp.where((x - region.upper >= force) & (force < 0), -force, 0)
    split, unravel = region.inequalities, flat.layout.unravel
    return Multipliers(
        duals[:split], duals[split : region.row_count], unravel(lower), unravel(upper)
    )
