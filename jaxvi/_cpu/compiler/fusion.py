"""Choose the values that cost less to store than to compute again in each loop that reads them."""

import collections
import math
from collections.abc import Iterator, Set

from jaxvi._cpu.compiler.graph import EXPENSIVE, Block, Value, blocks_of
from jaxvi._cpu.compiler.pruning import Needed, sources
from jaxvi._cpu.kernels import VECTORS

_LOOP = 3  # what a loop of its own costs, in operations for each entry
_UNROLLED = 120  # operations of a sum that LLVM unrolls, which lets it vectorise the loop around
_REPEATED = 24  # operations of a value that may be written out more than once
_DEPTH = 4  # operations, through which a row or a column is still recognised
_ENDS_A_LOOP = "reduce", "concatenate", "pad"
_MOVES = "transpose", "dynamic_slice"

Loops = dict[Value, float]  # the value that each computes, and how often it reads an entry


def _is_fused(value: Value) -> bool:
    """Whether XLA computes it within the loops that read it."""
    return value.is_free or value.is_elementwise or value.op in _MOVES


def _is_costly(value: Value) -> bool:
    is_column = value.op == "dynamic_slice" and value.shape[-1:] == (1,) and value.size > 1
    return is_column or value.op in EXPENSIVE


def _is_cheap(value: Value, limit: float, ready: Set[Value]) -> bool:
    """Whether an entry takes at most so many operations and loads, if those `ready` are stored."""
    seen, pending = {value}, [value]
    while pending and len(seen) <= limit:
        for arg in pending.pop().args:
            is_uniform = (
                value.shape and not (arg.args[0] if arg.op == "broadcast_in_dim" else arg).shape
            )
            if arg.reads_memory and not is_uniform and arg not in seen:
                seen.add(arg)
                is_inline = arg.is_elementwise and arg.op not in EXPENSIVE and arg not in ready
                if is_inline and arg.block is value.block:
                    pending.append(arg)
    return len(seen) <= limit and not _is_costly(value)


def _allowance(value: Value, loops: Loops) -> float:
    """The operations up to which it is better computed in each of these loops than stored."""
    # XLA would copy a window again for each reshape, in short rows.
    is_window = value.op == "dynamic_slice"
    is_needed_whole = any(loop is value or (is_window and loop.op == "reshape") for loop in loops)
    if is_needed_whole or any(loop.block is not value.block for loop in loops):
        return 0
    times = sum(loops.values())
    return (times + _LOOP) / (times - 1) if times > 1 else math.inf


def _repeats(value: Value) -> float:
    """LLVM computes what is the same along the innermost loop only once."""
    is_repeated = value.op == "broadcast_in_dim" and len(value.shape) - 1 in value.detail
    return value.size / value.args[0].size if is_repeated else 1


def _picks_from_carry(value: Value, depth: int = _DEPTH) -> bool:
    """Fused into the update of that array, it would keep the update from being done in place."""
    if value.op == "dynamic_slice":
        return any(source in value.block.parameters for source in sources(value.args[0]))
    near = (s for arg in value.args for s in sources(arg) if s.block is value.block and s.shape)
    return value.is_elementwise and depth > 0 and any(_picks_from_carry(s, depth - 1) for s in near)


def _limit_of_operand(value: Value) -> float:
    """A longer one would keep the innermost loop of a reduction from using vector instructions."""
    if value.op == "reduce" and value.shape[-1:] >= (VECTORS,):
        (operand,), axes = value.args, value.detail[1]
        if len(operand.shape) - 1 not in axes:
            return max(_UNROLLED * value.size / operand.size, 4)
    return math.inf


def stored(top: Block, needed: Needed) -> set[Value]:
    """Chosen from the last to the first, as if nothing before were stored; then thinned out."""
    readers: dict[Value, Loops] = collections.defaultdict(dict)
    limits: dict[Value, float] = collections.defaultdict(lambda: math.inf)
    found: list[Value] = []

    def visit(block: Block, results: list[Value]) -> None:
        for result in results:
            readers[result][result] = 1
        for value in filter(needed.values.__contains__, reversed(block.values)):
            loops = readers[value]
            if not _is_fused(value):
                loops = {value: 1}
            elif not value.is_free:
                limit = limits[value] = min(limits[value], _allowance(value, loops))
                if limit < math.inf and not _is_cheap(value, limit, set()):
                    if loops.keys() != {value}:
                        found.append(value)
                    loops = {value: 1}
            if value.op == "broadcast_in_dim" and value.block.repeats:
                limits.update({s: 0 for s in sources(value) if _picks_from_carry(s)})
            for arg in needed.args(value):
                own, limits[arg] = readers[arg], min(limits[arg], _limit_of_operand(value))
                if not _is_fused(value) and value.op not in _ENDS_A_LOOP:
                    own[arg] = 1
                    continue
                for loop, times in loops.items():
                    own[loop] = max(own.get(loop, 0), times * _repeats(value))
            for inner in blocks_of(value):
                visit(inner, needed.results(value, inner))

    visit(top, top.results)
    kept: set[Value] = set()
    for value in reversed(found):
        if not _is_cheap(value, limits[value], kept):
            kept.add(value)
    return kept | _repeated(top, needed, kept)


def _repeated(top: Block, needed: Needed, kept: Set[Value]) -> set[Value]:
    """What must be stored too, or the code of a loop could double with each further value.

    Within a kernel XLA writes a value out again for every path to it, as soon as the paths read
    other entries or a pad lies between. So one that is read twice is stored if its code is long,
    and a kernel's code stays within a multiple of its operations.
    """
    steps = list(_all_steps(top, needed))
    reads = {step: [s for arg in needed.args(step) for s in sources(arg)] for step in steps}
    uses = collections.Counter(
        source for step in steps for source in set(needed.args(step)) for source in sources(source)
    )
    cones: dict[Value, set[Value]] = {}  # of the values that are plain arithmetic, entry by entry
    lengths: dict[Value, int] = {}
    found: set[Value] = set()
    for step in steps:
        if step in kept or not (_is_fused(step) or step.op in _ENDS_A_LOOP):
            continue
        inner = [s for s in reads[step] if s in lengths and s.block is step.block]
        is_direct = all(a in cones or not lengths.keys() & sources(a) for a in step.args)
        if step.is_elementwise and is_direct:
            cones[step] = {step}.union(*(cones[s] for s in inner))
        length = len(cones[step]) if step in cones else 1 + sum(lengths[s] for s in inner)
        if step not in cones and uses[step] > 1 and length > _REPEATED:
            found.add(step)
        else:
            lengths[step] = length
    return found


def _all_steps(block: Block, needed: Needed) -> Iterator[Value]:
    for step in needed.steps(block):
        yield step
        for inner in blocks_of(step):
            yield from _all_steps(inner, needed)
