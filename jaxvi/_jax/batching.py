"""How `vmap` runs a solve: in tiles, so that no instance waits for a distant straggler."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.internals import custom_vmap
from jaxvi._jax.kernels import fits
from jaxvi._jax.lanes import side_by_side
from jaxvi._jax.loops import any_lane, differentiated_as, loop
from jaxvi._jax.platforms import by_platform, compiled
from jaxvi._jax.pytree import assign, select
from jaxvi._jax.restating import fitted
from jaxvi._jax.settings import own_settings
from jaxvi._jax.tracing import Closed, close, vary, varying_axes

T = TypeVar("T")

_VECTOR = 8  # lanes
_FEWER = 32  # lanes, whose state stays in the first cache

#: Names the axis of a `vmap` in a program that we compile ourselves, with `compiler_options`.
OWN_AXIS = "jaxvi.cases"


class Tiles(NamedTuple):
    """How many instances run in lockstep."""

    cpu: int
    accelerator: int
    lanes: int = 0  # on a CPU, if all fits in one kernel; 0 for never
    fewest: int = 16  # instances for which it pays to compile the lanes
    rounds: int = 8  # of a loop, before the lanes that still run are first packed

    def divided(self, size: int) -> "Tiles":
        cpu = 1 if self.lanes else max(1, self.cpu // size)
        return Tiles(cpu, max(1, self.accelerator // size))


def _usable(lanes: int) -> int:
    """At XLA's own level of optimisation, LLVM would unroll loops over fewer into scalar code."""
    try:
        lax.axis_size(OWN_AXIS)
    except NameError:
        return lanes
    return min(lanes, _FEWER)


def _axes(batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def over_batched(fn: Callable[[Array], Array], args: Any, batched: Any) -> Any:
    return jax.tree.map(lambda arg, flag: fn(arg) if flag else arg, args, batched)


def batched_by(
    fn: Callable[..., T], rule: Callable[..., T], plain: Callable[..., T]
) -> Callable[..., T]:
    """`fn`, for which `vmap` runs `rule(size, batched, *args)`. None may close over a tracer.

    A batch that cannot be cut, being of symbolic size, maps `plain`.
    """

    @own_settings()
    def apply(size: Any, batched: Any, *args: Any) -> T:
        flags = jax.tree.leaves(batched)
        types = [jax.typeof(leaf) for leaf, flag in zip(jax.tree.leaves(args), flags) if flag]
        split = next((t.sharding for t in types if t.sharding.spec[0] is not None), None)
        if not isinstance(size, int):
            return jax.vmap(plain, _axes(tuple(batched)))(*args)
        if split is None:
            return rule(size, batched, *args)
        # JAX cannot batch every traced loop over explicit axes, so the batch is gathered.
        whole, along = split.update(spec=jax.P()), split.update(spec=jax.P(split.spec[0]))
        return jax.reshard(rule(size, batched, *jax.reshard(args, whole)), along)

    def all_batched(size: Any, batched: Any, _: Any, *args: Any) -> tuple[T, Any]:
        out = apply(size, batched[1:], *args)
        return out, jax.tree.map(lambda _: True, out)

    def wrapped(*args: Any) -> T:
        # Its own constants are passed too: a batched `cond` batches them, and JAX would refuse.
        custom: Any = custom_vmap(Closed.__call__)
        custom.def_vmap(all_batched)
        return custom(close(fn, *args), *args)

    return wrapped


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


def _map_tiles(fn: Callable[..., T], args: Sequence[Any], batched: Any, size: int, tile: int) -> T:
    args, batched = tuple(args), tuple(batched)
    if tile == 1:
        pick = lambda i: over_batched(lambda arg: arg[i], args, batched)
        return lax.map(lambda i: fn(*pick(i)), jnp.arange(size, dtype=jnp.uint32))
    tile = evened(size, tile)
    return in_pieces(jax.vmap(fn, _axes(batched), axis_size=tile), args, batched, size, tile)


def lanes_of(fn: Callable[..., T], args: Any, batched: Any, count: int) -> Closed | None:
    """`fn` for so many instances side by side, or None if that does not fit in one kernel."""
    one = close(fn, *over_batched(lambda arg: arg[0], args, batched))
    lanes = lambda *args: side_by_side(one, jax.tree.leaves(args), jax.tree.leaves(batched), count)
    run = close(lanes, *over_batched(lambda arg: arg[:count], args, batched))
    return run if fits(run.jaxpr) else None


def in_lanes(fn: Callable[..., T], args: Any, batched: Any, size: int, lanes: int) -> T:
    """`vmap(fn)` inside one kernel: tile after tile of instances side by side, or one by one."""
    tile = min(-(-evened(size, lanes) // _VECTOR) * _VECTOR, lanes)
    if lanes > 1 and (run := lanes_of(fn, args, batched, tile)):
        return in_pieces(run, args, batched, size, tile)
    return _map_tiles(fn, args, batched, size, 1)


def map_in_tiles(
    fn: Callable[..., T],
    args: Sequence[Any],
    batched: Any,
    size: int,
    tiles: Tiles,
    kernel: Callable[..., T] = in_lanes,
) -> T:
    """`vmap(fn)` over the leaves flagged in `batched`, in the tiles that suit the platform."""

    def mapped(tile: int) -> Callable[..., T]:
        return lambda *args: _map_tiles(fn, args, batched, size, tile)

    on_cpu = mapped(tiles.cpu)
    if lanes := min(_usable(tiles.lanes), size):
        if size < tiles.fewest or jax.sharding.get_abstract_mesh().manual_axes:
            lanes = 1
        on_cpu = lambda *args: kernel(fn, args, tuple(batched), size, lanes)
    whole = functools.partial(by_platform, on_cpu, mapped(tiles.accelerator))
    # An outer vmap shares the same budget of lanes.
    return tiled(whole, tiles.divided(max(size, 1)))(*args)


def tiled(fn: Callable[..., T], tiles: Tiles, kernel: Any = in_lanes) -> Callable[..., T]:
    """`fn`, which `vmap` will run in tiles. It must close over no tracer."""
    rule = lambda size, batched, *args: map_in_tiles(fn, args, batched, size, tiles, kernel)
    return batched_by(compiled(fn), rule, fn)


def fit_together(tiles: Tiles, *parts: Closed) -> Tiles:
    """Rewrite the parts for one kernel. If one of them cannot be, the tiles have no lanes."""
    jaxprs = [fitted(part.jaxpr) if tiles.lanes else None for part in parts]
    if any(jaxpr is None for jaxpr in jaxprs):
        return tiles._replace(lanes=0)
    for part, jaxpr in zip(parts, jaxprs):
        assign(part, jaxpr=jaxpr)
    return tiles


def run_tiled(compute: Callable[[], T], tiles: Tiles) -> T:
    """`compute()`, which may close over anything, in tiles and with no derivative."""
    closed = lax.stop_gradient(close(compute))
    return tiled(Closed.__call__, fit_together(tiles, closed))(closed)


def run_compiled(compute: Callable[[], tuple[Any, ...]], data: Any) -> tuple[Any, ...]:
    """`compute()`, which may close over anything, through our compiler and with no derivative.

    Its last result is meaningless unless a derivative in `data` is taken. JAX would keep it for a
    rule that never runs, and XLA cannot take it out of a kernel.
    """
    closed, whole = lax.stop_gradient(close(compute)), compiled(Closed.__call__)
    if not closed.outputs.children()[-1].num_leaves:
        return whole(closed)

    def lean(closed: Closed, _: Any) -> tuple[Any, ...]:
        *results, last = whole(closed)
        filler = jax.tree.leaves(results)[0].sum()  # so that `vmap` batches it as in the rule
        return *results, jax.tree.map(lambda leaf: jnp.full(leaf.shape, filler, leaf.dtype), last)

    return lax.stop_gradient(differentiated_as(lean, lambda c, _: whole(c))(closed, data))


def _branch(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    return lax.cond(needed, compute, lambda: otherwise)


def _in_lockstep(needed: Array, compute: Closed, otherwise: T) -> T:
    every = lambda: select(needed, compute(), otherwise)
    return lax.cond(any_lane(needed), every, lambda: otherwise)


def _only_where_batched(size: int, batched: Any, needed: Array, compute: Closed, otherwise: T) -> T:
    def spread(leaf: Array, flag: bool) -> Array:
        return leaf if flag else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    needed = spread(needed, batched[0])
    otherwise = jax.tree.map(spread, otherwise, batched[2])

    def one(compute: Closed, carry: tuple[Array, T]) -> tuple[Array, T]:
        pending, results = carry
        i = lax.argmax(pending, 0, jnp.uint32)
        put = lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, i, 0)
        result = over_batched(lambda const: const[i], compute, batched[1])()
        return put(pending, False), jax.tree.map(put, results, result)

    def in_turn(needed: Array, compute: Closed, otherwise: T) -> T:
        # Without the branch, what all instances share would be computed before the loop.
        goes_on, step = lambda carry: jnp.any(carry[0]), functools.partial(one, compute)
        return _branch(needed.any(), lambda: loop(goes_on, step, (needed, otherwise))[1], otherwise)

    together: Any = jax.vmap(_in_lockstep, (0, _axes(batched[1]), 0))
    return by_platform(in_turn, together, needed, compute, otherwise)


_only_where: Callable[..., Any] = batched_by(compiled(_branch), _only_where_batched, _in_lockstep)


def only_where(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `needed`, else `otherwise`, for work that few instances need. No derivative.

    A batch in which none needs it pays nothing, and on a CPU only those that do are run.
    """
    axes = varying_axes((needed, otherwise))
    closed = close(lambda: vary(compute(), axes))
    return _only_where(needed, *lax.stop_gradient((closed, vary(otherwise, axes))))


def one_by_one(fn: Callable[..., T]) -> Callable[..., T]:
    """A long loop of small steps: on a CPU one kernel an instance, elsewhere across the batch."""

    def rule(size: int, batched: Any, *args: Any) -> T:
        in_turn = lambda *args: _map_tiles(fn, args, batched, size, 1)
        return by_platform(in_turn, jax.vmap(fn, _axes(tuple(batched))), *args)

    return batched_by(compiled(fn), rule, fn)
