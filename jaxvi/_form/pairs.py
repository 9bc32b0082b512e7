"""The complementarity of a leader's followers, and the smooth pieces that it falls into."""

import enum
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxvi._form.region import Region, Rows
from jaxvi._jax.pytree import pytree_dataclass, static
from jaxvi._linalg.vectors import clip, finite_or, joined, max_norm
from jaxvi._trace.smoothness import Shape


class Finding(enum.IntEnum):
    """What is known of the pieces that meet at a point."""

    UNTESTED = 0
    NONE_DESCENDS = 1
    ONE_DESCENDS = 2
    TOO_MANY = 3


@pytree_dataclass
class Pairs:
    """Some entries w of the unknown z, each with one of its last entries s.

    s >= 0 where w is at `lower`, s <= 0 at `upper`, and s = 0 between them. A piece is named by
    its `sides`: -1, 1 or 0 for each pair, in that order. The region's bounds include these.
    """

    lower: Array
    upper: Array
    start: int = static()
    has_upper: bool = static()
    multipliers: int = static()  # of the followers' rows: the entries of z just before s

    @property
    def count(self) -> int:
        return len(self.lower)

    def of(self, z: Array) -> tuple[Array, Array]:
        return z[self.start : self.start + self.count], z[len(z) - self.count :]

    def put(self, z: Array, w: Array, s: Array) -> Array:
        return joined([z[: self.start], w, z[self.start + self.count : len(z) - self.count], s], z)

    def sides(self, z: Array) -> Array:
        """Of the nearest piece."""
        w, s = self.of(z)
        is_low = (w - self.lower <= s) | (self.lower == self.upper)
        return jnp.where(is_low, -1, jnp.where(w - self.upper >= s, 1, 0)).astype(z.dtype)

    def distance(self, z: Array) -> Array:
        """To the nearest piece."""
        w, s = self.of(z)
        return max_norm(clip(s, w - self.upper, w - self.lower))

    def piece(self, region: Region, sides: Array) -> Region:
        bound = finite_or(jnp.where(sides < 0, self.lower, self.upper))
        is_fixed, ends = self.lower == self.upper, []
        for sign, old in ((-1, region.lower), (1, region.upper)):
            w = jnp.where(sides == 0, self.of(old)[0], bound)
            s = jnp.where(is_fixed | (sides == -sign), sign * jnp.inf, 0).astype(w.dtype)
            ends.append(self.put(old, w, s))
        return replace(region, lower=ends[0], upper=ends[1])

    def products(self, most: Array, is_on: Array) -> Rows:
        """Scholtes' relaxation: each distance to a bound, times s, is at most `most`."""
        bounds = (self.lower, self.upper)[: 1 + self.has_upper]

        def values(z: Array) -> Array:
            w, s = self.of(z)
            own = lambda b: jnp.where(is_on & jnp.isfinite(b), (w - finite_or(b)) * s - most, -1)
            return joined(list(map(own, bounds)), z)

        size = len(bounds) * self.count
        return Rows(values, size, Shape.SMOOTH, norms=jnp.ones(size, self.lower.dtype))
