"""LU with partial pivoting for a band, in plain JAX, so that it runs on the device, across a batch.

A window of the rows that are under way slides down the diagonal. Nothing in it moves: a new row
takes the pivot's place, and column j lives in place j modulo the width. So a step is one
elementwise update.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import get_lapack_funcs

from jaxvi._batch.batching import batched_by, per_instance
from jaxvi._batch.door import faster, has_host
from jaxvi._jax.callbacks import call_back
from jaxvi._jax.mapping import axes_of
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._linalg.patterns import Pattern
from jaxvi._thresholds import LONG_BAND
from jaxvi._trace.indexing import take


class Factors(NamedTuple):
    upper: Array  # the pivot rows
    multipliers: Array
    slots: Array  # where in the window each pivot row was


@functools.lru_cache(32)
def _layout(pattern: Pattern) -> np.ndarray:
    """For each row of the band and each place in it, the matrix's entry; `size` for a zero."""
    order, half = pattern.band
    rank, width = np.argsort(order), -(-(2 * half + 1) // 4) * 4
    table = np.full((len(order) + half + 1, width), pattern.size, np.int32)
    table[rank[pattern.rows], rank[pattern.columns] % width] = np.arange(pattern.size)
    return table


def _steps(step: Any, start: Any, xs: Any, reverse: bool = False) -> Any:
    return lax.scan(step, vary(start, varying_axes(xs)), xs, reverse=reverse)[1]


def _places(count: int, width: int) -> np.ndarray:
    return (np.arange(count) % width).astype(np.uint32)


def _factor(first: Array, rest: Array) -> Factors:
    height, width = first.shape
    flags = lambda count, place: (jnp.arange(count, dtype=jnp.uint32) == place).astype(first.dtype)

    def chosen(window: Array, place: Any) -> tuple[Array, Factors, Array, Array]:
        column = lax.dynamic_index_in_dim(window, place, 1, False)
        slot = lax.argmax(jnp.abs(column), 0, jnp.uint32)
        pivot, at = lax.dynamic_index_in_dim(window, slot, 0, False), flags(height, slot)
        inverse = 1 / lax.dynamic_index_in_dim(column, slot, 0, False)
        multipliers = column * inverse * (1 - at) + at
        return window, Factors(pivot, multipliers, slot), at, 1 - flags(width, place)

    # The pivot is carried to the next step, or XLA would find it again for every entry.
    def step(carry: Any, given: tuple[Array, Array]) -> tuple[Any, Factors]:
        (window, now, at, others), (row, place) = carry, given
        window = (window - now.multipliers[:, None] * now.upper) * others + at[:, None] * row
        return chosen(window, place), now

    return _steps(step, chosen(first, np.uint32(0)), (rest, _places(len(rest) + 1, width)[1:]))


def _substitute(factors: Factors, first: Array, rest: Array) -> Array:
    width = factors.upper.shape[1]

    def forward(window: Array, given: Any) -> tuple[Array, Array]:
        multipliers, slot, new = given
        value = lax.dynamic_index_in_dim(window, slot, 0, False)
        return lax.dynamic_update_index_in_dim(window - multipliers * value, new, slot, 0), value

    def backward(window: Array, given: Any) -> tuple[Array, Array]:
        row, value, place = given
        window = lax.dynamic_update_index_in_dim(window, jnp.zeros_like(value), place, 0)
        pivot = lax.dynamic_index_in_dim(row, place, 0, False)
        x = (value - (row * window).reshape(-1, 4).sum(0).sum()) / pivot
        return lax.dynamic_update_index_in_dim(window, x, place, 0), x

    values = _steps(forward, first, (factors.multipliers, factors.slots, rest))
    given = factors.upper, values, _places(len(rest), width)
    return _steps(backward, jnp.zeros(width, rest.dtype), given, reverse=True)


def _factored(pattern: Pattern, values: Array) -> Factors:
    rows, height = take(jnp.append(values, 0), _layout(pattern)), pattern.band[1] + 1
    return per_instance(_factor)(rows[:height], rows[height:])


def _by_windows(pattern: Pattern, factors: Factors, _: Array, rhs: Array) -> Array:
    order, half = pattern.band
    padded = jnp.pad(take(rhs, order), (0, half + 1))
    x = per_instance(_substitute)(factors, padded[: half + 1], padded[half + 1 :])
    return take(x, np.argsort(order))


def _by_lapack(pattern: Pattern, values: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """The same elimination, on the host."""
    (order, half), rank = pattern.band, np.argsort(pattern.band[0])
    rows, columns = rank[pattern.rows], rank[pattern.columns]
    band = np.zeros((3 * half + 1, len(order)), values.dtype)
    band[2 * half + rows - columns, columns] = values
    *_, x, zero_pivot = get_lapack_funcs("gbsv", (band,))(half, half, band, rhs[order])
    return np.full_like(rhs, np.nan) if zero_pivot else x[rank]


def _in_either(rows: int, here: Callable[..., Array], there: Callable[..., Array]) -> Any:
    """On the host, if the band has many `rows` for each instance of its batch.

    A row costs an accelerator 15 launches for a whole batch; an instance costs the host one call.
    """

    def in_batch(size: int, batched: Any, *args: Any) -> Array:
        mapped = (jax.vmap(fn, axes_of(tuple(batched))) for fn in (here, there))
        return _in_either(rows // size, *mapped)(*args)

    return batched_by(there, in_batch, here) if rows > LONG_BAND else here


def inverse(pattern: Pattern, values: Array) -> Callable[[Array], Array]:
    """Solves with the matrix, with no derivative. The result is not finite if that is singular."""
    here, factors = functools.partial(_by_windows, pattern), _factored(pattern, values)
    if pattern.shape[0] <= LONG_BAND or not has_host():
        return functools.partial(here, factors, values)

    def there(_: Factors, values: Array, rhs: Array) -> Array:
        solve = functools.partial(_by_lapack, pattern)
        return call_back(solve, jax.typeof(rhs), values, rhs, is_ours=True)

    either = _in_either(pattern.shape[0], here, there)
    return functools.partial(faster, either, factors, values, instead=here)
