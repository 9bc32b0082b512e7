"""A graph as the text of one function, which is both C99 and CUDA."""

import collections
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxvi._kernel.elements import Unsupported, c_type, is_plain, no_rule
from jaxvi._kernel.function import Array, Function
from jaxvi._kernel.graph import Block, Graph, Node, Value
from jaxvi._kernel.rules import POINTWISE, RULES, SINGLE_PASS, VIEWS
from jaxvi._kernel.storage import LOOP, Storage

_DEEPEST = 12  # operations nested in one expression
# A GPU's thread keeps in memory what is IDLE or is indexed by a ROLLED loop, and reads what the
# batch shares anew after each RELOAD. A C compiler at -O2 unrolls a loop only if it is told to.
_PRELUDE = """\
#ifdef __CUDACC__
typedef signed char int8_t; typedef unsigned char uint8_t;
typedef short int16_t; typedef unsigned short uint16_t;
typedef int int32_t; typedef unsigned uint32_t;
typedef long long int64_t; typedef unsigned long long uint64_t;
#define INFINITY (1.0f / 0.0f)
#define NAN (0.0f / 0.0f)
#define JV_INLINE static __device__ __forceinline__
#define JV_TABLE static __device__ const
#define JV_IDLE volatile
#define JV_RELOAD asm volatile("" ::: "memory")
#define JV_ROLLED _Pragma("unroll 1")
#define JV_UNROLLED
#else
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#define JV_TABLE static const
#define JV_IDLE
#define JV_RELOAD
#define JV_ROLLED
#if __GNUC__ >= 8 && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__)
#define JV_INLINE static inline __attribute__((always_inline))
#define JV_UNROLLED _Pragma("GCC unroll 32")
#else
#define JV_INLINE static inline
#define JV_UNROLLED
#endif
#endif
"""


class Source(NamedTuple):
    """A function with the parameters a0, a1, ... for its arguments, and r0, ... for its results."""

    head: str  # all that must stand before it
    parameters: list[str]
    body: str
    bytes: int  # of its variables


def _size(value: Value) -> int:
    return math.prod(value.aval.shape)


class _Emitter:
    def __init__(self, graph: Graph) -> None:
        self.function, self.live = Function(), graph.live
        self.arrays: dict[Value, Array] = {}
        self.depths = collections.Counter[Value]()
        self.readers = collections.defaultdict[Value, list[tuple[Block, Node | None]]](list)
        self._find_readers(graph.main, graph.main.results)

    def _nodes(self, block: Block) -> list[Node]:
        return [node for node in block.nodes if self._live(node, node.outputs)]

    def _live(self, node: Node, values: Sequence[Value]) -> list[Value]:
        """Of these, which go with the node's results, those that matter."""
        return [value for value, output in zip(values, node.outputs) if output in self.live]

    def _find_readers(self, block: Block, results: Sequence[Value]) -> None:
        for value in results:
            self.readers[value].append((block, None))
        for node in self._nodes(block):
            for value in self._live(node, node.inputs) if node.name == "while" else node.inputs:
                self.readers[value].append((block, None if node.blocks else node))
            for inner in node.blocks:
                is_test = node.name == "while" and inner is node.blocks[0]
                self._find_readers(
                    inner, inner.results if is_test else self._live(node, inner.results)
                )

    def _is_read_once(self, value: Value, block: Block) -> bool:
        """Then its entries are best computed where they are read, and not stored."""
        if len(self.readers[value]) != 1 or self.readers[value][0][0] is not block:
            return False
        if (reader := self.readers[value][0][1]) is None or reader.name in SINGLE_PASS:
            return True
        if reader.name == "dot_general":  # so is a matrix, if it multiplies a vector
            return sorted(each.aval.ndim for each in reader.inputs) == [1, value.aval.ndim]
        if _size(reader.outputs[0]) > _size(value):
            return False
        is_passed_on = reader.name in VIEWS and self._is_read_once(reader.outputs[0], block)
        return is_passed_on or reader.name in POINTWISE

    def read(self, value: Value) -> Array:
        if not _size(value):
            return Array.full(value.aval.shape, value.aval.dtype, 0)
        if value not in self.arrays:
            self.arrays[value] = self.function.constant(value.constant, value.aval.dtype)
        return self.arrays[value]

    def emit(self, block: Block) -> None:
        for node in self._nodes(block):
            if node.name == "while":
                self._while(node)
            elif node.name == "cond":
                self._cond(node)
            else:
                self._apply(node, block)

    def _apply(self, node: Node, block: Block) -> None:
        if node.name not in RULES:
            raise no_rule(node.equation)
        operands, params = map(self.read, node.inputs), node.equation.params
        made = RULES[node.name](self.function, node.outputs[0].aval, *operands, **params)
        depth = 1 + max((self.depths[value] for value in node.inputs), default=0)
        for value, array in zip(node.outputs, [made] if isinstance(made, Array) else made):
            is_inlined = _size(value) > 1 and self._is_read_once(value, block)
            if not array.name and (depth > _DEEPEST or not (node.name in VIEWS or is_inlined)):
                array = self.function.copy(array)
            self.arrays[value], self.depths[value] = array, 0 if array.name else depth

    def _assign(self, targets: Sequence[Array], values: Sequence[Value]) -> None:
        """All at once: a value may read any target."""
        pairs = [(t, self.read(v)) for t, v in zip(targets, values) if self.read(v) is not t]
        for target, copy in [(target, self.function.copy(source)) for target, source in pairs]:
            self.function.put(target, copy)

    def _while(self, node: Node) -> None:
        (test, body), carry = node.blocks, self._live(node, node.outputs)
        for value, first in zip(carry, self._live(node, node.inputs)):
            self.arrays[value] = self.function.copy(self.read(first))
        with self.function.within(LOOP):
            self.function.loop((), lambda _: "JV_RELOAD;")
            self.emit(test)
            self.function.loop(
                (), lambda _: f"if (!{self.read(test.results[0]).at(())}) {{ break; }}"
            )
            self.emit(body)
            self._assign(list(map(self.read, carry)), self._live(node, body.results))

    def _cond(self, node: Node) -> None:
        which, outputs = self.read(node.inputs[0]).at(()), self._live(node, node.outputs)
        self.arrays |= {v: self.function.new(v.aval.shape, v.aval.dtype) for v in outputs}
        for place, block in enumerate(node.blocks):
            test = f"if ({which} <= {place})" * (place < len(node.blocks) - 1)
            with self.function.within(("else " * (place > 0) + test).strip() or "if (true)"):
                self.emit(block)
                for value, result in zip(outputs, self._live(node, block.results)):
                    self.function.put(self.arrays[value], self.read(result))


def source(graph: Graph, arguments: Sequence[Value], copied: Sequence[Value] = ()) -> Source:
    """The results are written last, so they may be where the arguments were."""
    emitter, results, parameters = _Emitter(graph), graph.main.results, []

    def pointer(name: str, value: Value) -> Array:
        if not is_plain(dtype := value.aval.dtype):
            raise Unsupported(f"there is no rule for an argument or a result of type {dtype}")
        parameters.append(f"{'const ' * (name[0] == 'a')}{c_type(dtype)} *{name}")
        return Array.stored(name, value.aval.shape, dtype)

    emitter.arrays |= {value: pointer(f"a{i}", value) for i, value in enumerate(arguments)}
    emitter.arrays |= {value: emitter.function.copy(emitter.read(value)) for value in copied}
    emitter.emit(graph.main)
    emitter._assign([pointer(f"r{i}", value) for i, value in enumerate(results)], results)
    function, storage = emitter.function, Storage(emitter.function.block)
    code = "\n".join(storage.lines(function.block))
    words = set(re.findall(r"\w+", code))
    tables = [(name, *table) for table, name in function.tables.items() if name in words]
    head = [f"JV_TABLE {kind} {name}[] = {{{entries}}};" for name, kind, entries in tables]
    head += [text for name, text in function.helpers.items() if name in words]
    variables = {name: ("int32_t", 1) for name in sorted(words) if re.fullmatch(r"j|i\d+", name)}
    variables |= storage.arrays
    declared = [f"  {kind} {name}{f'[{n}]' * (n > 1)};" for name, (kind, n) in variables.items()]
    names = [*storage.arrays, *(each.rpartition("*")[2] for each in parameters)]
    body = "\n".join([*declared, code, "  " + " ".join(f"(void){name};" for name in names)])
    size = sum(
        n * np.dtype(kind.split()[-1].removesuffix("_t").replace("float", "float32")).itemsize
        for kind, n in variables.values()
    )
    return Source("\n".join([_PRELUDE, *head]), parameters, body, size)
