"""The test of B-stationarity: does the cost descend on any piece that meets at a point?"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._batch.rare import only_where
from jaxvi._form.accuracy import accurate_tolerance
from jaxvi._form.form import Form
from jaxvi._form.pairs import Finding, Pairs
from jaxvi._jax.directions import scattered
from jaxvi._jax.loops import loop
from jaxvi._linalg.vectors import finite_or, max_norm, norm
from jaxvi._thresholds import CONES
from jaxvi.methods._halfspaces import Halfspace, project_on_all

_TIES = 10  # so many are always settled, in a small problem
_WORK = 2**31  # projections times the cube of the size, at most


class _Ties(NamedTuple):
    """The pairs with w on a bound and s = 0."""

    sides: Array  # which bound that is; 0 for the other pairs
    noise: Array  # for each entry of z, a slope that counts as 0


class _Search(NamedTuple):
    """A path down the tree of pieces. Each tie on it holds w or s, and the others may move both."""

    depths: Array  # at which each tie was decided, or 0
    holds_w: Array
    is_second: Array  # the other choice has been ruled out
    direction: Array
    finding: Array
    nodes: Array


def is_searched(form: Form) -> bool:
    """In a larger problem, only the signs of the multipliers are looked at."""
    return form.size + form.region.row_count <= CONES


def most_nodes(size: int) -> int:
    return min(2 ** (_TIES + 1) - 1, max(3, _WORK // size**3))


def _ties(form: Form, pairs: Pairs, z: Array, duals: Array) -> _Ties:
    tol, (w, s) = accurate_tolerance(z.dtype), pairs.of(z)
    reach = tol * max_norm(z)
    at = lambda bound: (jnp.abs(w - bound) <= reach) & (jnp.abs(s) <= reach)
    sides = jnp.where(
        pairs.lower == pairs.upper, 0, jnp.where(at(pairs.lower), -1, at(pairs.upper))
    )
    balance = lambda z, duals: form.operator(z) + form.region.normal(z, duals)
    turned = lambda v, seed: v * scattered(len(v), v.dtype, seed)
    ways = [jnp.stack([turned(v, 0), turned(v, 1)]) for v in (z, duals)]
    changes = jax.vmap(lambda *way: jax.jvp(balance, (z, duals), way)[1])(*ways)
    sizes = jnp.abs(form.operator(z)) + jnp.abs(finite_or(changes)).max(0)
    return _Ties(sides.astype(z.dtype), tol * sizes + jnp.finfo(z.dtype).eps ** 0.7 * sizes.max())


def _cone(form: Form, piece: Form, z: Array, ties: _Ties) -> tuple[Halfspace, Array]:
    """The directions that the linearised rows and bounds allow, if a tie may move both ways."""
    region, pairs, reach = piece.region, form.pairs, accurate_tolerance(z.dtype) * max_norm(z)
    assert pairs is not None
    rows = finite_or(region.jacobian(z))
    binds = region.is_equality | (region.values(z) >= -reach * norm(rows))
    lower, upper = region.lower, region.upper
    is_tied = pairs.put(0 * z, ties.sides, ties.sides) != 0
    signs = jnp.where(z - lower <= reach, -1, upper - z <= reach).astype(z.dtype)
    signs = jnp.where(is_tied, pairs.put(z, ties.sides, ties.sides), signs)
    is_fixed = jnp.where(is_tied, form.region.lower == form.region.upper, lower == upper)
    normals = jnp.concatenate([rows * binds[:, None], jnp.diag(signs)])
    halfspaces = Halfspace(normals, jnp.zeros(len(normals), z.dtype), 0 * z)
    return halfspaces, jnp.concatenate([region.is_equality, is_fixed])


def _branch_and_bound(form: Form, piece: Form, z: Array, ties: _Ties) -> tuple[Array, Array]:
    """The finding, and the steepest direction on a piece that descends."""
    (cone, is_level), pairs, downhill = _cone(form, piece, z, ties), form.pairs, -form.operator(z)
    assert pairs is not None

    def visit(old: _Search) -> _Search:
        held = pairs.put(0 * z, (old.depths > 0) & old.holds_w, (old.depths > 0) & ~old.holds_w)
        equality = is_level | jnp.pad(held != 0, (len(is_level) - len(z), 0))
        weights = project_on_all(downhill, cone, equality)[1]
        # From the multipliers, since they prove the point stationary if this is 0.
        direction = downhill - weights @ cone.normal
        noise = ties.noise + 100 * jnp.finfo(z.dtype).eps * (
            jnp.abs(weights) @ jnp.abs(cone.normal)
        )
        moves = jnp.where(jnp.abs(direction) <= noise, 0, jnp.abs(direction))
        dw, ds = pairs.of(moves)
        both = jnp.where((ties.sides != 0) & (old.depths == 0), jnp.minimum(dw, ds), 0)
        descends, splits = (moves != 0).any(), (both > 0).any()
        new = (jnp.arange(pairs.count) == jnp.argmax(both)) & splits
        depths = jnp.where(new, old.depths.max() + 1, old.depths)
        last_open = jnp.where(old.is_second, 0, old.depths).max()
        turns = ~descends & (old.depths == last_open)
        depths = jnp.where(~descends & (depths > last_open), 0, depths)
        endings = [descends & ~splits, ~descends & (last_open == 0), old.nodes + 1 >= most]
        findings = [Finding.ONE_DESCENDS.value, Finding.NONE_DESCENDS.value, Finding.TOO_MANY.value]
        return _Search(
            depths,
            jnp.where(new, dw < ds, old.holds_w ^ turns),
            (old.is_second | turns) & ~new,
            moves,
            jnp.select(endings, findings, Finding.UNTESTED.value).astype(jnp.int32),
            old.nodes + 1,
        )

    none, zero, most = jnp.zeros(pairs.count, bool), jnp.int32(0), most_nodes(len(z))
    start = _Search(none.astype(jnp.int32), none, none, 0 * z, zero, zero)
    end = loop(lambda search: search.finding == Finding.UNTESTED.value, visit, start)
    return end.finding, end.direction


def neighbours(
    form: Form, sides: Array, z: Array, duals: Array, wanted: Any
) -> tuple[Array, Array]:
    """At a stationary point of one piece: the finding, and the piece to go on with.

    Mostly the multipliers at hand have the signs that rule out all pieces at once. If not, -F is
    projected on the cone of a whole group of pieces, which is split only where that is not 0.
    """
    pairs, piece = form.pairs, form.on_piece(sides)
    assert pairs is not None
    ties = _ties(form, pairs, z, duals)
    force = form.operator(z) + form.region.normal(z, duals)
    gains = pairs.put(0 * z, ties.sides, ties.sides) * force
    moves = jnp.where((gains > ties.noise) & (form.region.lower < form.region.upper), gains, 0)
    is_open = (moves != 0).any()
    finding = jnp.where(is_open, Finding.TOO_MANY.value, Finding.NONE_DESCENDS.value)
    found = finding.astype(jnp.int32), moves
    if is_searched(form) and pairs.count:
        found = only_where(wanted & is_open, lambda: _branch_and_bound(form, piece, z, ties), found)
    dw, ds = pairs.of(found[1])
    chosen = jnp.where(dw > ds, 0, jnp.where(ds > 0, ties.sides, sides))
    return found[0], jnp.where(ties.sides != 0, chosen, sides)
