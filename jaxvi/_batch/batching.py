"""How `vmap` runs a solve, so that no instance waits for a distant straggler."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.door import faster, mapped
from jaxvi._jax.internals import custom_vmap
from jaxvi._jax.loops import any_instance, differentiated_as, loop
from jaxvi._jax.mapping import Work, axes_of, over_batched
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._jax.pytree import select
from jaxvi._jax.settings import own_settings
from jaxvi._trace.closures import Closed, close

T = TypeVar("T")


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
            return jax.vmap(plain, axes_of(tuple(batched)))(*args)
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


def map_over(
    fn: Callable[..., T], args: Any, batched: Any, size: int, work: Work, **hints: Any
) -> T:
    """`vmap(fn)` over the leaves flagged in `batched`. An outer `vmap` shares the same memory."""
    whole = lambda *args: mapped(fn, args, batched, size, work, **hints)
    outer = Work(size * work.numbers, library=work.library and size * work.library)
    return _by_work(whole, outer, whole)(*args)


def _by_work(fn: Callable[..., T], work: Work, alone: Any, **hints: Any) -> Callable[..., T]:
    rule = lambda size, batched, *args: map_over(fn, args, batched, size, work, **hints)
    return batched_by(alone, rule, fn)


def per_instance(fn: Callable[..., T], work: Work = Work(), **hints: Any) -> Callable[..., T]:
    """`fn`, which `vmap` runs as suits such `work`. It must close over no tracer. No derivative."""
    return _by_work(fn, work, functools.partial(faster, fn), **hints)


def run_instance(compute: Callable[[], T], work: Work = Work()) -> T:
    """The same for `compute()`, which may close over anything."""
    return per_instance(Closed.__call__, work)(lax.stop_gradient(close(compute)))


def run_until_done(
    start: Callable[[], Any], step: Callable[[Any], Any], result: Callable[[Any], T], work: Work
) -> T:
    """Apply `step` to `start()` while its field `live` holds. No derivative.

    Further steps must not change the `result` of a carry that is no longer live.
    """

    def whole(start: Closed, step: Closed) -> T:
        return result(loop(lambda carry: any_instance(carry.live), step, start()))

    first = close(start)
    if jax.sharding.get_abstract_mesh().manual_axes:  # the step's carry must vary as its results do
        return run_instance(lambda: whole(first, step), work)  # type: ignore[arg-type]
    parts = lax.stop_gradient((first, close(step, first.outputs.unflatten(first.results))))
    return per_instance(whole, work, result=result)(*parts)


def run_whole(compute: Callable[[], tuple[Any, ...]], data: Any) -> tuple[Any, ...]:
    """`compute()`, which may close over anything, as one program with no derivative.

    Its last result is meaningless unless a derivative in `data` is taken. JAX would keep it for a
    rule that never runs, and XLA cannot take it out of a kernel.
    """
    closed, whole = lax.stop_gradient(close(compute)), functools.partial(faster, Closed.__call__)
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
    return lax.cond(any_instance(needed), every, lambda: otherwise)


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

    together: Any = jax.vmap(_in_lockstep, (0, axes_of(batched[1]), 0))
    return faster(together, needed, compute, otherwise, instead=in_turn)


_only_where: Any = batched_by(functools.partial(faster, _branch), _only_where_batched, _in_lockstep)


def only_where(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `needed`, else `otherwise`, for work that few instances need. No derivative.

    A batch in which none needs it pays nothing.
    """
    axes = varying_axes((needed, otherwise))
    closed = close(lambda: vary(compute(), axes))
    return _only_where(needed, *lax.stop_gradient((closed, vary(otherwise, axes))))
