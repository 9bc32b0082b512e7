"""A polyhedron's rows and bounds as one list of unit normals, and the first working set of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.batching import run_instance
from jaxvi._batch.loops import when
from jaxvi._form.basis import WorkingSet, with_bounds
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.region import Region
from jaxvi._linalg import dense
from jaxvi._linalg.bordered import Bordered
from jaxvi._linalg.matrices import with_diagonal
from jaxvi._linalg.tiny import marked, placed, vector_width
from jaxvi._linalg.vectors import ratio
from jaxvi.methods.pivoting._frame import NEAR

# Powers of eps: the size of an inverse that counts as none, and the shift that then makes one.
_SINGULAR, _SHIFT = -0.6, 0.35


def _or_idle(entries: Array, idle: float) -> Array:
    """The whole space gets one constraint that never binds, so that no array is empty."""
    return entries if len(entries) else jnp.full(1, idle, entries.dtype)


def values_at(region: Region, x: Array) -> Array:
    """Of all constraints, unscaled. One with no limit has -inf."""
    rows = jnp.where(region.is_absent, -jnp.inf, region.values(x))
    return _or_idle(with_bounds(region, rows, region.lower - x, x - region.upper), -jnp.inf)


def is_signed(region: Region, places: Array) -> Array:
    """Whether those constraints are inequalities."""
    return (places < region.inequalities) | (places >= region.row_count)


class Normals(NamedTuple):
    region: Region
    columns: Array  # the scaled rows, transposed

    def slopes(self, move: Array) -> Array:
        rows = (move @ self.columns)[: self.region.row_count]
        return _or_idle(with_bounds(self.region, rows, -move, move), 0)

    def at(self, place: Array) -> Array:
        """That of one constraint; 0 beyond the last."""
        region, first = self.region, self.region.row_count
        normal = jnp.zeros_like(region.lower)
        if first:
            normal = jnp.where(
                place < first, lax.dynamic_index_in_dim(self.columns, place, 1, False), 0
            )
        for sign in [-1] * region.has_lower + [1] * region.has_upper:
            normal += sign * marked(place - first, normal, place >= first)
            first += len(normal)
        return normal


def _in_whole_vectors(matrix: Array) -> Array:
    return jnp.pad(matrix, ((0, 0), (0, -matrix.shape[1] % vector_width())))


def _inverted(matrix: Array) -> tuple[Array, Array, Array]:
    """Units that give it a diagonal of ones, its transposed inverse in those, and its condition.

    That is infinite if the matrix counts as singular. The inverse is then of one near it.
    """
    eps, ones = jnp.finfo(matrix.dtype).eps, jnp.ones(len(matrix), matrix.dtype)
    own, sums = jnp.abs(matrix.ravel()[:: len(matrix) + 1]), jnp.abs(matrix) @ ones
    sizes = jnp.where(own > eps * sums, own, jnp.where(sums > 0, sums, sums.mean()))
    units = lax.rsqrt(jnp.where(sizes > 0, sizes, 1))
    turned = dense.inverse(even := units[:, None] * matrix.T * units)
    is_singular = ~((jnp.abs(turned) @ ones).sum() < eps**_SINGULAR * len(ones))
    shifted = lambda _: dense.inverse(with_diagonal(even, eps**_SHIFT * ones))
    condition = jnp.where(is_singular, jnp.inf, dense.relative_gains(turned, even).max())
    return units, _in_whole_vectors(when(is_singular, shifted, turned)), condition


def _normalised(rows: Array, units: Array) -> tuple[Array, Array]:
    scales = ratio(1, jnp.sqrt((rows * rows) @ (units * units)), 1)
    return _in_whole_vectors(units[:, None] * rows.T * scales), scales


def nothing_binds(form: Form) -> tuple[WorkingSet, Normals]:
    """Each matrix is prepared by a call of its own, which a batch that shares it makes once."""
    region, origin = form.region, jnp.zeros(form.size, form.layout.dtype)
    matrix, rows = Lifted(form, origin[:0]).dense_jacobian(origin), region.stated(origin)
    units, turned, condition = run_instance(lambda: _inverted(matrix))
    columns, scales = run_instance(lambda: _normalised(rows, units))
    scales = _or_idle(with_bounds(region, scales, 1 / units, 1 / units), 1)
    most = max(min(form.size, len(scales)), region.row_count - region.inequalities)
    factors = Bordered.of(turned, most)
    working = WorkingSet(factors, jnp.zeros_like(factors.used), units, scales, condition)
    return working, Normals(region, columns)


def likely_to_bind(form: Form, working: WorkingSet, x: Array, duals: Array | None) -> Array:
    """Flags for the constraints, from a guess at the solution."""
    region, force, values = form.region, form.operator(x), values_at(form.region, x)
    if duals is not None and region.rows:
        rows, force = duals > 0, force + region.normal(x, duals)
    else:
        is_near = jnp.abs(working.scales * values) < NEAR * jnp.abs(x / working.units).max()
        rows = is_near[: region.row_count]
    lower, upper = (x <= region.lower) & (force > 0), (x >= region.upper) & (force < 0)
    return _or_idle(with_bounds(region, rows, lower, upper), 0).astype(bool) & jnp.isfinite(values)


def with_members(working: WorkingSet, normals: Normals, wanted: Array) -> WorkingSet:
    """The equalities join, and then as many of those `wanted` as there is room for."""
    region, dtype, size = normals.region, working.units.dtype, len(working.members)
    places, first = jnp.arange(len(wanted), dtype=dtype), region.row_count - region.inequalities
    signed = is_signed(region, places)
    counts = jnp.cumsum((wanted & signed).astype(dtype))
    ranks = jnp.where(signed, (first + counts) * wanted - 1, places - region.inequalities)
    count = jnp.minimum(first + counts[-1], size - 1).astype(jnp.uint32)

    def filled(old: WorkingSet) -> WorkingSet:
        members = placed(places, ranks, size)
        factors = old.factors.filled(jax.vmap(normals.at)(members.astype(jnp.uint32)), count)
        return old._replace(factors=factors, members=members)

    new = when(count > 0, lambda _: _own_part(filled(working)), _own_part(working))
    return working._replace(factors=new[0]._replace(turned=working.factors.turned), members=new[1])


def _own_part(working: WorkingSet) -> tuple[Bordered, Array]:
    """Without what a batch may share, which a branch would copy for each instance."""
    return working.factors._replace(turned=working.units[:0]), working.members
