"""A program as a graph of StableHLO's operations, which is simplified as it is built.

Equal values are one node, constants are folded, and what a loop does not change is put before it.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxvi._cpu.kernels import LARGEST, VECTORS
from jaxvi._jax.internals import LARGEST_REDUCED

#: These only say where to read, so they are written out again for each reader.
VIEWS = frozenset({"splat", "iota", "broadcast_in_dim", "reshape", "slice"})
COMPARISONS = {
    "EQ": np.equal,
    "NE": np.not_equal,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
}
EXPENSIVE = frozenset(
    """
    cosine divide exponential exponential_minus_one log log_plus_one power remainder rsqrt sine
    sqrt tanh
    """.split()  # noqa: SIM905
)
_LOW = 6  # operations on indices, one after another, that each reader does again
_FEW_PARTS = 4
_SHORT = 32  # entries of a loop that LLVM unrolls
_FOLDS: dict[str, Any] = {
    **COMPARISONS,
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "negate": np.negative,
    "abs": np.abs,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "is_finite": np.isfinite,
}
_NEUTRAL = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1, "or": 0}


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Value:
    op: str
    args: tuple["Value", ...]
    shape: tuple[int, ...]
    dtype: Any
    detail: Any  # what else defines it, such as axes; for a loop or a branch, its blocks
    block: "Block"
    is_elementwise: bool = False
    is_free: bool = False  # a view, or a little arithmetic on indices alone
    reads_memory: bool = True
    height: int = 0  # of that arithmetic

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def number(self) -> Any:
        """The one constant that all entries equal, or None."""
        return np.frombuffer(self.detail, self.dtype)[0] if self.op == "splat" else None


class Block:
    """Values in an order in which they can be computed. They may use those of outer blocks."""

    def __init__(self, outer: "Block | None" = None, repeats: bool = False) -> None:
        self.outer, self.repeats = outer, repeats
        self.depth: int = outer.depth + 1 if outer else 0
        self.values: list[Value] = []
        self.parameters: list[Value] = []
        self.results: list[Value] = []
        self._known: dict[Any, Value] = {}
        self._kept: dict[Any, set[int]] = outer._kept if outer else {}

    def parameter(self, shape: Sequence[int], dtype: Any) -> Value:
        place = len(self.parameters)
        self.parameters.append(Value("parameter", (), tuple(shape), np.dtype(dtype), place, self))
        return self.parameters[-1]

    def add(
        self,
        op: str,
        args: Sequence[Value],
        shape: Sequence[int],
        dtype: Any,
        detail: Any = None,
        is_elementwise: bool = False,
    ) -> Value:
        args, shape, dtype = tuple(args), tuple(shape), np.dtype(dtype)
        if 0 in shape and op != "splat":
            return self.splat(0, shape, dtype)
        return self._placed(op, args, shape, dtype, detail, is_elementwise)

    def _placed(self, *key: Any) -> Value:
        op, args, shape, dtype, detail, is_elementwise = key
        needed = height = 0
        reads_memory = op == "constant"
        for arg in args:
            needed, height = max(needed, arg.block.depth), max(height, arg.height)
            reads_memory = reads_memory or arg.reads_memory
        block: Any = self
        while block and block.depth >= needed:
            if (known := block._known.get(key)) is not None:
                return known
            block = block.outer
        size, height = math.prod(shape), height + is_elementwise
        is_view = op in VIEWS or (op == "constant" and size <= LARGEST_REDUCED)
        is_view = is_view or (op == "multiply" and _is_scaled_row(args))
        reads_memory |= not (is_view or (is_elementwise and op not in EXPENSIVE and height <= _LOW))
        is_free, block = is_view or not reads_memory, self
        # Before a loop, a large array would hold more memory than all that it is made from.
        may_leave = size <= LARGEST or any(size <= a.size for a in args if not a.is_free)
        while (is_free or (block.repeats and may_leave)) and block.depth > needed:
            block = block.outer
        value = block._known[key] = Value(
            op, args, shape, dtype, detail, block, is_elementwise, is_free, reads_memory, height
        )
        block.values.append(value)
        return value

    def _results(self, whole: Value, like: Sequence[Any]) -> list[Value]:
        def result(place: int, shape: tuple[int, ...], dtype: Any) -> Value:
            new = Value("result", (whole,), shape, np.dtype(dtype), place, whole.block)
            return whole.block._known.setdefault((whole, place), new)

        return [self.unless_empty(result(i, v.shape, v.dtype)) for i, v in enumerate(like)]

    def unless_empty(self, x: Value) -> Value:
        """XLA aborts on a kernel with an empty argument, so none is ever computed."""
        return x if x.size else self.splat(0, x.shape, x.dtype)

    def _control(self, op: str, args: Sequence[Value], blocks: Sequence["Block"]) -> list[Value]:
        self.values.append(Value(op, tuple(args), (), None, blocks, self))
        return self._results(self.values[-1], blocks[-1].results)

    def equation(self, detail: Any, args: Sequence[Value], like: Sequence[Any]) -> list[Value]:
        """The results of what is left to JAX."""
        size = max((math.prod(v.shape) for v in like), default=0)
        whole = self._placed("equation", tuple(args), (size,), None, detail, False)
        return self._results(whole, like)

    def branch(self, index: Value, cases: Sequence[Callable[["Block"], Any]]) -> list[Value]:
        if index.op == "splat":
            return cases[index.number](self)
        branches = [Block(self) for _ in cases]
        for branch, case in zip(branches, cases):
            branch.results = case(branch)
        found = self._control("case", [index], branches)
        choices = zip(*(branch.results for branch in branches))
        return [values[0] if len(set(values)) == 1 else new for new, values in zip(found, choices)]

    def loop(
        self,
        test: Callable[["Block", list[Value]], Value],
        step: Callable[["Block", list[Value]], Sequence[Value]],
        start: Sequence[Value],
        name: Any,
    ) -> list[Value]:
        """A `while` that carries only what its step changes.

        What it leaves alone is remembered by `name`, and tried first: each new finding costs
        another pass over the step, and over all loops within it.
        """

        def merged(changed: Sequence[Value]) -> list[Value]:
            given = dict(zip(moving, changed))
            return [given.get(i, value) for i, value in enumerate(start)]

        def entered(inner: Block) -> list[Value]:
            return merged([inner.parameter(start[i].shape, start[i].dtype) for i in moving])

        guess, kept = self._kept.get(name, set()), set[int]()
        while True:
            moving = [i for i, value in enumerate(start) if value.size and i not in guess | kept]
            body = Block(self, repeats=True)
            new = step(body, old := entered(body))
            same = {i for i, value in enumerate(new) if value in (old[i], start[i])}
            if guess <= same:
                kept = self._kept[name] = kept | same
                if same.isdisjoint(moving):
                    break
            guess = set()
        condition, first = Block(self, repeats=True), [start[i] for i in moving]
        condition.results = [test(condition, entered(condition))]
        body.results = [new[i] for i in moving]
        return merged(self._control("while", first, (condition, body)))

    def splat(self, number: Any, shape: Sequence[int], dtype: Any) -> Value:
        return self.add("splat", (), shape, dtype, np.asarray(number).astype(dtype).tobytes())

    def broadcast(self, x: Value, shape: Sequence[int], axes: Sequence[int] = ()) -> Value:
        """With the axes of x as these `axes` of the result."""
        if x.op == "splat":
            return self.add("splat", (), shape, x.dtype, x.detail)
        if x.op == "broadcast_in_dim":
            return self.broadcast(x.args[0], shape, [axes[axis] for axis in x.detail])
        if list(axes) == sorted(axes) and math.prod(shape) == x.size:
            return self.reshape(x, shape)
        if 1 in x.shape:
            long = [axis for axis, size in zip(axes, x.shape) if size != 1]
            return self.broadcast(self.reshape(x, _long_axes(x.shape)), shape, long)
        return self.add("broadcast_in_dim", [x], shape, x.dtype, tuple(axes))

    def reshape(self, x: Value, shape: Sequence[int]) -> Value:
        if x.op == "reshape":
            return self.reshape(x.args[0], shape)
        if x.op == "splat":
            return self.broadcast(x, shape)
        if x.op == "broadcast_in_dim" and _long_axes(x.shape) == _long_axes(shape):
            old, new = ([a for a, size in enumerate(s) if size != 1] for s in (x.shape, shape))
            return self.broadcast(x.args[0], shape, [new[old.index(a)] for a in x.detail])
        return x if x.shape == tuple(shape) else self.add("reshape", [x], shape, x.dtype)

    def slice(self, x: Value, ranges: Sequence[range]) -> Value:
        if (shape := tuple(map(len, ranges))) == x.shape or x.op == "splat":
            return self.broadcast(x, shape, range(len(shape)))
        return self.add("slice", [x], shape, x.dtype, tuple(ranges))

    def part(self, x: Value, axis: int, start: int, stop: int) -> Value:
        ranges = [range(start, stop) if a == axis else range(n) for a, n in enumerate(x.shape)]
        return self.slice(x, ranges)

    def concatenate(self, parts: Sequence[Value], axis: int, shape: Sequence[int]) -> Value:
        if len(filled := [part for part in parts if part.size]) == 1:
            return filled[0]
        is_wide = math.prod(shape[axis + 1 :]) >= VECTORS and math.prod(shape) <= LARGEST
        if not is_wide or not 0 < len(filled) <= _FEW_PARTS:
            return self.add("concatenate", filled, shape, parts[0].dtype, axis)
        return self.in_place(filled, axis, shape)

    def in_place(self, parts: Sequence[Value], axis: int, shape: Sequence[int]) -> Value:
        """A concatenation. XLA's asks for each entry which part it is from, in scalar code."""
        zeros, start = self.splat(0, shape, parts[0].dtype), 0
        whole = self.add("stored", [zeros], shape, zeros.dtype)
        for part in parts:
            corner = [self.splat(start * (a == axis), (), np.int32) for a in range(len(shape))]
            whole, start = self.update(whole, part, corner), start + part.shape[axis]
        return whole

    def update(self, x: Value, part: Value, corner: Sequence[Value]) -> Value:
        if not part.size:
            return x
        return self.add("dynamic_update_slice", [x, part, *corner], x.shape, x.dtype)

    def reduce(self, op: str, x: Value, axes: Sequence[int]) -> Value:
        shape = [size for axis, size in enumerate(x.shape) if axis not in axes]
        if not x.size:
            return self.splat(identity(op, x.dtype), shape, x.dtype)
        if math.prod(shape) == x.size:
            return self.reshape(x, shape)
        if 1 in x.shape:
            long = [axis for axis, size in enumerate(x.shape) if size != 1]
            kept = [long.index(axis) for axis in axes if axis in long]
            return self.reshape(self.reduce(op, self.reshape(x, _long_axes(x.shape)), kept), shape)
        if x.op == "splat" and op not in ("add", "multiply"):
            return self.broadcast(x, shape)
        return self.add("reduce", [x], shape, x.dtype, (op, tuple(sorted(axes))))

    def apply(self, op: str, *args: Value, dtype: Any = None) -> Value:
        """An elementwise operation. Operands with one entry along an axis are broadcast."""
        dtype = np.dtype(dtype or (bool if op in (*COMPARISONS, "is_finite") else args[-1].dtype))
        shape = args[0].shape
        if any(a.shape != shape for a in args):
            shape = np.broadcast_shapes(*(a.shape for a in args))
            args = tuple(self.broadcast(a, shape, range(len(a.shape))) for a in args)
        if (simpler := self._simpler(op, args, dtype)) is not None:
            return simpler
        if 1 in shape:  # XLA would move reshapes past one operation in each round of its passes
            squeezed = [self.reshape(a, _long_axes(shape)) for a in args]
            return self.reshape(self.apply(op, *squeezed, dtype=dtype), shape)
        spread = [a for a in args if a.op != "splat"]
        forms = {
            (a.detail, a.args[0].shape) if a.op == "broadcast_in_dim" else None for a in spread
        }
        if len(forms) == 1 and (form := forms.pop()):  # compute first, and broadcast then
            small = [a.args[0] if a in spread else self.broadcast(a, form[1]) for a in args]
            return self.broadcast(self.apply(op, *small, dtype=dtype), shape, form[0])
        if op == "select" and _may_be_masked_store(*args):
            return self._by_bits(*args)
        return self.add(op, args, shape, dtype, is_elementwise=True)

    def _by_bits(self, flags: Value, chosen: Value, other: Value) -> Value:
        word, narrow = np.dtype(f"int{8 * other.dtype.itemsize}"), flags.args[0]
        mask = self.apply("select", narrow, *(self.splat(n, narrow.shape, word) for n in (-1, 0)))
        mask = self.broadcast(
            self.add("stored", [mask], mask.shape, word), flags.shape, flags.detail
        )
        a, b = (self.apply("bitcast_convert", side, dtype=word) for side in (chosen, other))
        bits = self.apply("xor", b, self.apply("and", mask, self.apply("xor", a, b)))
        return self.apply("bitcast_convert", bits, dtype=other.dtype)

    def _simpler(self, op: str, args: Sequence[Value], dtype: Any) -> Value | None:
        first, last = args[0], args[-1]
        if op == "convert" and first.dtype == dtype:
            return first
        if op == "convert" and first.dtype == bool and dtype.kind == "f":  # a mask, with no packing
            return self.apply("select", first, *(self.splat(n, first.shape, dtype) for n in (1, 0)))
        if op == "select" and (first.op == "splat" or args[1] is last):
            return args[1] if first.number else last
        if all(a.op != "splat" for a in args):
            return None
        numbers = [a.number for a in args]
        if op == "convert" and (first.dtype.kind != "f" or dtype.kind == "f"):
            return self.splat(numbers[0], first.shape, dtype)
        if op in _FOLDS and None not in numbers:
            return self.splat(_FOLDS[op](*numbers), first.shape, dtype)
        orders = [(0, -1)] if op in ("subtract", "divide") else [(0, -1), (-1, 0)]
        for kept, other in orders:
            if op in _NEUTRAL and numbers[other] == _NEUTRAL[op]:
                return args[kept]
            if op in ("and", "or") and dtype.kind == "b" and numbers[other] is not None:
                return args[kept if numbers[other] == (op == "and") else other]
        return None


def blocks_of(value: Value) -> Any:
    return value.detail if value.op in ("while", "case") else ()


def _is_scaled_row(factors: Sequence[Value]) -> bool:
    """Such a product costs a reader no more than a load; stored, LLVM makes scalar code of it."""
    row, scale = sorted(factors, key=lambda factor: factor.is_free)
    is_short = len(row.shape) == 1 and VECTORS <= row.size <= _SHORT
    return is_short and not row.is_free and scale.op == "broadcast_in_dim"


def _may_be_masked_store(flags: Value, *sides: Value) -> bool:
    """LLVM makes one of a choice for each lane that is done in place, and on AMD it is slow."""
    is_by_lane = flags.op == "broadcast_in_dim" and flags.detail[-1:] == (len(flags.shape) - 1,)
    is_in_memory = any(side.op in ("parameter", "result") for side in sides)
    return is_by_lane and is_in_memory and flags.shape[-1] >= VECTORS and sides[0].dtype.kind == "f"


def _long_axes(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def identity(op: str, dtype: Any) -> Any:
    """What a reduction by this operation starts from."""
    if op in ("add", "or", "multiply") or dtype.kind == "b":
        return op in ("and", "minimum", "multiply")
    if op == "and":
        return ~dtype.type(0)
    if dtype.kind == "f":
        return -np.inf if op == "maximum" else np.inf
    return np.iinfo(dtype).min if op == "maximum" else np.iinfo(dtype).max
