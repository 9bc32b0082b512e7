"""A history of fixed size: when it fills, every other row goes and the stride doubles."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.loops import when


class Records(NamedTuple):
    table: Array  # rows of step, residual, evaluations and x
    stride: Array

    @classmethod
    def empty(cls, rows: int, x: Array) -> "Records":
        return cls(jnp.full((rows, 3 + x.size), jnp.nan, x.dtype), jnp.int32(1))

    def steps_to_next(self, step: Array) -> Array:
        return self.stride - step % self.stride

    def add(self, wanted: Array, step: Array, residual: Array, work: Array, x: Array) -> "Records":
        rows = len(self.table)

        def thin(full: Records) -> Records:
            table = jnp.pad(full.table[::2], ((0, rows // 2), (0, 0)), constant_values=jnp.nan)
            return Records(table, 2 * full.stride)

        table, stride = when(wanted & (step // self.stride >= rows), thin, self)
        index = jnp.minimum(step // stride, rows - 1)
        row = jnp.concatenate(
            [jnp.stack([step.astype(x.dtype), residual, work.astype(x.dtype)]), x]
        )
        row = jnp.where(wanted & (step % stride == 0) & (step // stride < rows), row, table[index])
        return Records(lax.dynamic_update_index_in_dim(table, row, index, 0), stride)
