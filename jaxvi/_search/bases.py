"""All solutions of a small affine problem, by trying each entry on each of its sides.

A piece is judged in floats only where a bound on their error settles it, and otherwise exactly.
So the list is that of the numbers as they are given, whatever their sizes.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxvi._search import exact

MOST_PIECES = 2**18
_MOST_PROGRAMS = 2000  # singular pieces that need a linear program
_CHUNK = 4096
_CLEAR = 1e10  # times its error: an entry that is so large is accurate enough to keep


class Boxed(NamedTuple):
    """w within the bounds, with matrix @ w + offset of the sign that they ask for."""

    matrix: np.ndarray
    offset: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def balanced(self) -> tuple["Boxed", np.ndarray]:
        """With entries of about 1, and the units of w for that. Powers of 2 change no digit."""
        table = np.c_[self.matrix, self.offset]
        logs, links = np.log2(np.abs(np.where(table == 0, 1, table))), 1.0 * (table != 0)
        columns = np.zeros(table.shape[1])
        for _ in range(20):
            rows = -(logs.sum(1) + links @ columns) / np.maximum(links.sum(1), 1)
            columns = -(logs.sum(0) + rows @ links) / np.maximum(links.sum(0), 1)
        rows, columns = (2.0 ** each.clip(-200, 200).round() for each in (rows, columns))
        table, units = table * rows[:, None] * columns, columns[:-1] / columns[-1]
        return Boxed(table[:, :-1], table[:, -1], self.lower / units, self.upper / units), units

    @np.errstate(all="ignore")
    def judged(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each piece's point, whether that surely solves it, and whether surely nothing does.

        With X near A^-1 and |I - XA| small, the error is about |X| |b - Aw| (Rump, 2010).
        """
        identity, is_free = np.eye(len(self.offset)), sides == 0
        rounding = 2 * (len(identity) + 2) * np.finfo(float).eps
        times = lambda matrices, v: (matrices @ v[..., None])[..., 0]
        A = np.where(is_free[..., None], self.matrix, identity)
        b = np.where(is_free, -self.offset, np.where(sides < 0, self.lower, self.upper))
        X = np.linalg.inv(np.where(np.linalg.slogdet(A)[0][:, None, None] == 0, identity, A))
        w = np.where(is_free, times(X, b), b)
        w = np.where(is_free, w + times(X, b - times(A, w)), b)
        misfit = np.abs(b - times(A, w)) + rounding * (times(np.abs(A), np.abs(w)) + np.abs(b))
        spill = (np.abs(identity - X @ A) + rounding * np.abs(X) @ np.abs(A)).sum(2)
        error = times(np.abs(X), misfit)
        error = is_free * (error + 2 * spill * error.max(1, keepdims=True))
        terms = np.abs(w) @ np.abs(self.matrix.T) + np.abs(self.offset)
        doubt = np.where(is_free, error, error @ np.abs(self.matrix.T) + rounding * terms)
        force = np.where(
            self.lower < self.upper, -sides * (w @ self.matrix.T + self.offset), np.inf
        )
        margin = np.where(is_free, np.minimum(w - self.lower, self.upper - w), force)
        is_regular, is_accurate = spill.max(1) < 0.5, (np.abs(w) >= _CLEAR * error).all(1)
        holds = is_regular & is_accurate & (margin > 2 * doubt).all(1)
        return w, holds, is_regular & (margin < -2 * doubt).any(1)


class _Exact:
    """The same problem in whole numbers, for w times a `unit`."""

    def __init__(self, given: Boxed, count: int) -> None:
        bounds = np.stack([given.lower, given.upper])
        self.is_bounded, self.is_open = np.isfinite(bounds), given.lower < given.upper
        *limits, self.unit = exact.in_integers(np.append(np.where(self.is_bounded, bounds, 0), 1))
        self.bounds = np.array(limits, object).reshape(bounds.shape)
        rows = np.c_[exact.rational(given.matrix), exact.rational(given.offset) * self.unit]
        self.rows = np.array(list(map(exact.in_integers, rows)))
        # A direction in general position, among the entries whose moves make a continuum.
        self.way = np.random.default_rng(0).integers(2**30, 2**31, len(rows)).astype(object)
        self.way[count:] = 0
        self.programs = 0

    def points(self, sides: np.ndarray) -> tuple[list[np.ndarray], bool]:
        """Of one piece, and whether they lie on a continuum."""
        is_free = sides == 0
        corner = np.append(np.where(is_free, 0, np.where(sides < 0, *self.bounds)), 1)
        equations = self.rows[is_free]
        own = np.column_stack([equations[:, :-1][:, is_free], equations @ corner])
        if (found := exact.solved(own)) is None:
            return [], False
        w = np.zeros((len(corner), found[0].shape[1]), object)  # and the number 1, times a divisor
        w[:, -1], w[np.flatnonzero(is_free)] = corner * found[1], found[0]
        forces = -sides.astype(object)[:, None] * (self.rows @ w)
        below, above = (w[:-1] - bound[:, None] * w[-1] for bound in self.bounds)
        slacks = [below[self.is_bounded[0]], -above[self.is_bounded[1]], forces[self.is_open]]
        self.programs += w.shape[1] > 1
        return exact.ends(np.vstack(slacks), w[:-1] * Fraction(1, found[1]), self.way)

    def possible_sides(self, w: np.ndarray) -> np.ndarray:
        """Whether each entry of a solution may count as on the side 0, 1 or -1, in that order."""
        is_on = self.is_bounded & (w == self.bounds)
        return np.stack([self.is_open & (self.rows @ np.append(w, 1) == 0), is_on[1], is_on[0]])


def _choices(lower: float, upper: float) -> list[int]:
    return [-1] if lower == upper else [0] + [-1] * (lower > -math.inf) + [1] * (upper < math.inf)


def of_boxed(given: Boxed, count: int, bar: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The solutions, with repeats, and which lie on a continuum in their first `count` entries.

    None where the pieces are too many.
    """
    choices = list(map(_choices, given.lower.tolist(), given.upper.tolist()))
    shape = tuple(map(len, choices))
    if math.prod(shape) > MOST_PIECES or not np.isfinite(np.c_[given.matrix, given.offset]).all():
        return None
    (problem, units), whole = given.balanced(), _Exact(given, count)
    isolated, continua = [], [np.zeros((0, len(shape)), int)]
    points: dict[tuple[Fraction, ...], np.ndarray] = {}
    for first in range(0, math.prod(shape), _CHUNK):
        numbers, picks = np.arange(first, min(first + _CHUNK, math.prod(shape))), []
        for own in choices:
            numbers, pick = np.divmod(numbers, len(own))
            picks.append(np.array(own)[pick])
        w, holds, fails = problem.judged(sides := np.stack(picks, 1))
        isolated.append(w[holds] * units)
        for piece in sides[~(holds | fails)]:
            found, extends = whole.points(piece)
            points |= {tuple(point): point for point in found}
            continua += [piece] * extends
            if whole.programs > _MOST_PROGRAMS:
                return None
        if bar is not None:
            bar.update(len(sides))
    pieces = np.vstack(continua)
    on_pieces = lambda w: whole.possible_sides(w)[pieces, range(len(w))]
    marks = [False] * sum(map(len, isolated))
    marks += [bool(on_pieces(w).all(1).any()) for w in points.values()]
    rounded = [(w / whole.unit).astype(float) for w in points.values()]
    return np.vstack([*isolated, *rounded]), np.array(marks, bool)
