"""A second reader of text `.nl` files, with nothing of jaxvi in it, by which answers are judged."""

import operator
from pathlib import Path
from typing import Any

import numpy as np

_UNARY = {15: lambda x: x * np.sign(x.real), 16: operator.neg, 39: np.sqrt, 43: np.log, 44: np.exp}
_BINARY = {0: operator.add, 1: operator.sub, 2: operator.mul, 3: operator.truediv, 5: operator.pow}


class PlainModel:
    """`pairs` holds a row and its variable for each. `limits` and `bounds` have two columns."""

    def __init__(self, path: Path) -> None:
        lines = [line.split("#")[0].split() for line in Path(path).read_text().splitlines()]
        n, m = map(int, lines[1][:2])
        self.lines, self.start, self.sign = iter(lines[10:]), np.zeros(n), 1
        self.trees: dict[Any, Any] = {}
        self.linear, self.pairs = np.zeros((m + 1, n)), []
        for first, *rest in self.lines:
            kind, index = first[0], int(first[1:] or 0)
            if kind in "CO":
                self.trees[m if kind == "O" else index] = self._tree()
                self.sign = -1 if kind == "O" and rest == ["1"] else self.sign
            elif kind == "V":
                terms = [(2, ("v", i), ("n", w)) for i, w in self._table(int(rest[0]))]
                self.trees["v", index] = (54, *terms, self._tree())
            elif kind in "JGx":
                row = self.start if kind == "x" else self.linear[m if kind == "G" else index]
                for i, weight in self._table(index if kind == "x" else int(rest[0])):
                    row[i] = weight
            elif kind in "rb":
                table = np.array([self._range(i) for i in range(m if kind == "r" else n)])
                setattr(self, "limits" if kind == "r" else "bounds", table.reshape(-1, 2))
            else:
                for _ in range(index):
                    next(self.lines)

    def _table(self, count: int) -> list[tuple[int, float]]:
        return [(int(i), float(w)) for i, w in (next(self.lines) for _ in range(count))]

    def _range(self, row: int) -> tuple[float, float]:
        kind, a, b, *_ = *map(float, next(self.lines)), 0.0, 0.0
        self.pairs += [(row, int(b) - 1)] * (kind == 5)
        return {0: (a, b), 1: (-np.inf, a), 2: (a, np.inf), 4: (a, a)}.get(kind, (-np.inf, np.inf))

    def _tree(self) -> Any:
        (word,) = next(self.lines)
        if word[0] != "o":
            return ("v", int(word[1:])) if word[0] == "v" else ("n", float(word[1:]))
        code = int(word[1:])
        count = int(next(self.lines)[0]) if code == 54 else 1 + (code in _BINARY)
        return (code, *(self._tree() for _ in range(count)))

    def evaluate(self, x: Any) -> np.ndarray:
        """The rows, and last the cost. Further axes of x are further points."""
        known: dict[Any, Any] = {}

        def value(tree: Any) -> Any:
            kind, *parts = tree
            if kind == "n":
                return parts[0]
            if kind == "v" and parts[0] >= len(x) and tree not in known:
                known[tree] = value(self.trees[tree])
            if kind == "v":
                return x[parts[0]] if parts[0] < len(x) else known[tree]
            parts = list(map(value, parts))
            return sum(parts) if kind == 54 else (_UNARY | _BINARY)[kind](*parts)

        values = self.linear @ x
        for row in range(len(values)):
            values[row] += value(self.trees.get(row, ("n", 0.0)))
        values[-1] *= self.sign
        return values

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.evaluate(x[:, None] + 1e-30j * np.eye(len(x))).imag * 1e30

    def violation(self, x: np.ndarray) -> float:
        """Of the bounds, the rows and the pairs."""
        rows, (paired, variables) = (
            self.evaluate(x)[:-1],
            np.array(self.pairs, int).reshape(-1, 2).T,
        )
        landed = np.clip(x[variables] - rows[paired], *self.bounds[variables].T)
        parts = x - np.clip(x, *self.bounds.T), rows - np.clip(rows, *self.limits.T)
        return np.abs(np.concatenate([*parts, x[variables] - landed])).max()
