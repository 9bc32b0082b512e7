"""Branches and loops that cost a batch little, and have derivatives in reverse mode."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.loops import any_instance, differentiated_as, loop, scan
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._jax.pytree import select
from jaxvi._trace.closures import Closed, close

C = TypeVar("C")


def when(condition: Array, update: Callable[[C], C], value: C) -> C:
    """`update(value)` where `condition` holds; skipped if it holds for no instance of a batch."""
    axes = varying_axes((condition, value))
    if jax.sharding.get_abstract_mesh().manual_axes:
        axes |= varying_axes(close(update, value).consts)

    def masked(old: C) -> C:
        # Instances left alone must pass no NaN from the unused branch to their gradient.
        new = update(select(condition, old, lax.stop_gradient(old)))
        return vary(select(condition, new, old), axes)

    return lax.cond(any_instance(condition), masked, lambda old: old, vary(value, axes))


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


def inner_loop(cond: Callable[[C], Any], body: Callable[[C], C], carry: C, limit: int) -> C:
    """A `while_loop` of at most `limit` steps, which turns into a scan when differentiated."""
    counted = vary((jnp.zeros((), jnp.int32), carry), varying_axes(carry))
    goes_on = close(lambda c: (c[0] < limit) & cond(c[1]), counted)
    step = close(lambda c: (c[0] + 1, body(c[1])), counted)

    def bounded(goes_on: Closed, step: Closed, c: Any) -> Any:
        return checkpointed_loop(goes_on, step, c, limit)

    return differentiated_as(loop, bounded)(goes_on, step, counted)[1]
