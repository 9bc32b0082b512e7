"""A C function that is being written, and arrays as expressions for their entries."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvi._kernel.elements import HALVES, c_type, definition, extremes, kind, literal
from jaxvi._kernel.storage import SHORT, VARIABLE, Block, Statement

Index = Sequence[str]
INDEX, BOOL = np.dtype("int32"), np.dtype(bool)


class Array(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    at: Callable[[Index], str]
    name: str | None = None  # of the variable or pointer that holds just this, in C order
    table: Any = None  # its entries, if they are constants

    @classmethod
    def stored(cls, name: str, shape: Sequence[int], dtype: Any) -> "Array":
        def at(index: Index) -> str:
            strides = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
            terms = [(i, n) for i, n, size in zip(index, strides, shape) if i != "0" and size > 1]
            offset = " + ".join(i if n == 1 else f"{n} * ({i})" for i, n in terms) or "0"
            return name if math.prod(shape) == 1 and VARIABLE.match(name) else f"{name}[{offset}]"

        return cls(tuple(shape), dtype, at, name)

    @classmethod
    def full(cls, shape: Sequence[int], dtype: Any, value: Any) -> "Array":
        return cls(tuple(shape), dtype, lambda _: literal(value, dtype))

    def view(self, shape: Sequence[int], source: Callable[[Index], Index]) -> "Array":
        return Array(tuple(shape), self.dtype, lambda index: self.at(source(index)))

    def entry(self, index: Index = ()) -> "Number":
        """An axis of length 1 broadcasts, and so does an array with no axis."""
        return Number(self.at([i if n > 1 else "0" for i, n in zip(index, self.shape)]), self.dtype)


class Number(NamedTuple):
    text: str
    dtype: Any = INDEX


class Function:
    def __init__(self) -> None:
        self.block, self.count = Block(), itertools.count()
        self.helpers: dict[str, str] = {}
        self.tables: dict[tuple[str, str], str] = {}

    def call(self, operation: str, result: Any, *operands: Number) -> Number:
        name, text = definition(operation, result, tuple(each.dtype for each in operands))
        self.helpers[name] = text
        return Number(f"{name}({', '.join(each.text for each in operands)})", result)

    def rounded(self, x: Number, dtype: Any) -> Number:
        if str(dtype) not in HALVES:
            return x
        limits = jnp.finfo(dtype).nmant, jnp.finfo(dtype).maxexp - 1
        return self.call("shortened", dtype, x, *(Number(str(limit)) for limit in limits))

    def converted(self, x: Number, dtype: Any) -> Number:
        if x.dtype == dtype:
            return x
        if kind(x.dtype) == "f" and kind(dtype) in "iu":
            limits = (Number(literal(limit, dtype), dtype) for limit in extremes(dtype))
            return self.call("saturated", dtype, x, *limits)
        return self.rounded(Number(f"({c_type(dtype)}){x.text}", dtype), dtype)

    def constant(self, value: np.ndarray, dtype: Any) -> Array:
        if value.tobytes() == value.ravel()[:1].tobytes() * value.size:
            return Array.full(value.shape, dtype, value.flat[0])
        table = c_type(dtype), ", ".join(literal(entry, dtype) for entry in value.flat)
        name = self.tables.setdefault(table, f"jv_table{len(self.tables)}")
        return Array.stored(name, value.shape, dtype)._replace(table=value)

    def new(self, shape: Sequence[int], dtype: Any) -> Array:
        name = f"v{next(self.count)}"
        self.block.own[name] = c_type(dtype), math.prod(shape)
        return Array.stored(name, shape, dtype)

    def loop(
        self, shape: Sequence[int], body: Callable[[Index], str], along: str = "", **facts: Any
    ) -> None:
        """A statement for each index. The counters that come last in `along` run fastest."""
        if 0 not in shape:
            counted = [pair for pair in zip(counters(shape), shape) if pair[1] > 1]
            counted.sort(key=lambda pair: along.rfind(pair[0]))
            heads, passes = "", 1
            for i, n in reversed(counted):
                is_inner, passes = passes == 1 and len(counted) > 1, passes * n
                hint = "JV_ROLLED " if passes > SHORT else "JV_UNROLLED " * is_inner
                heads = f"{hint}for ({i} = 0; {i} < {n}; {i}++) {heads}"
            self.block.statements.append(Statement(heads + body(counters(shape)), **facts))

    def put(self, target: Array, source: Array) -> Array:
        if 0 in target.shape:
            return target
        left, right = (array.at(counters(target.shape)) for array in (target, source))
        names = target.name or "", source.name or ""
        same = lambda name: Array.stored(name, target.shape, None).at(counters(target.shape))
        elsewhere = lambda name: name in VARIABLE.findall(right.replace(same(name), ""))
        in_place = frozenset(itertools.filterfalse(elsewhere, VARIABLE.findall(right)))
        self.loop(
            target.shape,
            lambda _: f"{left} = {right};",
            copies=names if all(map(VARIABLE.match, names)) else None,
            in_place=in_place if target.name else frozenset(),
        )
        return target

    def copy(self, source: Array) -> Array:
        return self.put(self.new(source.shape, source.dtype), source)

    def scalar(self, x: Number) -> Number:
        return self.copy(Array((), x.dtype, lambda _: x.text)).entry()

    @contextlib.contextmanager
    def within(self, head: str) -> Iterator[None]:
        outer, self.block = self.block, Block()
        outer.statements.append(Statement(head, self.block))
        yield
        self.block = outer


def counters(shape: Sequence[int]) -> list[str]:
    return [f"i{axis}" if n > 1 else "0" for axis, n in enumerate(shape)]
