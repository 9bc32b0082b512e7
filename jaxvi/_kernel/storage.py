"""Statements on arrays that each hold one value, and the few arrays that those then share."""

import collections
import dataclasses
import re
from collections.abc import Iterator

VARIABLE = re.compile(r"\bv\d+\b")


@dataclasses.dataclass
class Statement:
    text: str
    block: "Block | None" = None  # that it governs, as a loop or a branch
    copies: tuple[str, str] | None = None  # the target and the source, if that is all it does
    in_place: frozenset[str] = frozenset()  # arrays read only at the entry that is being written

    def variables(self) -> set[str]:
        inner = self.block.statements if self.block else ()
        return set(VARIABLE.findall(self.text)).union(*(each.variables() for each in inner))


@dataclasses.dataclass
class Block:
    statements: list[Statement] = dataclasses.field(default_factory=list)
    own: dict[str, tuple[str, int]] = dataclasses.field(default_factory=dict)  # type and length


class Storage:
    """Gives each variable an array. A variable that ends in a copy lives in the copy's target."""

    def __init__(self) -> None:
        self.merged: dict[str, str] = {}
        self.homes: dict[str, str] = {}
        self.arrays: dict[str, tuple[str, int]] = {}
        self.vacant: dict[tuple[str, int], list[str]] = collections.defaultdict(list)

    def _root(self, variable: str) -> str:
        while variable in self.merged:
            variable = self.merged[variable]
        return variable

    def _lives(self, block: Block) -> dict[str, list[int]]:
        """The places of the statements that name each variable, once the copies are merged."""
        places: dict[str, list[int]] = collections.defaultdict(list)
        for place, statement in enumerate(block.statements):
            for variable in sorted(set(map(self._root, statement.variables()))):
                places[variable].append(place)
        for place, statement in enumerate(block.statements):
            target, source = map(self._root, statement.copies or ("", ""))
            if source == target or source not in block.own or places[source][-1] != place:
                continue
            first = block.statements[born := places[source][0]]
            is_read = target in map(self._root, first.variables() - first.in_place)
            if not is_read and not any(born < other < place for other in places[target]):
                self.merged[source] = target
                places[target] = sorted({*places[target], *places.pop(source)})
        return places

    def lines(self, block: Block, indent: str = "  ") -> Iterator[str]:
        begin, end = collections.defaultdict(list), collections.defaultdict(list)
        for variable, places in self._lives(block).items():
            if variable in block.own:
                begin[places[0]].append(variable)
                end[places[-1]].append(variable)
        for place, statement in enumerate(block.statements):
            for variable in begin[place]:
                vacant = self.vacant[block.own[variable]]
                self.homes[variable] = vacant.pop() if vacant else f"t{len(self.arrays)}"
                self.arrays[self.homes[variable]] = block.own[variable]
            text = VARIABLE.sub(lambda found: self.homes[self._root(found[0])], statement.text)
            if statement.block:
                yield f"{indent}{text} {{"
                yield from self.lines(statement.block, indent + "  ")
                yield indent + "}"
            elif not statement.copies or len(set(map(self._root, statement.copies))) > 1:
                yield indent + text
            for variable in end[place]:
                self.vacant[block.own[variable]].append(self.homes[variable])
