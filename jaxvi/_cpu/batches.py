"""How a CPU runs a batch: side by side in the lanes of a kernel, one by one, or in small tiles."""

from collections.abc import Callable
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxvi._cpu.compaction import packed
from jaxvi._cpu.lanes import in_lanes
from jaxvi._cpu.primitive import with_parts_opened
from jaxvi._cpu.restating import fitted
from jaxvi._jax.mapping import (
    OWN_AXIS,
    Work,
    evened,
    in_pieces,
    in_tiles,
    most_for_lapack,
    over_batched,
)
from jaxvi._trace.closures import Closed, close
from jaxvi._trace.invariants import PRODUCTS, without_invariants

T = TypeVar("T")

_CACHE = 2**18  # numbers
_COSTLY = PRODUCTS | {"custom_vmap_call"}  # which is what `run_instance` leaves
_GROUP = 4096  # instances whose states are held at once


def _lanes(work: Work, size: int) -> int:
    """They pay while the states fit in the first cache, and a batch is worth compiling them."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return 1
    if work.matrix and work.matrix <= 10 and size >= 1024:  # these take seconds longer to compile
        return 32
    if not work.vector or work.vector > 16 or size < 16:
        return 1
    try:
        lax.axis_size(OWN_AXIS)
    except NameError:  # at XLA's own level of optimisation, LLVM would unroll 32 into scalar code
        return min(64, size)
    return min(32, size)


def _fitted(fn: Callable[..., T], args: Any, batched: Any, is_loop: bool) -> Any:
    """The function and its arguments, rewritten for one kernel; None if they cannot be."""
    closed = args if is_loop else [close(fn, *over_batched(lambda arg: arg[0], args, batched))]
    if None in (jaxprs := [fitted(part.jaxpr) for part in closed]):
        return None
    parts = tuple(part.changed(jaxpr=jaxpr) for part, jaxpr in zip(closed, jaxprs))
    if not is_loop:
        return parts[0], args, batched
    return fn, parts, jax.tree.unflatten(jax.tree.structure(parts), jax.tree.leaves(batched))


def _sharing(fn: Callable[..., T], args: Any, batched: Any) -> tuple[Any, Any, Any]:
    """With the costly work on matrices that all instances share done now, as `vmap` would."""
    (leaves, structure), flags = jax.tree.flatten(args), jax.tree.leaves(batched)
    if not any(jnp.ndim(leaf) > 1 and not flag for leaf, flag in zip(leaves, flags)):
        return fn, args, batched

    def on_own(*own: Any) -> T:
        rest = iter(own)
        mixed = [next(rest) if flag else leaf for leaf, flag in zip(leaves, flags)]
        return fn(*jax.tree.unflatten(structure, mixed))

    own = tuple(compress(leaves, flags))
    rest = without_invariants(close(on_own, *(leaf[0] for leaf in own)), _COSTLY)
    return rest, own, (True,) * len(own)


def in_batch(
    fn: Callable[..., T], args: Any, result: Any, batched: Any, size: int, work: Work
) -> T:
    """`vmap(fn)`. With a `result`, the instances of that loop that still run are packed."""
    if isinstance(args[-1], Closed) and len(args) == 2:
        args = args[0], with_parts_opened(args[1])
        batched = jax.tree.unflatten(jax.tree.structure(args), jax.tree.leaves(batched))
    if result is None and not work.library:
        fn, args, batched = _sharing(fn, args, batched)
    if work.library or not (found := _fitted(fn, args, batched, result is not None)):
        tile = min(max(_CACHE // (work.numbers or _CACHE), 1), 512 if work.vector else 32)
        return in_tiles(fn, args, batched, size, most_for_lapack(work) if work.library else tile)
    (fn, args, batched), lanes = found, _lanes(work, size)
    if result is None or lanes == 1 or size <= 2 * lanes:
        return in_lanes(fn, args, batched, size, lanes)
    group = evened(size, _GROUP)

    def one_group(*parts: Closed) -> T:
        carries = packed(parts[0], parts[1], batched, group, lanes, 1 if work.matrix else 8)
        return in_lanes(fn, parts, batched, group, 1) if carries is None else result(carries)

    return in_pieces(one_group, args, batched, size, group)
