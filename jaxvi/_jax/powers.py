"""Logarithms and powers in plain arithmetic, where XLA would call libm for one entry at a time."""

import decimal
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")


def _leading(x: Array) -> Array:
    """The first half of the digits, so that the product of two such numbers is exact."""
    return lax.bitcast_convert_type(_bits(x) & -(2 ** (jnp.finfo(x.dtype).nmant // 2 + 1)), x.dtype)


def _logarithm(x: Array) -> tuple[Array, Array]:
    """log x for a normal x > 0, as its leading half and the rest: a few bits beyond the dtype's.

    With x = 2^k (1 + f) and s = f / (2 + f), it is k log 2 + 2 (s + s^3 / 3 + s^5 / 5 + ...).
    """
    digits = jnp.finfo(x.dtype).nmant
    offset = _bits(x) - np.asarray(0.5**0.5, x.dtype).view(_bits(x).dtype)
    k = (offset >> digits).astype(jnp.int32).astype(x.dtype)
    f = lax.bitcast_convert_type(_bits(x) - (offset & -(2**digits)), x.dtype) - 1
    s, half_square = f / (2 + f), 0.5 * f * f
    tail: Any = 0.0
    for term in range(digits // 5, 0, -1):
        tail = (tail + 2 / (2 * term + 1)) * (s * s)
    coarse = round(math.log(2) * 2 ** (digits - 11)) / 2 ** (digits - 11)  # times k it is exact
    fine = float(decimal.Decimal(2).ln(decimal.Context(prec=40)) - decimal.Decimal(coarse))
    small = s * (half_square + tail) + k * fine - half_square
    high = _leading(k * coarse + f + small)
    return high, k * coarse - high + f + small


def _is_normal(x: Array) -> Array:
    return (x >= jnp.finfo(x.dtype).tiny) & (x < jnp.inf)


def _mended(quick: Array, holds: Array, exact: Callable[[], Array]) -> Array:
    """libm still does what is rare: negative bases, infinities, NaN and overflow."""
    return lax.cond(holds.all(), lambda: quick, lambda: jnp.where(holds, quick, exact()))


def log(x: Array) -> Array:
    high, low = _logarithm(x)
    return _mended(high + low, _is_normal(x), lambda: lax.log(x))


def power(x: Array, y: Array) -> Array:
    """As `lax.pow`, to within 2 + |y| / 4 units in the last place."""
    (high, low), leading = _logarithm(x), _leading(y)
    exact, rest = leading * high, (y - leading) * high + y * low
    exponent = exact + rest
    result = jnp.exp(exponent) * (1 + (exact - exponent + rest))
    is_zero = (_bits(x) == 0) & (y > 0)
    quick = jnp.where(is_zero, 0, jnp.where(_is_normal(x) & (result > 0), result, jnp.nan))
    return _mended(quick, quick < jnp.inf, lambda: lax.pow(x, y))
