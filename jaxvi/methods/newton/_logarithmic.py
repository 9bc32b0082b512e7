"""The default where F holds a logarithm, as an entropy or a chemical potential gives it.

Such an F falls without end towards a bound, and a solution's entries may lie hundreds of orders
of magnitude from it. In the logarithm of that distance, F is about linear.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.form import Form, Term
from jaxvi._form.region import Region, Rows, with_pattern
from jaxvi._form.reports import Report
from jaxvi._jax.loops import moves, partial_jvp
from jaxvi._linalg.vectors import clip, finite_or
from jaxvi._trace.closures import close
from jaxvi._trace.smoothness import Shape
from jaxvi.methods._restated import Restated


class Coordinates(NamedTuple):
    """u = log(x - lower) - log(upper - x), with each term only where that bound repels x."""

    lower: Array  # infinite where it is not
    upper: Array

    @classmethod
    def of(cls, form: Form) -> "Coordinates":
        region, dtype = form.region, form.layout.dtype
        middle = region.pushed_in(jnp.zeros_like(region.lower), 1.0)

        def repelling(bound: Array, inwards: int) -> Array:
            """There F is not finite, or it falls by as much in each of two stretches of orders."""
            first = jnp.maximum(_safe(dtype), _closest(bound))
            gaps = first * jnp.array([0, 1, 8, 64], dtype)[:, None]
            points = jnp.where(jnp.isfinite(bound), region.clip(bound + inwards * gaps), middle)
            values = jax.vmap(form.operator)(points)
            near, far = inwards * jnp.diff(values[1:], axis=0)
            repels = ~jnp.isfinite(values[0]) | ((near > far / 2) & (near > 0))
            return jnp.where(repels & (region.lower < region.upper), bound, -inwards * jnp.inf)

        lower = repelling(region.lower, 1) if region.has_lower else region.lower
        return cls(lower, repelling(region.upper, -1) if region.has_upper else region.upper)

    def point(self, u: Array) -> Array:
        low, high = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        from_lower = low & ~(high & (u > 0))
        rise = jnp.exp(jnp.where(from_lower, u, jnp.where(high, -u, 0)))
        rise = jnp.where(low & high, finite_or(self.upper - self.lower) * rise / (1 + rise), rise)
        x = jnp.where(from_lower, finite_or(self.lower) + rise, finite_or(self.upper) - rise)
        return jnp.where(low | high, x, u)

    def logarithm(self, x: Array, closest: Any = 0.0) -> Array:
        """Of the nearest x that is at least so far from those bounds, and apart from them."""
        low, high = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        log = lambda gap, bound: jnp.log(jnp.maximum(gap, jnp.maximum(closest, _closest(bound))))
        u = jnp.where(low, log(x - self.lower, self.lower), 0)
        u -= jnp.where(high, log(self.upper - x, self.upper), 0)
        return jnp.where(low | high, u, x)


def _closest(bound: Array) -> Array:
    limits = jnp.finfo(bound.dtype)
    return limits.tiny**0.9 + limits.eps * jnp.abs(finite_or(bound))


def _safe(dtype: Any) -> float:
    """Nearer to 0, JAX's slope of a quotient overflows."""
    return 100 * float(jnp.finfo(dtype).tiny) ** 0.5


@jax.custom_jvp
def _with_slope_at(fn: Any, u: Array, safe: Array) -> Array:
    return fn(u)


def _slope_at(primals: Any, tangents: Any) -> tuple[Array, Array]:
    fn, u, safe = primals
    change = partial_jvp(fn, safe, tangents[1])[1] if moves(tangents[1]) else jnp.zeros_like(u)
    if any(map(moves, jax.tree.leaves(tangents[0]))):
        change += partial_jvp(lambda fn: fn(u), fn, tangents[0])[1]
    return fn(u), change


_with_slope_at.defjvp(lambda *both: _slope_at(*both), symbolic_zeros=True)


def in_logarithms(form: Form, coordinates: Coordinates) -> Form:
    region, like = form.region, form.layout.zeros()
    point = lambda u: region.clip(coordinates.point(u))
    limits = [coordinates.logarithm(b, _safe(like.dtype)) for b in (region.lower, region.upper)]
    closed: Callable[..., Any] = lambda fn, *args: with_pattern(close(fn, *args), like)

    def operator(u: Array) -> Array:
        plain = closed(lambda v: form.operator(point(v)), like)
        return _with_slope_at(plain, u, lax.stop_gradient(clip(u, *limits)))

    def restated(rows: Rows) -> Rows:
        """They push along their gradients in x."""
        at = rows.moving or (lambda _, y: rows.values(y))
        moving = closed(lambda u, v: at(point(u), point(u) + (v - u)), like, like)
        values = closed(lambda u: at(point(u), point(u)), like)
        return Rows(values, rows.size, Shape.SMOOTH, rows.equality, rows.norms, moving=moving)

    restated_region = Region(
        lower=coordinates.logarithm(region.lower),
        upper=coordinates.logarithm(region.upper),
        has_lower=region.has_lower,
        has_upper=region.has_upper,
        rows=tuple(map(restated, region.rows)),
        projector=region.projector,
    )
    return replace(form, terms=(Term(closed(operator, like)),), region=restated_region, affine=None)


class Logarithmic(Restated):
    """A method for smooth problems, run in those coordinates."""

    def _restate(self, form: Form) -> Form:
        return in_logarithms(form, Coordinates.of(form))

    def start(self, form: Form, x: Array, duals: Array | None = None) -> Any:
        coordinates, x = Coordinates.of(form), form.region.clip(x)
        is_on_bound = (x == coordinates.lower) | (x == coordinates.upper)
        x = jnp.where(is_on_bound, form.region.pushed_in(x, 1 / form.size), x)
        return super().start(form, coordinates.logarithm(x), duals)

    def report(self, form: Form, state: Any) -> Report:
        u, duals, *_ = super().report(form, state)
        return Report(form.region.clip(Coordinates.of(form).point(u)), duals)
