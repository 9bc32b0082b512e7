"""AMPL's `.nl` format, as David Gay's "Writing .nl Files" describes it."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxvi._files.graph import Graph, Sum, added, value_of
from jaxvi._files.model import Model
from jaxvi._files.opcodes import expression
from jaxvi._files.statement import Statement
from jaxvi._files.streams import HEADER_LINES, Binary, names, opened

LARGEST = 2**30  # bytes
_LEAST_ENTRIES = 0, 3, 2, 2, 2, 2, 2, 2, 2, 3  # in each line of the header
_FREE = -np.inf, np.inf
_SHORT = 8  # terms of a defined variable, up to which its users get a copy and stay linear


class Reader:
    def __init__(self, path: Path) -> None:
        if (size := path.stat().st_size) > LARGEST:
            raise ValueError(f"{path} is larger than the limit of {LARGEST:,} bytes.")
        self.path, self.stream = path, opened(path)
        self._header(size)
        self.graph, self.seen = Graph(self.n), set[Any]()
        self.parts: dict[tuple[str, int], Sum] = {}
        self.defined: dict[int, Sum] = {}
        self.start, self.bounds = np.zeros(self.n), np.zeros((self.n, 2))
        self.limits, self.maximises = np.zeros((self.m, 2)), False
        self.pairs: dict[int, tuple[int, int]] = {}
        self.entries = {"J": 0, "G": 0}

    def _header(self, size: int) -> None:
        stream, lines = self.stream, list[list[int]]()
        if stream.letter() not in "gb":
            raise stream.error("this is no .nl file, which begins with g or b")
        self.options, stream.words = stream.words[::-1], []
        for line in range(1, HEADER_LINES):
            stream.record()
            lines.append(counts := [stream.integer() for _ in range(len(stream.words))])
            if len(counts) < _LEAST_ENTRIES[line] or min(counts) < 0:
                raise stream.error("this line of the header is damaged")
            refusals = {
                "it has no variables": line == 1 and not counts[0],
                "it counts more than the file can hold": line == 1 and max(counts[:3]) > size,
                "logical constraints are not supported": line == 1 and any(counts[5:]),
                "imported functions are not supported": line == 5 and counts[1],
                "integer and binary variables are not supported": line == 6 and any(counts),
            }
            if cause := next((cause for cause, holds in refusals.items() if holds), None):
                raise stream.error(cause)
        (self.n, self.m, self.objectives), self.stated = lines[0][:3], dict(zip("JG", lines[6]))
        if isinstance(stream, Binary):
            stream.order = ">" if lines[4][2:3] == [2] else "<"

    def _index(self, count: int, what: str) -> int:
        if not 0 <= (index := self.stream.integer()) < count:
            raise self.stream.error(f"there is no {what} {index}")
        return index

    def _once(self, segment: Any) -> None:
        if segment in self.seen:
            raise self.stream.error("this segment has come before")
        self.seen.add(segment)

    def _entries(
        self, length: int, count: int, what: str, is_whole: bool = False
    ) -> dict[int, float]:
        found = {}
        for _ in range(length):
            self.stream.record()
            if (index := self._index(count, what)) in found:
                raise self.stream.error(f"{what} {index} comes twice")
            found[index] = self.stream.integer() if is_whole else self.stream.real()
        return found

    def _linear(self, length: int) -> Sum:
        return {i + 1: w for i, w in self._entries(length, self.n, "variable").items() if w}

    def _ranges(self, table: np.ndarray) -> None:
        stream = self.stream
        for index in range(len(table)):
            if (kind := stream.letter()) not in "012345"[: 5 + (table is self.limits)]:
                raise stream.error(f"expected a kind of bound, got {kind!r}")
            low = stream.real() if kind in "024" else -np.inf
            table[index] = low, stream.real() if kind in "01" else low if kind == "4" else np.inf
            if kind == "5":
                sides, variable = (
                    self._index(4, "kind of pair"),
                    self._index(self.n + 1, "variable"),
                )
                if not variable:
                    raise stream.error("the variables of pairs count from 1")
                self.pairs[index] = variable - 1, sides

    def _segment(self, letter: str) -> None:
        stream = self.stream
        if letter in "CJOG":
            index = self._index(
                *((self.m, "row") if letter in "CJ" else (self.objectives, "objective"))
            )
            self._once((letter, index))
            if letter == "O":
                self.maximises |= bool(self._index(2, "sense")) and not index
            if letter in "CO":
                self.parts[letter, index] = expression(stream, self.graph, self.defined)
            else:
                self.entries[letter] += (length := stream.integer())
                self.parts[letter, index] = self._linear(length)
        elif letter == "V":
            index, length, _ = (stream.integer() for _ in range(3))
            if index < self.n or index in self.defined:
                raise stream.error(f"v{index} is defined already")
            value = added([self._linear(length), expression(stream, self.graph, self.defined)])
            self.defined[index] = value if len(value) <= _SHORT else {self.graph.node(value): 1.0}
        elif letter in "rb":
            self._once(letter)
            self._ranges(self.limits if letter == "r" else self.bounds)
        elif letter == "x":
            given = self._entries(stream.integer(), self.n, "variable")
            self.start[list(given)] = list(given.values())
        elif letter == "d":
            self._entries(stream.integer(), self.m, "row")
        elif letter == "k":
            for _ in range(stream.integer()):
                stream.record()
                stream.integer()
        elif letter == "S":
            kind, length, name = stream.integer(), stream.integer(), stream.word()
            if name in ("sos", "sosno"):
                raise stream.error("special ordered sets are not supported")
            self._entries(length, max(self.n, self.m, self.objectives), "entry", not kind & 4)
        else:
            raise stream.error(f"no segment that we support begins with {letter!r}")

    def statement(self) -> Statement:
        try:
            while letter := self.stream.letter(may_end=True):
                self._segment(letter)
        except RecursionError as error:
            raise self.stream.error(str(error)) from None
        needed: list[Any] = [("C", i) for i in range(self.m)] + ["b"] + ["r"] * bool(self.m)
        needed += [("O", i) for i in range(self.objectives)]
        if lost := next((segment for segment in needed if segment not in self.seen), None):
            raise self.stream.error(
                f"the segment {''.join(map(str, lost))} is missing: is it cut off?"
            )
        if self.entries != self.stated:
            counts = (sum(each.values()) for each in (self.entries, self.stated))
            raise self.stream.error(
                "it has {} linear terms, not {}: is it cut off?".format(*counts)
            )
        whole = lambda letters, i: added([self.parts.get((letter, i), {}) for letter in letters])
        objective, bodies = whole("OG", 0), [whole("CJ", row) for row in range(self.m)]
        side = lambda variable, sides: np.where(
            [sides & 1, sides & 2], self.bounds[variable], _FREE
        )
        pairs: Any = {row: (pair[0], *side(*pair)) for row, pair in self.pairs.items()}
        columns = names(self.path.with_suffix(".col"), self.n, "x")
        rows = names(self.path.with_suffix(".row"), self.m, "row")
        variables = columns, self.bounds, self.start
        goal = None if value_of(objective) is not None else objective, self.maximises
        return Statement(self.graph, *variables, rows, bodies, self.limits, pairs, *goal)


def read_nl(path: Any) -> Model:
    """An AMPL `.nl` file, text or binary, as AMPL, Pyomo and JuMP write them.

    It may state a complementarity problem, a system of equations, an optimisation problem, whose
    solution is then a KKT point, or an `MPEC`. Names come from `.col` and `.row` files beside it. A
    file that is damaged, or holds integers or imported functions, raises a `ValueError` with its
    line.

    >>> import pathlib, tempfile
    >>> header = "g3 1 1 0|1 1 0 0 0|1 0 0 1|0 0|1 0 0|0 0|0 0 0 0 0|1 0|0 0|0 0 0 0 0|"
    >>> body = "C0|o0|o5|v0|n3|n-8|x1|0 1|r|5 1 1|b|2 0|J0 1|0 0|"  # 0 <= x, x^3 - 8 >= 0
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cube.nl")
    ...     _ = path.write_text((header + body).replace("|", chr(10)))
    ...     model = jaxvi.read_nl(path)
    >>> print(model.names, model.values(jaxvi.solve(model.problem, model.start)).round(6))
    ['x[1]'] [2.]
    """
    return Model(Reader(Path(path)).statement())
