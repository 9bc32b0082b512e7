"""Derivatives of failed instances: a zero passes as exactly 0, and anything else becomes NaN."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxvi._jax.pytree import select
from jaxvi._jax.tracing import vary, varying_axes

T = TypeVar("T")


def _poison(tangent: Array) -> Array:
    """0 -> 0 and all else -> NaN, as a map that JAX takes for linear and can transpose."""
    spoil = lambda _, b: jnp.where(b == 0, 0, jnp.nan).astype(b.dtype)
    return lax.custom_linear_solve(lambda v: v, tangent, spoil, symmetric=True)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def partial_jvp(fn: Callable[[Any], T], primal: Any, tangent: Any) -> T:
    """The tangent of `fn`, from only the leaves that move: 0 times an infinite slope is NaN."""
    leaves, structure = jax.tree.flatten(primal)
    given = jax.tree.leaves(tangent)
    moving = [i for i, t in enumerate(given) if _moves(t)]

    def restricted(*values: Array) -> T:
        changed = dict(zip(moving, values))
        return fn(
            jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    return jax.jvp(restricted, [leaves[i] for i in moving], [given[i] for i in moving])[1]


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

    def known_jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        data, fixed, _ = primals
        prepared, sound = prepare(lax.stop_gradient(data), fixed)
        axes = varying_axes(fixed)

        def gate(tangent: Any) -> Any:
            return jnp.where(sound, tangent, 0) if _moves(tangent) else tangent

        moving = [t for t in jax.tree.leaves(tangents[0]) if _moves(t)]
        change = partial_jvp(lambda d: evaluate(d, prepared), data, jax.tree.map(gate, tangents[0]))
        if not moving:
            return known(*primals), vary(change, axes)
        alarm = sum(_poison(vary(t, axes)).sum() for t in moving)
        spoiled = jax.tree.map(
            lambda c: _poison(jnp.broadcast_to(alarm, c.shape).astype(c.dtype)), change
        )
        return known(*primals), vary(select(sound, change, spoiled), axes)

    known.defjvp(known_jvp, symbolic_zeros=True)
    return known(data, *lax.stop_gradient((fixed, vary(result, varying_axes(fixed)))))
