"""Products with a concrete matrix that is mostly zeros, as sums over its other entries.

The places of those are whole numbers, and so show the sparsity. Their values stay data.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._jax.internals import Tracer
from jaxvi._thresholds import MOSTLY_ZEROS, SEARCHED_FOR_ZEROS
from jaxvi._trace.closures import Closed, close
from jaxvi._trace.interpreter import rebind
from jaxvi._trace.walker import Walker

_SAMPLE = 16  # rows


def is_mostly_zeros(matrix: Any) -> bool:
    """For a concrete dense matrix. A few rows refuse most at no cost."""
    if not isinstance(matrix, (np.ndarray, jax.Array)) or isinstance(matrix, Tracer):
        return False
    if matrix.ndim != 2 or matrix.size < SEARCHED_FOR_ZEROS or matrix.dtype not in ("f4", "f8"):
        return False
    if not getattr(matrix, "is_fully_addressable", True):
        return False
    matrix = np.asarray(matrix)
    parts = (matrix[:: max(len(matrix) // _SAMPLE, 1)], 4), (matrix, 1)
    return all(np.count_nonzero(part) <= k * MOSTLY_ZEROS * part.size for part, k in parts)


class _Table(NamedTuple):
    matrix: np.ndarray


def _product(matrix: np.ndarray, other: Any, axis: int) -> Any:
    """The matrix's rows come first, and then the other's remaining axes."""
    rows, columns = (places.astype(np.int32) for places in np.nonzero(matrix))
    taken = jnp.moveaxis(other, axis, 0).at[columns].get(mode="promise_in_bounds")
    weights = matrix[rows, columns].reshape(-1, *[1] * (taken.ndim - 1))
    return jax.ops.segment_sum(weights * taken, rows, len(matrix), indices_are_sorted=True)


class _Sparser(Walker):
    def __init__(self) -> None:
        self.products = 0

    def step(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        if any(isinstance(arg, _Table) for arg in args):
            return super().step(equation, args)
        return rebind(equation, args)

    def apply(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        name, params, dtype = (
            equation.primitive.name,
            equation.params,
            equation.outvars[0].aval.dtype,
        )
        if name == "transpose":
            return [_Table(args[0].matrix.transpose(params["permutation"]))]
        if name == "neg":
            return [_Table(-args[0].matrix)]
        if name == "convert_element_type" and dtype in ("f4", "f8"):
            return [_Table(args[0].matrix.astype(dtype))]
        sides = [side for side, arg in enumerate(args) if isinstance(arg, _Table)]
        if name == "dot_general" and len(sides) == 1:
            (contracted, (batch, _)), side = params["dimension_numbers"], sides[0]
            is_plain = isinstance(params["precision"], tuple | None) and not batch
            if (
                is_plain
                and len(contracted[0]) == 1
                and {v.aval.dtype for v in equation.invars} == {dtype}
            ):
                self.products += 1
                matrix = args[side].matrix if contracted[side][0] else args[side].matrix.T
                found = _product(matrix, args[1 - side], contracted[1 - side][0])
                return [jnp.moveaxis(found, 0, -side)]
        return rebind(equation, _dense(args))


def _dense(values: Sequence[Any]) -> list[Any]:
    return [value.matrix if isinstance(value, _Table) else value for value in values]


def without_zeros(closed: Closed, *args: Any) -> Closed:
    """The same function. Where its argument is finite, it has the same values up to rounding."""
    if not any(flags := list(map(is_mostly_zeros, closed.consts))):
        return closed
    walker, tables = (
        _Sparser(),
        {i: _Table(np.asarray(closed.consts[i])) for i in np.flatnonzero(flags).tolist()},
    )

    def sparser(*given: Any) -> Any:
        operands = [tables.get(i, operand) for i, operand in enumerate(closed.operands(given))]
        return closed.outputs.unflatten(_dense(walker.run(closed.jaxpr, operands)))

    new = close(sparser, *args)
    return new if walker.products else closed
