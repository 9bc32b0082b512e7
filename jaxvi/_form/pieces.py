"""A problem with kinks as a smooth one, in x and the weights of its functions' pieces."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._form.accuracy import units
from jaxvi._form.form import Form, Term, total
from jaxvi._form.layout import Layout
from jaxvi._form.region import Region, Rows
from jaxvi._form.reports import Report, Witness
from jaxvi._form.slopes import step_near
from jaxvi._jax.directions import scattered
from jaxvi._linalg.vectors import dot, finite_or, joined, max_norm, positive
from jaxvi._thresholds import ALWAYS_DENSE
from jaxvi._trace.closures import Closed, close
from jaxvi._trace.kinks import Kink, kink_bounds, weighted
from jaxvi._trace.smoothness import Shape, shape_of
from jaxvi._trace.sparsity import jacobian_pattern


class _Function(NamedTuple):
    """A cost of (x, y) or a block of rows of y, and where in w its weights lie."""

    closed: Closed
    is_cost: bool
    part: slice
    shapes: list[tuple[int, ...]]

    def args(self, x: Array, y: Array) -> tuple[Array, ...]:
        return (x, y) if self.is_cost else (y,)

    def slopes(
        self, w: Array, n: int, cotangent: Any
    ) -> tuple[Array, list[Array], Array, list[Kink]]:
        """The gradient in x, the slope in each kink's value, the weighted value, and the kinks."""
        bumps = [jnp.zeros(shape, w.dtype) for shape in self.shapes]

        def scalar(y: Array, bumps: list[Array]) -> Any:
            value, kinks = weighted(self.closed, self.args(w[:n], y), w[self.part], bumps)
            unbounded = [k._replace(lower=None, upper=None) for k in kinks]
            return jnp.sum(cotangent * value), (value, unbounded)

        (gradient, slopes), (value, kinks) = jax.grad(scalar, (0, 1), has_aux=True)(w[:n], bumps)
        return gradient, slopes, value, kinks

    def gap(self, w: Array, n: int, cotangent: Any) -> Array:
        """By how much the weights' mix of gradients falls short of a subgradient.

        It is one, by the chain rule, if the function rises with every kink that is tied.
        """
        _, slopes, value, kinks = self.slopes(w, n, cotangent)
        true, eps = self.closed(*self.args(w[:n], w[:n])).astype(w.dtype), jnp.finfo(w.dtype).eps
        shortfall = positive(jnp.abs(true - value) - 64 * eps * jnp.abs(true))
        gap = jnp.sum(jnp.abs(cotangent) * shortfall)
        rises = slopes
        if any(kink.switch is not None for kink in kinks):
            # The slope in a comparison's weight is the difference of its branches.
            def both(y: Array) -> Any:
                _, slopes, _, kinks = self.slopes(w.at[:n].set(y), n, cotangent)
                return slopes, [kink.switch for kink in kinks]

            changes = jax.jvp(both, (w[:n],), (scattered(n, w.dtype),))[1]
            each = zip(slopes, *changes)
            rises = [s if switch is None else change * switch for s, change, switch in each]
        for kink, slope, rise in zip(kinks, slopes, rises):
            gap += jnp.sum(kink.gap * (jnp.abs(slope) if kink.switch is None else 1))
            falls = (kink.is_tied & (rise < -(eps**0.5) * max_norm(rise))).any()
            # It must be finite, or the run would end here as NONFINITE.
            gap = jnp.where(falls, jnp.finfo(w.dtype).max ** 0.5, gap)
        return gap


class Pieces(NamedTuple):
    original: Form
    smooth: Form  # in w = (x, weights), with the same rows
    functions: dict[Any, _Function]  # by ("term" or "rows", its place)

    @classmethod
    def of(cls, form: Form) -> "Pieces | None":
        """None if some kink is out of sight."""
        if not form.is_plain or form.resolvent is not None or not form.has_tangents:
            return None
        kinked: Any = {("term", i): t.cost for i, t in enumerate(form.terms) if t.set_valued}
        blocks = enumerate(form.region.rows)
        kinked |= {("rows", i): r.values for i, r in blocks if r.shape == Shape.KINKED}
        x, functions = form.layout.zeros(), {}
        lower: list[Any] = [form.region.lower]
        upper: list[Any] = [form.region.upper]
        size = form.size
        for key, closed in kinked.items():
            is_cost = key[0] == "term"
            if closed is None or (kinks := kink_bounds(closed, (x,) * (1 + is_cost))) is None:
                return None
            count = sum(len(kink[0]) for kink in kinks)
            its_part = slice(size, size + count)
            functions[key] = _Function(closed, is_cost, its_part, [kink[2] for kink in kinks])
            lower += [kink[0].astype(x.dtype) for kink in kinks]
            upper += [kink[1].astype(x.dtype) for kink in kinks]
            size += count
        w = jnp.zeros(size, x.dtype)
        operator = close(lambda w: _operator(form, functions, w), w).with_fixed_indices()
        region = _region(form, functions, jnp.concatenate(lower), jnp.concatenate(upper))
        smooth = Form(Layout.of(w), "VI", (Term(operator),), region, must_factorise=True)
        return cls(form, smooth, functions)

    def condensed(self) -> "Pieces | None":
        """The same with its first weights marked for elimination, if many are independent."""
        n, smooth = self.original.size, self.smooth
        conditions = lambda w: smooth.operator(joined([lax.stop_gradient(w[:n]), w[n:]], w))[n:]
        if (pattern := jacobian_pattern(conditions, smooth.layout.zeros())) is None:
            return None
        rows, columns = pattern[:, n:].nonzero()
        count = int(np.maximum(rows, columns)[rows != columns].min(initial=smooth.size - n))
        others = smooth.size + smooth.region.dual_size - count
        # Only then is a second stage worth compiling.
        if count < others * (2 if smooth.size <= ALWAYS_DENSE else 1):
            return None
        return self._replace(smooth=replace(smooth, block=range(n, n + count)))

    def start(self, x: Array) -> Array:
        x = self.original.region.clip(x)
        kinks = [k for f in self.functions.values() for k in weighted(f.closed, f.args(x, x))[1]]
        return joined([x, *(kink.start for kink in kinks)], x)

    def report(self, w: Array, duals: Array) -> Report:
        """The smooth problem's point, with a certificate for the original."""
        form, region, n = self.original, self.smooth.region, self.original.size
        x, element = w[:n], self.smooth.operator(w)[:n]
        signed = duals[: region.row_count]
        signed = jnp.where(region.is_equality, signed, positive(signed))
        duals = joined([signed, duals[region.row_count :]], w)
        v, step = element + region.normal(w, duals)[:n], step_near(self.smooth, w)
        gap, spread = dot(jnp.abs(signed), jnp.abs(form.region.values(x))), jnp.zeros((), w.dtype)
        starts = np.cumsum([0, *(rows.size for rows in region.rows)])
        for (_, i), function in self.functions.items():
            weight = 1.0 if function.is_cost else signed[starts[i] : starts[i + 1]]
            gap += function.gap(w, n, weight)
        for project, normal in zip(
            region.dualised, duals[region.row_count :].reshape(len(region.dualised), len(w))
        ):
            spread += max_norm(w - project(w + step * normal))
        # A bound takes up the push against it, at the price of the room that is left.
        room = jnp.where(v > 0, x - form.region.lower, form.region.upper - x)
        is_held = room < 1e-3 * units(form.region, x)
        gap, v = gap + dot(jnp.abs(v), jnp.where(is_held, room, 0)), jnp.where(is_held, 0, v)
        if len(region.projections) > len(region.dualised):
            move = x - form.region.projections[0](x - step * v)
            v, spread = move / step, spread + max_norm(move)
        size = max_norm(element) + max_norm(form.operator(x))
        witness = Witness(v, gap + _contradiction(form, x, element), spread, element, size)
        return Report(x, signed, witness, joined([w[n:], duals], w))

    def unpack(self, x: Array, pieces: Array) -> tuple[Array, Array]:
        """The w and multipliers that a report kept."""
        weights, duals = jnp.split(pieces, [self.smooth.size - len(x)])
        return joined([x, weights], x), duals

    @property
    def kept(self) -> int:
        return self.smooth.size - self.original.size + self.smooth.region.dual_size


def _contradiction(form: Form, x: Array, element: Array) -> Array:
    """How far the user's own subgradients, at points round x, are from monotone with `element`."""
    if not form.is_set_valued or not all(term.monotone for term in form.terms if term.set_valued):
        return jnp.zeros((), x.dtype)
    move = 1e-2 * units(form.region, x) * scattered(len(x), x.dtype) / len(x)
    points, own = form.region.clip(x + jnp.stack([move, -move])), element - form.single_valued(x)
    theirs = jax.vmap(lambda y: total([t for t in form.terms if t.set_valued], y))(points)
    return positive(-finite_or(dot(theirs - own, points - x)).min())


def _operator(form: Form, functions: dict[Any, _Function], w: Array) -> Array:
    n = form.size
    value, conditions = form.single_valued(w[:n]), []
    for function in functions.values():
        gradient, slopes, _, kinks = function.slopes(w, n, 1.0)
        value += gradient if function.is_cost else 0
        for index, (slope, kink) in enumerate(zip(slopes, kinks)):
            # A kink that the cost is linear in takes its factor, so a KKT matrix stays symmetric.
            own = lambda v, f=function, i=index: f.slopes(v, n, 1.0)[1][i]
            is_linear = function.is_cost and len(kinks) <= 8 and shape_of(own, w) == Shape.CONSTANT
            factor = jnp.where(slope == 0, 1, jnp.abs(slope))[..., None] if is_linear else 1
            conditions.append(factor * kink.conditions)
    return joined([value, *conditions], w)


def _region(form: Form, functions: dict[Any, _Function], lower: Array, upper: Array) -> Region:
    n, region = form.size, form.region
    closed = lambda fn, *args: close(fn, *args).with_fixed_indices()

    def restated(index: int, rows: Rows) -> Rows:
        if (function := functions.get(("rows", index))) is None:
            widened_values = closed(lambda w: rows.values(w[:n]), lower)
            return replace(rows, values=widened_values, recover=None, matrix=None)
        # The rows push on x alone, as those of a set that moves with the weights.
        at = lambda w, y: weighted(function.closed, (y[:n],), w[function.part])[0]
        moving = closed(at, lower, lower)
        return Rows(closed(lambda w: moving(w, w), lower), rows.size, Shape.SMOOTH, moving=moving)

    def widened(project: Callable[[Array], Array]) -> Closed:
        return closed(lambda w: joined([project(w[:n]), w[n:]], w), lower)

    return Region(
        lower=lower,
        upper=upper,
        has_lower=region.has_lower or len(lower) > n,
        has_upper=region.has_upper or len(lower) > n,
        rows=tuple(restated(index, rows) for index, rows in enumerate(region.rows)),
        projections=tuple(map(widened, region.projections)),
        projector=region.projector,
    )
