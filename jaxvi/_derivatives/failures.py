"""Derivatives of failed instances: a zero passes as exactly 0, and anything else becomes NaN."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.loops import moves, partial_jvp
from jaxvi._jax.pytree import select
from jaxvi._jax.settings import own_settings
from jaxvi._jax.tracing import vary, varying_axes

T = TypeVar("T")


def _poison(tangent: Array) -> Array:
    """0 -> 0 and all else -> NaN, as a map that JAX takes for linear and can transpose."""
    spoil = lambda _, b: jnp.where(b == 0, 0, jnp.nan).astype(b.dtype)
    return lax.custom_linear_solve(lambda v: v, tangent, spoil, symmetric=True)


def guarded(
    prepare: Callable[[Any, Any], tuple[Any, Array]],
    evaluate: Callable[[Any, Any], T],
    data: Any,
    fixed: Any,
    result: T,
) -> T:
    """`result`, with the derivative in `data` of `evaluate(data, prepared)`.

    `prepare(data, fixed)` gives `prepared`, and whether the instance is sound. Neither function
    runs unless a derivative is asked for, and neither may close over a tracer.
    """

    @jax.custom_jvp
    def known(data: Any, fixed: Any, result: T) -> T:
        return result

    @own_settings()
    def known_jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        data, fixed, _ = primals
        prepared, sound = prepare(lax.stop_gradient(data), fixed)
        axes = varying_axes(fixed)

        def gate(tangent: Any) -> Any:
            return jnp.where(sound, tangent, 0) if moves(tangent) else tangent

        moving = [t for t in jax.tree.leaves(tangents[0]) if moves(t)]
        change = partial_jvp(
            lambda d: evaluate(d, prepared), data, jax.tree.map(gate, tangents[0])
        )[1]
        if not moving:
            return known(*primals), vary(change, axes)
        alarm = sum(_poison(vary(t, axes)).sum() for t in moving)
        spoiled = jax.tree.map(
            lambda c: _poison(jnp.broadcast_to(alarm, c.shape).astype(c.dtype)), change
        )
        return known(*primals), vary(select(sound, change, spoiled), axes)

    known.defjvp(known_jvp, symbolic_zeros=True)
    return known(data, *lax.stop_gradient((fixed, vary(result, varying_axes(fixed)))))
