"""Directions that are the same in every run."""

from typing import Any

import jax.numpy as jnp
import numpy as np


def scattered(size: int, dtype: Any, seed: int = 0, xp: Any = None) -> Any:
    """A fixed vector in general position: irregular signs, and magnitudes in [0.5, 1]."""
    xp = xp or (np if size <= 2**14 else jnp)  # a constant when small, computed when large
    bits = xp.arange(size, dtype=np.uint32) + np.uint32((1 + 7919 * seed) % 2**32)
    for odd in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * np.uint32(odd)
        bits = bits ^ (bits >> 15)
    magnitude = 0.5 + (bits >> 8).astype(dtype) / 2.0**25
    return xp.where(bits & 1, magnitude, -magnitude).astype(dtype)
