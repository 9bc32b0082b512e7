"""Control flow that composes with `vmap`, `shard_map` and reverse-mode derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.internals import Primitive, SymbolicZero, batching, mlir
from jaxvi._jax.pytree import select
from jaxvi._jax.settings import own_settings
from jaxvi._jax.tracing import Closed, close, vary, varying_axes

C = TypeVar("C")


ANY_LANE = Primitive("any_lane")
ANY_LANE.def_impl(lambda flag: flag)
ANY_LANE.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(ANY_LANE, lambda _, flag: [flag])
batching.primitive_batchers[ANY_LANE] = lambda flags, _: (any_lane(jnp.any(flags[0])), None)


def any_lane(flag: Array) -> Array:
    """`flag` itself; under `vmap`, whether it holds for any instance.

    The result is not batched, so a `cond` on it stays a real branch.
    """
    return ANY_LANE.bind(jnp.asarray(flag))


def loop(cond: Callable[[C], Any], body: Callable[[C], C], carry: C) -> C:
    """`lax.while_loop`, with a carry that also type-checks under `shard_map`."""
    axes = varying_axes(carry)
    return lax.while_loop(cond, lambda c: vary(body(c), axes), vary(carry, axes))


def scan(body: Callable[[C, Any], C], carry: C, xs: Any, length: int | None = None) -> C:
    """`lax.scan` for its final carry, which also type-checks under `shard_map`."""
    axes = varying_axes((carry, xs))
    return lax.scan(lambda c, x: (vary(body(c, x), axes), None), vary(carry, axes), xs, length)[0]


def when(condition: Array, update: Callable[[C], C], value: C) -> C:
    """`update(value)` where `condition` holds; skipped if it holds for no instance of a batch."""
    axes = varying_axes((condition, value))
    if jax.sharding.get_abstract_mesh().manual_axes:
        axes |= varying_axes(close(update, value).consts)

    def masked(old: C) -> C:
        # Instances left alone must pass no NaN from the unused branch to their gradient.
        new = update(select(condition, old, lax.stop_gradient(old)))
        return vary(select(condition, new, old), axes)

    return lax.cond(any_lane(condition), masked, lambda old: old, vary(value, axes))


def checkpointed_loop(cond: Callable[[C], Any], body: Callable[[C], C], carry: C, limit: int) -> C:
    """The loop as a scan of scans, which has a reverse mode in O(sqrt(limit)) memory.

    `cond` must turn false within `limit` steps.
    """
    width = math.isqrt(max(limit - 1, 0)) + 1

    @jax.checkpoint
    def step(c: C, _: None) -> C:
        return when(cond(c), body, c)

    @jax.checkpoint
    def block(c: C, _: None) -> C:
        return when(cond(c), lambda inner: scan(step, inner, None, width), c)

    return scan(block, carry, None, -(-limit // width))


def moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def partial_jvp(fn: Callable[[Any], C], primal: Any, tangent: Any) -> tuple[C, C]:
    """`jvp` from only the leaves that move: 0 times an infinite slope is NaN."""
    leaves, structure = jax.tree.flatten(primal)
    given = {i: t for i, t in enumerate(jax.tree.leaves(tangent)) if moves(t)}

    def restricted(*values: Array) -> C:
        changed = dict(zip(given, values))
        return fn(jax.tree.unflatten(structure, [changed.get(i, v) for i, v in enumerate(leaves)]))

    return jax.jvp(restricted, [leaves[i] for i in given], list(given.values()))


def differentiated_as(fast: Callable[..., C], plain: Callable[..., C]) -> Callable[..., C]:
    """Run `fast`, but differentiate `plain`, which computes the same."""
    both: Any = jax.custom_jvp(fast)
    rule = functools.partial(partial_jvp, lambda args: plain(*args))
    both.defjvp(
        own_settings()(lambda primals, tangents: rule(primals, tangents)), symbolic_zeros=True
    )
    return both


def inner_loop(cond: Callable[[C], Any], body: Callable[[C], C], carry: C, limit: int) -> C:
    """A `while_loop` of at most `limit` steps, which turns into a scan when differentiated."""
    counted = vary((jnp.zeros((), jnp.int32), carry), varying_axes(carry))
    goes_on = close(lambda c: (c[0] < limit) & cond(c[1]), counted)
    step = close(lambda c: (c[0] + 1, body(c[1])), counted)

    def bounded(goes_on: Closed, step: Closed, c: Any) -> Any:
        return checkpointed_loop(goes_on, step, c, limit)

    return differentiated_as(loop, bounded)(goes_on, step, counted)[1]
