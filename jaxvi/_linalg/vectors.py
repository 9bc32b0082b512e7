"""Small vector operations whose derivatives are finite everywhere."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.internals import LARGEST_REDUCED

_SHORT = 12
_LONG = 32  # XLA cuts a longer reduction into windows, which use no vector instructions


@jax.jit
def max_norm(x: Array) -> Array:
    """The largest magnitude; infinite if any entry is NaN, which XLA's maximum may skip."""
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)), initial=0)


def joined(parts: Sequence[Array], like: Array) -> Array:
    """Concatenate, leaving empty parts out: their transposes make XLA reject LAPACK calls."""
    parts = [jnp.ravel(part) for part in parts if jnp.size(part)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, like.dtype)


def _is_short(x: Array, axis: int) -> bool:
    """XLA hands a large reduction to a library, which along a short axis is 30 times slower."""
    return isinstance(x.size, int) and x.size > LARGEST_REDUCED and x.shape[axis] <= _SHORT


def total(x: Array, axis: int) -> Array:
    if _is_short(x, axis):
        return functools.reduce(jnp.add, jnp.unstack(x, axis=axis))
    return jnp.sum(x, axis)


def greatest(x: Array, axis: int) -> Array:
    if _is_short(x, axis):
        return functools.reduce(jnp.maximum, jnp.unstack(x, axis=axis))
    return jnp.max(x, axis)


@jax.jit
def folded_max(x: Array) -> Array:
    """The maximum along the last axis, of which halves are compared until it is short."""
    while (size := x.shape[-1]) > _LONG:
        x = jnp.maximum(x[..., : -(size // 2)], x[..., size // 2 :])
    return x.max(-1)


@functools.partial(jax.jit, static_argnames="is_fine")
def near_argmax(x: Array, is_fine: bool = False) -> Array:
    """The first place of an entry within a few per cent of the largest, which is 0 or more.

    Floats order as their leading bits do, and the trailing bits make room for the place. So one
    maximum of integers does it, at a fifth of the cost of `argmax`. If it `is_fine` all the other
    bits count, and the entry is within about len(x) roundings of the largest.
    """
    if len(x) > 2**15:
        return lax.argmax(x, 0, jnp.uint32)
    mask = 2 ** (len(x) - 1).bit_length() - 1
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), f"int{8 * x.dtype.itemsize}")
    leading = bits if is_fine else (bits >> (8 * x.dtype.itemsize - 32)).astype(jnp.int32)
    keys = (leading | mask) - jnp.arange(len(x), dtype=leading.dtype)
    return (~folded_max(keys) & mask).astype(jnp.uint32)


def dot(a: Array, b: Array) -> Array:
    # A multiply and a sum fuse with their neighbours under vmap; a batched dot does not.
    return total(a * b, -1)


@jax.jit
def norm(x: Array) -> Array:
    """The Euclidean norm along the last axis, with gradient 0 at 0."""
    squared = dot(x, x)
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


@jax.jit
def ratio(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is 0."""
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


@jax.jit
def clip(x: Any, lower: Any, upper: Any) -> Array:
    """`jnp.clip` by comparisons, so that its derivative is 0 or 1 under any fusion."""
    clipped = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
    return jnp.where(jnp.isnan(lower) | jnp.isnan(upper), jnp.nan, clipped)


@jax.jit
def positive(x: Array) -> Array:
    """max(x, 0), in the same way."""
    return jnp.where(x < 0, 0, x)


@jax.jit
def finite_or(x: Array, otherwise: Any = 0.0) -> Array:
    return jnp.where(jnp.isfinite(x), x, otherwise)
