"""Derivatives of failed instances: a zero passes as exactly 0, and anything else becomes NaN."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.loops import moves, partial_jvp
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._jax.pytree import select
from jaxvi._jax.settings import own_settings

T = TypeVar("T")


def _poison(tangent: Array) -> Array:
    """0 -> 0 and all else -> NaN, as a map that JAX takes for linear and can transpose."""
    spoil = lambda _, b: jnp.where(b == 0, 0, jnp.nan).astype(b.dtype)
    return lax.custom_linear_solve(lambda v: v, tangent, spoil, symmetric=True)


def _spoiled(like: T, tangents: Any, axes: frozenset[Any]) -> T:
    """Tangents for `like` that are NaN unless all of `tangents` are 0, and the same in reverse."""
    alarm = sum(_poison(vary(t, axes)).sum() for t in jax.tree.leaves(tangents) if moves(t))
    return jax.tree.map(lambda c: _poison(jnp.broadcast_to(alarm, c.shape).astype(c.dtype)), like)


def guarded(
    prepare: Callable[..., tuple[Any, Array]],
    evaluate: Callable[[Any, Any], T],
    data: Any,
    fixed: Any,
    solved: Array,
    result: T,
) -> T:
    """`result`, with the derivative in `data` of `evaluate(data, prepared)`.

    `prepare(data, tangents, fixed, solved)` gives `prepared`, and whether the instance is sound.
    It may look only at which tangents are there. Neither function runs unless a derivative is
    asked for, and neither may close over a tracer.
    """

    @jax.custom_jvp
    def known(data: Any, fixed: Any, solved: Array, result: T) -> T:
        return select(solved, result, result)  # so that `vmap` batches it as it does the tangents

    @own_settings()
    def known_jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        data, fixed, solved, _ = primals
        prepared, sound = prepare(lax.stop_gradient(data), tangents[0], fixed, solved)
        axes = varying_axes(fixed)

        def gate(tangent: Any) -> Any:
            return jnp.where(sound, tangent, 0) if moves(tangent) else tangent

        gated = jax.tree.map(gate, tangents[0])
        change = partial_jvp(lambda d: evaluate(d, prepared), data, gated)[1]
        if any(map(moves, jax.tree.leaves(tangents[0]))):
            change = select(sound, change, _spoiled(change, tangents[0], axes))
        return known(*primals), vary(change, axes)

    known.defjvp(known_jvp, symbolic_zeros=True)
    return known(data, *lax.stop_gradient((fixed, solved, vary(result, varying_axes(fixed)))))


@jax.custom_jvp
def constant_only_if(sound: Array, result: T, sources: Any) -> T:
    """`result`, whose derivative in the `sources` is 0 if `sound`, and cannot be had if not."""
    return select(sound, result, result)  # so that `vmap` batches it as it does the tangents


@own_settings()
def _constant_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (sound, result, _), (_, own, others) = primals, tangents
    axes = varying_axes(primals)
    filled = lambda t, r: t if moves(t) else vary(jnp.zeros_like(r), varying_axes(r))
    own = jax.tree.map(filled, own, result)
    if any(map(moves, jax.tree.leaves(others))):
        spoiled = _spoiled(own, others, axes)
        own = jax.tree.map(lambda t, bad: t + jnp.where(sound, 0, bad), own, spoiled)
    return constant_only_if(*primals), own


constant_only_if.defjvp(_constant_jvp, symbolic_zeros=True)
