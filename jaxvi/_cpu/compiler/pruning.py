"""What a program's results depend on, down to the single values that a loop carries."""

import collections
import functools
from collections.abc import Iterator

from jaxvi._cpu.compiler.graph import Block, Value, blocks_of


def sources(value: Value) -> Iterator[Value]:
    """The value itself, or what is read behind it if it is a view."""
    if not value.is_free:
        yield value
    elif value.reads_memory:
        for arg in value.args:
            yield from sources(arg)


class Needed:
    def __init__(self, top: Block) -> None:
        self.values: set[Value] = set()
        self.taken: dict[Value, list[Value]] = collections.defaultdict(list)  # results, by whole
        self._places: dict[Value, set[int]] = collections.defaultdict(set)
        self._loops: dict[Block, Value] = {}
        self.reads = functools.cache(self._reads)
        pending = list(top.results)
        while pending:
            if (value := pending.pop()) not in self.values:
                self.values.add(value)
                pending += self._causes(value)

    def _causes(self, value: Value) -> list[Value]:
        if value.op == "while":
            self._loops |= dict.fromkeys(value.detail, value)
            return value.detail[0].results
        whole = self._loops.get(value.block) if value.op == "parameter" else None
        if value.op == "result":
            self.taken[whole := value.args[0]].append(value)
        if whole is None:
            return list(value.args)
        self._places[whole].add(place := value.detail)
        if whole.op == "while":
            return [whole.args[place], whole.detail[1].results[place], whole]
        return [*(branch.results[place] for branch in blocks_of(whole)), whole]

    def steps(self, block: Block) -> list[Value]:
        """What must be computed, in order."""
        return [value for value in block.values if not value.is_free and value in self.values]

    def places(self, whole: Value) -> list[int]:
        """Of the results of a loop or a branch."""
        return sorted(self._places[whole])

    def args(self, value: Value) -> list[Value]:
        return [value.args[i] for i in self.places(value)] if value.op == "while" else [*value.args]

    def results(self, whole: Value, block: Block) -> list[Value]:
        if whole.op == "while" and block is whole.detail[0]:
            return block.results
        return [block.results[place] for place in self.places(whole)]

    def _reads(self, value: Value) -> list[Value]:
        """The values that a step takes from outside itself."""
        found = [source for arg in self.args(value) for source in sources(arg)]
        for block in blocks_of(value):
            inner = [source for step in self.steps(block) for source in self.reads(step)]
            inner += [s for result in self.results(value, block) for s in sources(result)]
            found += [source for source in inner if source.block is not block]
        return list(dict.fromkeys(found))
