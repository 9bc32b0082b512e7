"""Statements on variables that each hold one value, and the few arrays that those then share."""

import collections
import dataclasses
import functools
import re
from collections.abc import Iterator

LOOP = "for (;;)"
SHORT = 32  # entries of an array, or passes of a statement, that may live in registers
_IN_VAIN = re.compile(r"(?:^|\) )(t\d+(?:\[[^]]*\])?) = \1;$")  # a copy onto itself
VARIABLE = re.compile(r"\bv\d+\b")


@dataclasses.dataclass(eq=False)
class Statement:
    text: str
    block: "Block | None" = None  # that it governs, as a loop or a branch
    copies: tuple[str, str] | None = None  # the target and the source, if that is all it does
    in_place: frozenset[str] = frozenset()  # arrays read only at the entry that is being written

    @functools.cached_property
    def variables(self) -> set[str]:
        inner = self.block.statements if self.block else ()
        return set(VARIABLE.findall(self.text)).union(*(each.variables for each in inner))


@dataclasses.dataclass
class Block:
    statements: list[Statement] = dataclasses.field(default_factory=list)
    own: dict[str, tuple[str, int]] = dataclasses.field(default_factory=dict)  # type and length


def _loops(block: Block | None) -> list[Statement]:
    """The outermost ones."""
    statements = block.statements if block else ()
    return [loop for s in statements for loop in ([s] if s.text == LOOP else _loops(s.block))]


class Storage:
    """Gives each variable an array, and keeps a GPU's registers for the loops where the time goes.

    Such a busy loop is the first one within an outermost loop, as the steps come before a check,
    or else that loop itself. What none of them names is idle: it waits in memory, and the
    statements on it are not unrolled.
    """

    def __init__(self, main: Block) -> None:
        self.merged: dict[str, str] = {}
        self.lives: dict[
            str, range
        ] = {}  # the places, in its own block, from its first to its last
        self._merge(main)
        loops = [[*_loops(outer.block), outer][0] for outer in _loops(main)]
        self.busy = {self._root(variable) for loop in loops for variable in loop.variables}
        self.homes: dict[str, str] = {}
        self.arrays: dict[str, tuple[str, int]] = {}
        self.pools: dict[str, list[str]] = {}  # to which an array goes back
        self.vacant = collections.defaultdict[tuple[str, int, bool], list[str]](list)

    def _root(self, variable: str) -> str:
        while variable in self.merged:
            variable = self.merged[variable]
        return variable

    def _merge(self, block: Block) -> None:
        """A variable that ends in a copy lives in the copy's target, if that is free till then."""
        places = collections.defaultdict[str, list[int]](list)
        for place, statement in enumerate(block.statements):
            for variable in statement.variables:
                places[variable].append(place)
        for place, statement in enumerate(block.statements):
            if statement.block:
                self._merge(statement.block)
            target, source = map(self._root, statement.copies or ("", ""))
            if source == target or source not in block.own or places[source][-1] != place:
                continue
            first = block.statements[born := places[source][0]]
            is_read = target in map(self._root, first.variables - first.in_place)
            if not is_read and not any(born < other < place for other in places[target]):
                self.merged[source] = target
                places[target] = sorted({*places[target], *places.pop(source)})
        self.lives |= {v: range(places[v][0], places[v][-1] + 1) for v in block.own if places[v]}

    def _move_in(self, variable: str, kind: str, size: int, waits: bool) -> None:
        """A long array is in memory anyway, so it takes the nearest in length, and may grow it."""
        is_idle = variable not in self.busy
        pool = (
            (kind, 0, False)
            if size > SHORT
            else ("JV_IDLE " * (is_idle and waits) + kind, size, is_idle)
        )
        vacant, gap = self.vacant[pool], lambda home: abs(self.arrays[home][1] - size)
        home = min(reversed(vacant), key=gap, default=f"t{len(self.arrays)}")
        self.arrays[home] = pool[0], max(size, self.arrays.get(home, pool)[1])
        self.homes[variable], self.pools[home] = home, vacant
        vacant[:] = [other for other in vacant if other != home]

    def lines(self, block: Block, indent: str = "  ") -> Iterator[str]:
        begin, end = collections.defaultdict(list), collections.defaultdict(list)
        for variable in filter(self.lives.__contains__, block.own):
            begin[self.lives[variable][0]].append(variable)
            end[self.lives[variable][-1]].append(variable)
        for place, statement in enumerate(block.statements):
            for variable in begin[place]:
                waits = any(block.statements[i].text == LOOP for i in self.lives[variable])
                self._move_in(variable, *block.own[variable], waits)
            text = VARIABLE.sub(lambda found: self.homes[self._root(found[0])], statement.text)
            if self.busy.isdisjoint(map(self._root, statement.variables)):
                text = re.sub(r"(?<!JV_ROLLED )for \(i", "JV_ROLLED for (i", text)
            if statement.block:
                yield f"{indent}{text} {{"
                yield from self.lines(statement.block, indent + "  ")
                yield indent + "}"
            elif not _IN_VAIN.search(text):
                yield indent + text
            for home in map(self.homes.__getitem__, end[place]):
                self.pools[home].append(home)
