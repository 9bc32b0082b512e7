"""`vmap` in tiles: so many instances in lockstep, one tile after another."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.meshes import groups_of

T = TypeVar("T")

#: Names the axis of a `vmap` in a program that we compile ourselves, with `compiler_options`.
OWN_AXIS = "jaxvi.cases"


class Work(NamedTuple):
    """What one instance of a computation is like. The way to run many follows from that."""

    numbers: int = 0  # that it holds at once; 0 where that is no concern
    vector: int | None = None  # its steps are arithmetic on vectors of this size...
    matrix: int | None = None  # ...or eliminations in a matrix of this order
    library: int | None = None  # the multiplications of the LAPACK call that it is


def axes_of(batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def over_batched(fn: Callable[[Array], Array], args: Any, batched: Any) -> Any:
    return jax.tree.map(lambda arg, flag: fn(arg) if flag else arg, args, batched)


def in_pieces(run: Callable[..., T], args: Any, batched: Any, size: int, tile: int) -> T:
    """A function of `tile` instances at once, on all of them."""
    if (count := -(-size // max(tile, 1))) <= 1:
        return run(*args)

    def piece(start: Any) -> Any:
        return over_batched(lambda a: lax.dynamic_slice_in_dim(a, start, tile), args, batched)

    # The last tile overlaps the one before, so that one compiled shape serves all.
    starts = jnp.minimum(jnp.arange(count, dtype=jnp.uint32) * tile, size - tile)
    tiles = lax.map(lambda start: run(*piece(start)), starts)

    def join(out: Array) -> Array:
        out = out.reshape(count * tile, *out.shape[2:])
        seam, overlap = (count - 1) * tile, count * tile - size
        return jnp.concatenate([out[:seam], out[seam + overlap :]]) if overlap else out

    return jax.tree.map(join, tiles)


def evened(size: int, tile: int) -> int:
    """The smallest tile of which no more are needed."""
    return -(-size // max(1, -(-size // tile)))


def in_tiles(fn: Callable[..., T], args: Sequence[Any], batched: Any, size: int, tile: int) -> T:
    args, batched = tuple(args), tuple(batched)
    if tile == 1:
        pick = lambda i: over_batched(lambda arg: arg[i], args, batched)
        return lax.map(lambda i: fn(*pick(i)), jnp.arange(size, dtype=jnp.uint32))
    tile = evened(size, tile)
    return in_pieces(jax.vmap(fn, axes_of(batched), axis_size=tile), args, batched, size, tile)


def in_groups(fn: Callable[..., T], args: Sequence[Any], batched: Any, size: int, tile: int) -> T:
    """The same, with an equal share of each tile from each device's part of the batch."""
    if (groups := groups_of(size)) == 1 or tile >= size:
        return in_tiles(fn, args, batched, size, tile)
    args, batched, share = tuple(args), tuple(batched), size // groups
    tile = evened(share, max(tile // groups, 1))
    apart = lambda a, n: a.reshape(groups, n, *a.shape[1:]).swapaxes(0, 1)
    joined = lambda a: a.swapaxes(0, 1).reshape(groups * len(a), *a.shape[2:])

    def run(*args: Any) -> T:
        results = jax.vmap(fn, axes_of(batched))(*over_batched(joined, args, batched))
        return jax.tree.map(lambda leaf: apart(leaf, tile), results)

    rows = over_batched(lambda leaf: apart(leaf, share), args, batched)
    return jax.tree.map(joined, in_pieces(run, rows, batched, share, tile))


def most_for_lapack(work: Work) -> int:
    """jaxlib 0.10 deadlocks when two calls at once spread over threads, as large ones do."""
    return max(100_000 // work.library, 1) if work.library else sys.maxsize
