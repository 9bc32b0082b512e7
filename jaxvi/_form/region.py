"""A set as the methods see it: bounds, rows and projections on one flat vector."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.layout import Layout
from jaxvi._jax.directions import scattered
from jaxvi._jax.pytree import pytree_dataclass, static
from jaxvi._linalg.sparse import Sparse, as_dense
from jaxvi._linalg.trees import Tree
from jaxvi._linalg.vectors import clip, joined, max_norm, norm, positive, ratio
from jaxvi._thresholds import ALWAYS_DENSE
from jaxvi._trace.closures import Closed, close
from jaxvi._trace.indexing import Indices
from jaxvi._trace.smoothness import Shape

Projector: TypeAlias = Callable[["Region", Array], tuple[Array, Array]]

_EXACT_NORMS = 2**12  # entries of the largest Jacobian that is formed just for its row norms


@functools.partial(jax.jit, inline=True)  # so that it is not traced at every call
def _unbounded(like: Array) -> tuple[Array, Array]:
    return jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf)


@pytree_dataclass
class Rows:
    """A block of constraints: values(x) <= 0, or values(x) = 0."""

    values: Callable[[Array], Array]
    size: int = static()
    shape: Shape = static()
    equality: bool = static(default=False)
    norms: Array | None = None  # of the gradients, where they are constant
    recover: Callable[[Array, Array], Array] | None = None  # multipliers from x and a normal
    matrix: Any = None  # the Jacobian, where it was given as a matrix
    # For a set that moves with x: (x, y) -> the rows of the set at x, evaluated at y.
    moving: Callable[[Array, Array], Array] | None = None
    layout: Layout | None = static(default=None)  # of what a user's function returned
    # Rows with no limit. Their value is the constant -1, whatever `matrix` holds for them.
    is_absent: Array | None = None

    def stated(self, x: Array) -> Array:
        """The Jacobian with the absent rows left in, so that it does not depend on the limits."""
        return jax.jacfwd(self.values)(x) if self.matrix is None else as_dense(self.matrix)

    @property
    def present(self) -> Any:
        """The matrix, with zeros for the absent rows."""
        if self.is_absent is None or self.matrix is None:
            return self.matrix
        if isinstance(self.matrix, Sparse):
            return self.matrix.scaled(~self.is_absent)
        return jnp.where(self.is_absent[:, None], 0, self.matrix)

    def jacobian(self, x: Array) -> Array:
        return self.stated(x) if self.matrix is None else as_dense(self.present)

    def gradient_norms(self, x: Array) -> Array:
        if self.norms is not None:
            return self.norms
        if self.size == 1 or self.size * x.size <= _EXACT_NORMS:
            return norm(jax.jacrev(self.values)(x))
        slopes = [jax.jvp(self.values, (x,), (scattered(x.size, x.dtype, s),))[1] for s in (0, 1)]
        return jnp.maximum(*map(jnp.abs, slopes))


class Factor(NamedTuple):
    """Consecutive entries that a region's formula projects together, and apart from all others."""

    start: int
    stop: int
    decisions: Tree | int | None = None  # a treeplex's; or the length of each of some simplices


class Cut(NamedTuple):
    """The most violated constraint at a point."""

    value: Array
    normal: Array
    row: Array  # +-1 at the row that it is; all 0 for a bound or a projection


@pytree_dataclass
class Region:
    """The points within the bounds that satisfy all rows and are fixed by all projections.

    Each of those is on a convex set known only by it. `formula` projects on the whole region.
    """

    lower: Array
    upper: Array
    has_lower: bool = static(default=False)  # some lower bound may be finite
    has_upper: bool = static(default=False)
    orthant: bool = static(default=False)  # every lower bound is finite, and no upper one
    rows: tuple[Rows, ...] = ()
    projections: tuple[Callable[[Array], Array], ...] = ()
    formula: Callable[[Array], Array] | None = None
    factors: tuple[Factor, ...] = static(default=())  # where the formula's are known
    slater: Array | None = None
    distance: Callable[[Array], Array] | None = None
    # The entries whose lower, then upper, bound moves with x, and is among the last inequalities.
    moving_bounds: Indices | None = static(default=None)
    projector: Projector | None = static(default=None)  # handed down by a floor that can solve

    @classmethod
    def everything(cls, like: Array, **parts: Any) -> "Region":
        return cls(*_unbounded(like), **parts)

    @classmethod
    def by_projection(cls, like: Array, project: Callable[[Array], Array]) -> "Region":
        return cls.everything(like, projections=(project,), formula=project)

    def closed(self, x: Array, projector: Projector | None) -> "Region":
        """The same region with its functions traced, so that all its data are leaves."""
        if self.formula and self.is_box:  # a formula counts only beside what it projects on
            return replace(self, projections=(self.formula,)).closed(x, projector)
        rows = [
            replace(r, values=_closed(r.values, x), recover=r.recover and close(r.recover, x, x))
            for r in self.rows
        ]
        return replace(
            self,
            rows=tuple(sorted(rows, key=lambda r: r.equality)),
            projections=tuple(_closed(project, x) for project in self.projections),
            formula=self.formula and _closed(self.formula, x),
            distance=self.distance and close(self.distance, x),
            projector=projector,
        )

    @property
    def has_bounds(self) -> bool:
        return self.has_lower or self.has_upper

    @property
    def is_box(self) -> bool:
        return not self.rows and not self.projections

    @property
    def has_formula(self) -> bool:
        return self.is_box or self.formula is not None

    @property
    def coupling(self) -> tuple[Factor, ...]:
        """The entries that a step on this region projects together."""
        whole = (Factor(0, len(self.lower)),)
        return self.factors or (whole if self.formula or self.projections else ())

    @property
    def shape(self) -> Shape:
        """The roughest of the rows."""
        return max((rows.shape for rows in self.rows), default=Shape.AFFINE)

    @property
    def is_moving(self) -> bool:
        return any(rows.moving for rows in self.rows)

    @property
    def is_curved_surface(self) -> bool:
        return any(rows.equality and rows.shape > Shape.AFFINE for rows in self.rows)

    @property
    def is_polyhedron(self) -> bool:
        return not self.projections and self.shape <= Shape.AFFINE

    @property
    def inequalities(self) -> int:
        return sum(rows.size for rows in self.rows if not rows.equality)

    @property
    def row_count(self) -> int:
        return sum(rows.size for rows in self.rows)

    @property
    def is_equality(self) -> Array:
        return jnp.arange(self.row_count) >= self.inequalities

    @property
    def dualised(self) -> tuple[Callable[[Array], Array], ...]:
        """The projections that need a multiplier, because `base` does not project on them."""
        if self.has_formula:
            return ()
        return self.projections if self.has_bounds else self.projections[1:]

    @property
    def dual_size(self) -> int:
        """The multipliers are those of the inequalities, the equalities, then of `dualised`."""
        return self.row_count + len(self.dualised) * self.lower.shape[-1]

    def clip(self, x: Array) -> Array:
        lower = self.lower if self.has_lower else -jnp.inf
        return clip(x, lower, self.upper if self.has_upper else jnp.inf) if self.has_bounds else x

    def pushed_in(self, x: Array, margin: Any) -> Array:
        """x kept `margin` away from the bounds, or a quarter of the room if that is less."""
        margin = jnp.minimum(margin, lax.stop_gradient(self.upper - self.lower) / 4)
        return clip(x, self.lower + margin, self.upper - margin)

    def base(self, x: Array) -> Array:
        """Project on the part of the region that has no multipliers of its own."""
        return self.projections[0](x) if self.projections and not self.has_bounds else self.clip(x)

    def nearest(self, x: Array) -> tuple[Array, Array]:
        """The projection by an inner solve, and its multipliers."""
        assert self.projector is not None
        return self.projector(self, x)

    def project(self, x: Array) -> Array:
        if self.formula is not None:
            return self.formula(x)
        return self.clip(x) if self.is_box else self.nearest(x)[0]

    def settled(self, x: Array) -> Array:
        """The projection. What is in the set but for rounding stays, and keeps its tiny entries."""
        landed = self.project(x)
        if self.is_box or not self.has_bounds:
            return landed
        stays = max_norm(landed - x) <= 8 * jnp.finfo(x.dtype).eps * jnp.abs(x).sum()
        kept = lax.stop_gradient(self.clip(x)) + (landed - lax.stop_gradient(landed))
        return jnp.where(stays, kept, landed)

    def values(self, x: Array) -> Array:
        return joined([rows.values(x) for rows in self.rows], x)

    def jacobian(self, x: Array) -> Array:
        return jnp.concatenate([rows.jacobian(x) for rows in self.rows] or [x[None][:0]])

    def stated(self, x: Array) -> Array:
        return jnp.concatenate([rows.stated(x) for rows in self.rows] or [x[None][:0]])

    @property
    def is_absent(self) -> Array:
        own = lambda rows: jnp.zeros(rows.size, bool) if rows.is_absent is None else rows.is_absent
        return jnp.concatenate([*map(own, self.rows)] or [jnp.zeros(0, bool)])

    def gradient_norms(self, x: Array) -> Array:
        return joined([rows.gradient_norms(x) for rows in self.rows], x)

    def coupled(self, x: Array) -> Array:
        """What the multipliers multiply."""
        return joined([self.values(x), *(x for _ in self.dualised)], x)

    def normal(self, x: Array, duals: Array) -> Array:
        """The constraints' gradients, weighted by their multipliers."""

        def coupled(y: Array) -> Array:
            rows = [r.moving(x, y) if r.moving else r.values(y) for r in self.rows]
            return joined([*rows, *(y for _ in self.dualised)], y)

        return jax.grad(lambda y: jnp.sum(coupled(y) * duals))(x)

    def recover(self, x: Array, normal: Array) -> Array:
        """The multipliers that make up `normal`, for a region with a formula."""
        return joined([r.recover(x, normal) for r in self.rows if r.recover], x)

    def excess(self, x: Array) -> tuple[Array, Array]:
        """By how much x breaks each row; and its signed distances from bounds and projections."""
        values = self.values(x)
        outside = [x - project(x) for project in (self.clip,) * self.has_bounds + self.projections]
        return jnp.where(self.is_equality, values, positive(values)), joined(outside, x)

    def violation(self, x: Array) -> Array:
        return max_norm(joined(self.excess(x), x))

    def cut(self, x: Array) -> Cut:
        """The region as one convex inequality: the largest of all its constraints."""

        def constraints(y: Array) -> Array:
            parts = [jnp.abs(r.values(y)) if r.equality else r.values(y) for r in self.rows]
            parts += [self.lower - y] * self.has_lower + [y - self.upper] * self.has_upper
            for project in self.projections:  # the distance, whose gradient needs none of its own
                parts.append(norm(y - project(x))[None])
            return jnp.concatenate(parts or [jnp.full(1, -jnp.inf, y.dtype)])

        values, pullback = jax.vjp(constraints, x)
        chosen = (jnp.arange(values.size) == jnp.argmax(values)).astype(x.dtype)
        row = chosen[: self.row_count]
        if self.row_count > self.inequalities:
            row = jnp.where(self.is_equality & (self.values(x) < 0), -row, row)
        return Cut(values.max(), pullback(chosen)[0], row)

    def distance_estimate(self, x: Array) -> Array:
        """The largest distance to a constraint's linearisation: `violation` free of row scales."""
        rows, outside = self.excess(x)
        lengths = ratio(rows, self.gradient_norms(x), jnp.where(rows == 0, 0, jnp.inf))
        return max_norm(joined([lengths, outside], x))


def _closed(fn: Callable[[Array], Array], x: Array) -> Closed:
    return with_pattern(fn if isinstance(fn, Closed) else close(fn, x), x)


def with_pattern(fn: Closed, x: Array) -> Closed:
    """A problem that may be sparse is compiled for its indices; in a small one they are data."""
    return fn.with_fixed_indices() if x.size > ALWAYS_DENSE // 2 else fn


def intersect(regions: Sequence[Region]) -> Region:
    binding = [region for region in regions if region.has_bounds or not region.is_box]
    if len(binding) <= 1:
        return (binding or regions)[0]
    has_upper = any(region.has_upper for region in regions)
    lowers, uppers = [r.lower for r in regions], [r.upper for r in regions]
    return Region(
        functools.reduce(lambda a, b: jnp.where((b > a) | jnp.isnan(b), b, a), lowers),
        functools.reduce(lambda a, b: jnp.where((b < a) | jnp.isnan(b), b, a), uppers),
        has_lower=any(region.has_lower for region in regions),
        has_upper=has_upper,
        orthant=any(region.orthant for region in regions) and not has_upper,
        rows=tuple(sorted((r for each in regions for r in each.rows), key=lambda r: r.equality)),
        projections=tuple(project for region in regions for project in region.projections),
        projector=binding[0].projector,
    )
