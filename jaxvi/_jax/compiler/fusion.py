"""Choose the values that cost less to store than to compute again in each loop that reads them."""

import collections

from jaxvi._jax.compiler.graph import EXPENSIVE, VECTORS, Block, Value, blocks_of
from jaxvi._jax.compiler.pruning import Needed

_LOOP = 3  # what a loop of its own costs, in operations for each entry
_FLAGS = 3  # times as much for booleans, which are packed into bytes and out again
_UNROLLED = 120  # operations of a sum that LLVM unrolls, which lets it vectorise the loop around
_ENDS_A_LOOP = "reduce", "concatenate", "pad"
_MOVES = "transpose", "dynamic_slice"

Loops = dict[Value, float]  # the value that each computes, and how often it reads an entry


def _is_fused(value: Value) -> bool:
    """Whether XLA computes it within the loops that read it."""
    return value.is_free or value.is_elementwise or value.op in _MOVES


def _is_cheap(value: Value, limit: float) -> bool:
    """Whether an entry takes at most so many operations and loads."""
    seen, pending = {value}, [value]
    while pending and len(seen) <= limit:
        for arg in pending.pop().args:
            is_uniform = (
                value.shape and not (arg.args[0] if arg.op == "broadcast_in_dim" else arg).shape
            )
            if arg.reads_memory and not is_uniform and arg not in seen:
                seen.add(arg)
                if arg.is_elementwise and arg.op not in EXPENSIVE and arg.block is value.block:
                    pending.append(arg)
    return len(seen) <= limit and value.op not in EXPENSIVE


def _pays(value: Value, loops: Loops) -> bool:
    if any(loop is value or loop.block is not value.block for loop in loops):
        return True
    times, factor = sum(loops.values()), _FLAGS if value.dtype == bool else 1
    return times > 1 and not _is_cheap(value, factor * (times + _LOOP) / (times - 1))


def _repeats(value: Value) -> float:
    """LLVM computes what is the same along the innermost loop only once."""
    is_repeated = value.op == "broadcast_in_dim" and len(value.shape) - 1 in value.detail
    return value.size / value.args[0].size if is_repeated else 1


def _kept_apart(value: Value) -> list[Value]:
    """What would keep the innermost loop from using vector instructions if it were fused here."""
    if value.op == "reduce" and value.shape[-1:] >= (VECTORS,):
        (operand,), axes = value.args, value.detail[1]
        limit = _UNROLLED * value.size / operand.size
        if len(operand.shape) - 1 not in axes and not _is_cheap(operand, max(limit, 4)):
            return [operand]
    return []


def stored(top: Block, needed: Needed) -> set[Value]:
    readers: dict[Value, Loops] = collections.defaultdict(dict)
    found = set()

    def visit(block: Block, results: list[Value]) -> None:
        for result in results:
            readers[result][result] = 1
        for value in filter(needed.values.__contains__, reversed(block.values)):
            loops = readers[value]
            if not _is_fused(value):
                loops = {value: 1}
            elif not value.is_free and (value in found or _pays(value, loops)):
                if loops.keys() != {value}:
                    found.add(value)
                loops = {value: 1}
            found.update(_kept_apart(value))
            for arg in needed.args(value):
                own = readers[arg]
                if not _is_fused(value) and value.op not in _ENDS_A_LOOP:
                    own[arg] = 1
                    continue
                for loop, times in loops.items():
                    own[loop] = max(own.get(loop, 0), times * _repeats(value))
            for inner in blocks_of(value):
                visit(inner, needed.results(value, inner))

    visit(top, top.results)
    return found
