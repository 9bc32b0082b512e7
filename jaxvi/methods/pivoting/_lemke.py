"""Lemke's complementary pivoting, which also reaches many LCPs that are not monotone."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import inner_loop
from jaxvi._jax.directions import scattered
from jaxvi._linalg.tiny import Exchange
from jaxvi._linalg.vectors import finite_or, ratio


def lemke(matrix: Array, offset: Array) -> Array:
    """A z >= 0 with Mz + q >= 0 and complementary, or the last vertex if the path ends on a ray.

    Variables are numbered w_i = i, z_i = n + i, and 2n for the artificial one. Ties in the ratio
    test are broken by a second, infinitesimal right-hand side, so the path cannot cycle.
    """
    n, dtype = len(offset), offset.dtype
    noise = jnp.finfo(dtype).eps ** 0.7
    rows = ratio(1, jnp.abs(matrix).max(1), 1)
    matrix, offset = matrix * rows[:, None], offset * rows
    columns = ratio(1, jnp.abs(matrix).max(0), 1)
    extra = jnp.stack([jnp.ones(n, dtype), offset, jnp.abs(scattered(n, dtype))], axis=1)

    def step(carry: Any) -> Any:
        table, basic, nonbasic, entering, _ = carry
        j = jnp.argmax(nonbasic == entering)
        column, values, first = table[:, j], table[:, -2], entering == 2 * n
        rate = jnp.where(first, column, -column)
        blocks = rate > noise * jnp.abs(column).max()
        rate = jnp.where(blocks, rate, 1)
        lengths = jnp.where(blocks, values / rate, jnp.inf)
        tied = blocks & (values - lengths.min() * rate <= noise * jnp.abs(values).max())
        order = jnp.where(basic == 2 * n, -jnp.inf, table[:, -1] / rate)
        i = jnp.argmin(jnp.where(tied, order, jnp.inf))
        at_row, at_column = jnp.arange(n) == i, jnp.arange(n + 3) == j
        ray = ~tied.any()
        return (
            Exchange.of(table, i, j, ~ray).apply(table),
            jnp.where(at_row & ~ray, entering, basic),
            jnp.where(at_column[: n + 1], basic[i], nonbasic),
            (basic[i] + n) % (2 * n),
            ~ray & (basic[i] != 2 * n),
        )

    indices = jnp.arange(2 * n + 1, dtype=jnp.int32)
    table = jnp.concatenate([matrix * columns, extra], axis=1)
    start = table, indices[:n], indices[n:], indices[-1], (offset < 0).any()
    table, basic, *_ = inner_loop(lambda carry: carry[-1], step, start, 20 * n + 100)
    return columns * jnp.where(basic == indices[n:-1, None], table[:, -2], 0).sum(1)


def lemke_on_box(matrix: Array, offset: Array, lower: Array, upper: Array | None) -> Array:
    """The same for lower <= x <= upper, as an LCP of twice the size. None means the orthant."""
    if upper is None:
        return lower + lemke(matrix, matrix @ lower + offset)
    low, high = jnp.isfinite(lower), jnp.isfinite(upper)
    corner = finite_or(lower, finite_or(upper))
    # x = corner + rise - fall. With both bounds, `fall` is the upper one's multiplier instead.
    halves = [jnp.where(low | ~high, 1, 0), jnp.where(low, 0, -1)]
    signs = jnp.concatenate(halves).astype(offset.dtype)
    both = jnp.diag((low & high).astype(offset.dtype))
    coupling = jnp.block([[0 * both, both], [-both, 0 * both]])
    room = jnp.concatenate([0 * corner, jnp.where(low & high, finite_or(upper - lower), 0)])
    doubled = signs[:, None] * jnp.block([[matrix, matrix]] * 2) * signs + coupling
    z = lemke(doubled, signs * jnp.concatenate([matrix @ corner + offset] * 2) + room)
    return corner + (signs * z).reshape(2, -1).sum(0)
