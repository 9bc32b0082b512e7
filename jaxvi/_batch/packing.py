"""Take some instances out of a batch, into a smaller one of fixed size, and put them back.

A batch may be split over devices without our knowing. So it is cut into as many groups as there
are devices, and no instance leaves its group.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.loops import any_instance
from jaxvi._jax.mapping import over_batched
from jaxvi._jax.meshes import groups_of

T = TypeVar("T")

#: Each size is this many times smaller than the last. Each is compiled, so there are few.
SHRINKAGE = 8
_SMALLEST = 16  # instances, below which a step costs no less


def count(flags: Array) -> Array:
    """How many places a smaller batch needs for those that are flagged."""
    groups = groups_of(len(flags))
    return groups * flags.reshape(groups, -1).sum(1, jnp.int32).max()


def more_than(limit: Any, flags: Array) -> Array:
    return any_instance(count(flags) > limit)


class Pack(NamedTuple):
    places: Array  # a row for each group

    @classmethod
    def of(cls, flags: Array, size: int) -> "Pack":
        """The first of those flagged, filled up with others."""
        rows = flags.reshape(groups_of(len(flags)), -1)
        return cls(jnp.argsort(~rows, axis=1, dtype=jnp.int32)[:, : size // len(rows)])

    def _grouped(self, leaf: Array) -> Array:
        return leaf.reshape(len(self.places), len(leaf) // len(self.places), *leaf.shape[1:])

    def take(self, leaf: Array) -> Array:
        pick = jax.vmap(lambda rows, places: rows.at[places].get(mode="promise_in_bounds"))
        return pick(self._grouped(leaf), self.places).reshape(self.places.size, *leaf.shape[1:])

    def put(self, whole: Array, part: Array) -> Array:
        def store(rows: Array, places: Array, new: Array) -> Array:
            return rows.at[places].set(new, mode="promise_in_bounds", unique_indices=True)

        stored = jax.vmap(store)(self._grouped(whole), self.places, self._grouped(part))
        return stored.reshape(whole.shape)


def rounded(size: int, whole: int) -> int:
    """Up, so that each group of the `whole` batch has an equal share."""
    return size + -size % groups_of(whole)


def spread(tree: T, batched: Any, size: int) -> T:
    """With the batch's axis on every leaf."""
    wide = lambda leaf, flag: leaf if flag else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))
    return jax.tree.map(wide, tree, batched)


def in_ever_fewer(run: Callable[..., tuple[T, Array]], data: Any, batched: Any, carry: T) -> T:
    """Finish a batch of loops, whose instances move to a smaller batch as soon as they fit.

    `run(data, carry, left)` goes on until no more than `left` still run, and flags those.
    """
    size = len(jax.tree.leaves(carry)[0])
    smaller = rounded(size // SHRINKAGE, size)
    if not _SMALLEST <= smaller < size:
        return run(data, carry, 0)[0]
    carry, still_runs = run(data, carry, smaller)
    pack = Pack.of(still_runs, smaller)
    rest = functools.partial(in_ever_fewer, run, over_batched(pack.take, data, batched), batched)
    return jax.tree.map(pack.put, carry, rest(jax.tree.map(pack.take, carry)))
