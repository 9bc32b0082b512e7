"""Logarithms, exponentials and powers in plain arithmetic, which runs in vectors.

XLA would call libm for one entry at a time, and its own exponential takes more operations:
a sweep of 4,096 Cournot games then takes 21 ms, not 16. The last place or two may differ from libm.
"""

import decimal
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")


def _leading(x: Array) -> Array:
    """The first half of the digits, so that the product of two such numbers is exact."""
    return lax.bitcast_convert_type(_bits(x) & -(2 ** (jnp.finfo(x.dtype).nmant // 2 + 1)), x.dtype)


def _polynomial(coefficients: list[Any], x: Array) -> Array:
    """From the constant upwards, in pairs: in Horner's order each step would wait for the last."""
    pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2])]
    pairs += coefficients[2 * len(pairs) :]
    return pairs[0] if len(pairs) == 1 else _polynomial(pairs, x * x)


def _shortened(series: list[float], count: int, low: float, high: float) -> list[Any]:
    """So many coefficients that on this range stand for all, by Chebyshev's economisation."""
    rest = Polynomial([0] * count + series[count:]).convert((low, high), Chebyshev)
    return (
        Polynomial(series[:count]) + rest.truncate(count).convert(kind=Polynomial)
    ).coef.tolist()


def _log_of_two(digits: int) -> tuple[float, float]:
    """As a sum of two numbers, the first of which times any exponent is exact."""
    coarse = round(math.log(2) * 2 ** (digits - 11)) / 2 ** (digits - 11)
    return coarse, float(decimal.Decimal(2).ln(decimal.Context(prec=40)) - decimal.Decimal(coarse))


def _exponential(x: Array, rest: Array | None = None) -> Array:
    """exp(x + rest) where that is a normal number, as 2^k exp(r) with |r| <= log(2) / 2."""
    digits = jnp.finfo(x.dtype).nmant
    coarse, fine = _log_of_two(digits)
    k = jnp.floor((x if rest is None else x + rest) * math.log2(math.e) + 0.5)
    r = x - k * coarse - (k * fine if rest is None else k * fine - rest)
    taylor = [1 / math.factorial(term) for term in range(2, 20)]
    terms = _shortened(taylor, digits // 6 + 2, -0.347, 0.347)
    series = 1 + (r + r * r * _polynomial(terms, r))
    # Beside this large number, k is in the last bits; from there it moves to the exponent's.
    return lax.bitcast_convert_type(_bits(series) + _bits(k + 1.5 * 2**digits) * 2**digits, x.dtype)


def _logarithm(x: Array) -> tuple[Array, Array]:
    """log x for a normal x > 0, as its leading half and the rest: a few bits beyond the dtype's.

    With x = 2^k (1 + f) and s = f / (2 + f), it is k log 2 + 2 (s + s^3 / 3 + s^5 / 5 + ...).
    """
    digits = jnp.finfo(x.dtype).nmant
    offset = _bits(x) - np.asarray(0.5**0.5, x.dtype).view(_bits(x).dtype)
    k = (offset >> digits).astype(jnp.int32).astype(x.dtype)
    f = lax.bitcast_convert_type(_bits(x) - (offset & -(2**digits)), x.dtype) - 1
    s, half_square = f / (2 + f), 0.5 * f * f
    terms = _shortened([2 / (2 * term + 3) for term in range(14)], digits // 7, 0, 0.0295)
    tail = s * s * _polynomial(terms, s * s)
    coarse, fine = _log_of_two(digits)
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


def exp(x: Array) -> Array:
    """0 below the normal numbers, as in XLA."""
    info = jnp.finfo(x.dtype)
    lowest, highest = (
        np.nextafter(np.log(edge), x.dtype.type(0)) for edge in (info.tiny, info.max)
    )
    return jnp.where(x <= highest, jnp.where(x < lowest, 0, _exponential(x)), x + jnp.inf)


def power(x: Array, y: Array) -> Array:
    """As `lax.pow`, to within 2 + |y| / 4 units in the last place."""
    (high, low), leading = _logarithm(x), _leading(y)
    exact, rest = leading * high, (y - leading) * high + y * low
    holds = _is_normal(x) & (jnp.abs(exact) + jnp.abs(rest) < -np.log(jnp.finfo(x.dtype).tiny) - 1)
    is_zero = (_bits(x) == 0) & (y > 0)
    quick = jnp.where(is_zero, 0, jnp.where(holds, _exponential(exact, rest), jnp.nan))
    return _mended(quick, quick < jnp.inf, lambda: lax.pow(x, y))
