"""Linear equations and inequalities with no rounding, on arrays of Python's own numbers."""

from fractions import Fraction

import numpy as np

rational = np.frompyfunc(Fraction, 1, 1)


def in_integers(table: np.ndarray) -> np.ndarray:
    """Floats, or fractions made of floats, times the least power of 2 that makes them whole."""
    numbers = rational(table)
    unit = max((each.denominator for each in numbers.flat), default=1)
    return np.frompyfunc(int, 1, 1)(numbers * unit)


def solved(table: np.ndarray) -> tuple[np.ndarray, int] | None:
    """All x with table @ (x, 1) = 0, as x = basis @ (t, 1) / d for any t; or None if there is none.

    The elimination is Bareiss's (1968), whose divisions leave no remainder.
    """
    size, last, rows = table.shape[1] - 1, 1, dict[int, int]()
    unused = list(range(len(table)))
    for j in range(size):
        if (i := next((i for i in unused if table[i, j]), None)) is not None:
            row, rows[j] = table[i], i
            table = (table * row[j] - table[:, j, None] * row) // last
            table[i], last = row, row[j]
            unused.remove(i)
    if table[unused, -1].any():
        return None
    loose = [j for j in range(size) if j not in rows]
    basis = np.zeros((size, len(loose) + 1), object)
    basis[list(rows)] = -table[list(rows.values())][:, [*loose, size]]
    basis[loose, range(len(loose))] = last
    return (basis, last) if last > 0 else (-basis, -last)


def ends(slacks: np.ndarray, points: np.ndarray, way: np.ndarray) -> tuple[list[np.ndarray], bool]:
    """Of the set of points @ (t, 1) with slacks @ (t, 1) >= 0: its extremes along a direction.

    One point if it has no extreme, and none if it is empty. With them comes whether the set extends
    along that direction. It is the simplex method, with Bland's rule (1977) against cycles.
    """
    table, count, owners = rational(np.vstack([slacks, points])), len(slacks), dict[int, int]()
    extends = False

    def pivot(i: int, j: int) -> None:
        column = table[:, j] / table[i, j]
        table[:] -= column[:, None] * table[i]
        table[:, j], owners[j] = column, i

    def entering(gains: np.ndarray) -> int | None:
        return min((j for j in owners if gains[j] > 0), key=owners.__getitem__, default=None)

    for j in range(table.shape[1] - 1):
        if len(limiting := np.flatnonzero(table[:count, j])):
            pivot(limiting[0], j)
        else:
            extends |= bool(way @ table[count:, j])
    while len(violated := np.flatnonzero(table[:count, -1] < 0)):
        if (column := entering(table[violated[0]])) is None:
            return [], False
        pivot(violated[0], column)
    found = []
    for sign in (1, -1):
        while (column := entering(sign * way @ table[count:])) is not None:
            if not len(falling := np.flatnonzero(table[:count, column] < 0)):
                extends = True
                break
            pivot(falling[np.argmin(table[falling, -1] / -table[falling, column])], column)
        found.append(table[count:, -1].copy())
    return found, extends or bool(way @ (found[0] - found[1]))
