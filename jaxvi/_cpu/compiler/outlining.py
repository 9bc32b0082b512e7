"""Gather the small steps of a program into kernels, each of which XLA emits as one function."""

import collections
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxvi._cpu.compiler.graph import Block, Value, blocks_of
from jaxvi._cpu.compiler.pruning import Needed, sources
from jaxvi._cpu.kernels import LARGEST, axis_to_split, is_safe
from jaxvi._jax.internals import LARGEST_REDUCED

# LLVM's time grows faster than a function's length, and it compiles several side by side.
_LONGEST = 4000  # operations
_SELDOM = 500  # the same in a long branch, where a few more calls do not show
_AMONG_LARGE = 60  # fewer do better fused with the large steps around them


class Kernel(NamedTuple):
    steps: list[Value]
    inputs: list[Value]
    outputs: list[Value]


def _whole(value: Value) -> Value:
    return value.args[0] if value.op == "result" else value


def _is_in_branch(block: Block) -> bool:
    return block.outer is not None and (not block.repeats or _is_in_branch(block.outer))


class Outliner:
    def __init__(self, needed: Needed) -> None:
        self.needed, self.length = needed, functools.cache(self._length)

    def _length(self, value: Value) -> float:
        """In operations; infinite for what no kernel can hold."""
        if value.op == "equation":
            return 1 if is_safe(value.detail.equation) else math.inf
        if value.op == "reduce" and value.args[0].size > LARGEST_REDUCED:
            return math.inf if axis_to_split(value.args[0].shape, value.detail[1]) is None else 1
        if (value.args[1] if value.op == "dynamic_update_slice" else value).size > LARGEST:
            return math.inf
        inner = (step for block in blocks_of(value) for step in self.needed.steps(block))
        length = 1 + sum(map(self.length, inner))
        # A long branch outside all loops is a fall-back, and is cut up whatever is around it.
        is_apart = value.op == "case" and value.block.outer is None and length > _SELDOM
        return max(length, _LONGEST + 1) if is_apart else length

    def _on_matrices(self, steps: list[Value]) -> set[Value]:
        """The steps that read matrices alone, if they are worth kernels of their own.

        XLA then takes them out of a user's loop in which only vectors change.
        """
        found: set[Value] = set()
        is_fixed = lambda v: len(v.shape) > 1 if v.op == "parameter" else _whole(v) in found
        for step in steps:
            if step.block.outer is None and all(map(is_fixed, self.needed.reads(step))):
                found.add(step)
        return found if any(step.op in ("while", "equation") for step in found) else set()

    def _stretches(self, steps: list[Value], longest: int) -> Iterator[list[Value]]:
        """The steps in as few turns of small and large ones as their order allows."""
        turn: dict[Value, int] = {}
        early = self._on_matrices(steps)
        for step in steps:
            first = max((turn.get(_whole(v), 0) for v in self.needed.reads(step)), default=0)
            first = first if step in early else max(first, 2 * len(early))
            turn[step] = first + (first + (self.length(step) > longest)) % 2
        stretch: list[Value] = []
        length = 0.0
        for step in sorted(steps, key=turn.__getitem__):
            if stretch and (turn[step] > turn[stretch[0]] or length + self.length(step) > longest):
                yield stretch
                stretch, length = [], 0
            stretch.append(step)
            length += self.length(step)
        yield stretch

    def parts(self, block: Block, results: list[Value]) -> Iterator[Kernel | Value]:
        steps = self.needed.steps(block)
        readers: dict[Value, set[Value | None]] = collections.defaultdict(set)
        for step in steps:
            for source in self.needed.reads(step):
                readers[source].add(step)
        for source in (source for result in results for source in sources(result)):
            readers[source].add(None)
        longest = _SELDOM if _is_in_branch(block) else _LONGEST
        is_mixed = math.inf in map(self.length, steps)
        for stretch in self._stretches(steps, longest):
            is_loop = any(step.op == "while" for step in stretch)
            shortest = _AMONG_LARGE if is_mixed and not is_loop else 2
            if not shortest <= sum(map(self.length, stretch)) <= longest:
                yield from stretch
                continue
            own = set(stretch)
            read = dict.fromkeys(source for step in stretch for source in self.needed.reads(step))
            made = (value for step in stretch for value in self.needed.taken.get(step, [step]))
            inputs = [value for value in read if _whole(value) not in own]
            yield Kernel(stretch, inputs, [value for value in made if readers[value] - own])
