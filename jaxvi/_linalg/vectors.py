"""Small vector operations whose derivatives are finite everywhere."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def max_norm(x: Array) -> Array:
    """The largest magnitude; infinite if any entry is NaN, which XLA's maximum may skip."""
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)), initial=0)


def joined(parts: Sequence[Array], like: Array) -> Array:
    """Concatenate, leaving empty parts out: their transposes make XLA reject LAPACK calls."""
    parts = [jnp.ravel(part) for part in parts if jnp.size(part)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, like.dtype)


def dot(a: Array, b: Array) -> Array:
    # A multiply and a sum fuse with their neighbours under vmap; a batched dot does not.
    return jnp.sum(a * b, axis=-1)


def norm(x: Array) -> Array:
    """The Euclidean norm along the last axis, with gradient 0 at 0."""
    squared = dot(x, x)
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


def ratio(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is 0."""
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


def clip(x: Any, lower: Any, upper: Any) -> Array:
    """`jnp.clip` by comparisons, so that its derivative is 0 or 1 under any fusion."""
    clipped = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
    return jnp.where(jnp.isnan(lower) | jnp.isnan(upper), jnp.nan, clipped)


def positive(x: Array) -> Array:
    """max(x, 0), in the same way."""
    return jnp.where(x < 0, 0, x)


def finite_or(x: Array, otherwise: Any = 0.0) -> Array:
    return jnp.where(jnp.isfinite(x), x, otherwise)


def scattered(size: int, dtype: Any, seed: int = 0) -> Array:
    """A fixed vector in general position: irregular signs, and magnitudes in [0.5, 1]."""
    xp: Any = np if size <= 4096 else jnp  # a constant when small, computed when large
    bits = xp.arange(size, dtype=np.uint32) + np.uint32(1 + 7919 * seed)
    for odd in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * np.uint32(odd)
        bits = bits ^ (bits >> 15)
    magnitude = 0.5 + (bits >> 8).astype(dtype) / 2.0**25
    return jnp.asarray(xp.where(bits & 1, magnitude, -magnitude), dtype)
