"""A problem a few terms and a few rows at a time."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.estimates import drawn, indices, key_at, needed_seed
from jaxvi._form.form import Form
from jaxvi._form.region import Region, Rows
from jaxvi._jax.pytree import is_array
from jaxvi._linalg.vectors import finite_or, max_norm, norm, ratio

_MANY = 8  # times the rows of one step, beyond which a matrix's rows are drawn


def _kept(region: Region) -> int:
    """No more rows bind than there are unknowns, but those near them matter on the way."""
    return 2 * len(region.lower)


def long_block(region: Region, batch: int) -> int | None:
    """The place, among the blocks of rows, of the longest one that is worth drawing from."""
    is_long = lambda rows: is_array(rows.matrix) and rows.size > _MANY * (_kept(region) + batch)
    found = [i for i, rows in enumerate(region.rows) if not rows.equality and is_long(rows)]
    return (
        None if region.has_formula else max(found, key=lambda i: region.rows[i].size, default=None)
    )


class _Picks(NamedTuple):
    """Of one block of linear rows."""

    offsets: Array
    kept: Array  # those nearest to binding, among all that were drawn so far
    forces: Array  # of all blocks: the sum of the multipliers, weighted by the count of steps
    weight: Array


class Draws(NamedTuple):
    seed: Array
    size: Array  # the root mean square of the estimates so far
    origin: Array  # x when the count of steps was last a power of two
    reach: Array  # how far it has lately been going
    rows: _Picks | None

    @classmethod
    def at(cls, form: Form, z: Array, batch: int) -> "Draws":
        region, block, picks = form.region, long_block(form.region, batch), None
        seed = needed_seed(form, batch, is_needed=block is not None)
        size = norm(drawn(form, key_at(seed, 2**31 - 1), batch).operator(z))
        if block is not None:
            rows = region.rows[block]
            nearest = lax.top_k(ratio(rows.values(z), rows.norms, -jnp.inf), _kept(region))[1]
            forces = jnp.zeros(region.row_count, z.dtype)
            picks = _Picks(rows.values(0 * z), nearest, forces, 0 * size)
        return cls(seed, lax.stop_gradient(size), z, 0 * size, picks)

    def part(self, form: Form, k: Any, batch: int) -> tuple[Form, Array | None]:
        """The problem of step k, and the rows of the long block that it has."""
        terms, own = jax.random.split(key_at(self.seed, k))
        part, region = drawn(form, terms, batch), form.region
        if self.rows is None or (block := long_block(region, batch)) is None:
            return part, None
        fresh = indices(own, batch, region.rows[block].size).astype(jnp.int32)
        picks, whole = jnp.concatenate([self.rows.kept, fresh]), region.rows[block]
        matrix, offsets = whole.matrix[picks], self.rows.offsets[picks]
        norms = jnp.asarray(whole.norms)[picks]
        matrix = jnp.where(norms[:, None] == 0, 0, matrix)  # as for a row that is absent
        few = Rows(lambda y: matrix @ y + offsets, len(picks), whole.shape, norms=norms)
        rows = (*region.rows[:block], few, *region.rows[block + 1 :])
        return replace(part, region=replace(region, rows=rows)), picks

    def scaled(self, size: Array) -> Array:
        """The step that moves x by about `size`, or that share of its `reach`."""
        return ratio(size * jnp.maximum(1, self.reach / 2), self.size, size)

    def after(self, k: Array, z: Array, estimate: Array) -> "Draws":
        share = 4 / (k.astype(z.dtype) + 8)
        size = jnp.sqrt(self.size**2 + share * (finite_or(norm(estimate)) ** 2 - self.size**2))
        gone, afresh = max_norm(z - self.origin), k & (k - 1) == 0
        reach = jnp.maximum(jnp.where(afresh, self.reach / 2, self.reach), gone)
        size, reach = lax.stop_gradient((size, reach))
        return self._replace(size=size, origin=jnp.where(afresh, z, self.origin), reach=reach)

    def with_rows(self, form: Form, part: Form, picks: Any, z: Array, pushes: Any) -> "Draws":
        """Keep the best of the fresh rows, and add up `pushes`: multipliers and their weight."""
        if (old := self.rows) is None:
            return self
        sizes = [[rows.size for rows in each.region.rows] for each in (form, part)]
        block = next(i for i, (a, b) in enumerate(zip(*sizes)) if a != b)
        few, count, first = part.region.rows[block], len(old.kept), sum(sizes[0][:block])
        nearness = ratio(few.values(z), few.norms, -jnp.inf)
        is_new = (picks[count:, None] != old.kept).all(1)
        best = count + jnp.argmax(jnp.where(is_new, nearness[count:], -jnp.inf))
        worst = jnp.argmin(nearness[:count])
        replaces = is_new.any() & (nearness[best] > nearness[worst])
        kept = jnp.where(replaces & (jnp.arange(count) == worst), picks[best], old.kept)
        others = jnp.arange(first + sizes[0][block], sum(sizes[0]), dtype=picks.dtype)
        places = jnp.concatenate([jnp.arange(first, dtype=picks.dtype), first + picks, others])
        forces = old.forces.at[places].add(pushes[0])
        return self._replace(rows=_Picks(old.offsets, kept, forces, old.weight + pushes[1]))
