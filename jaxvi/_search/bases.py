"""All solutions of a small affine problem, by trying each entry on each of its sides."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

MOST_PIECES = 2**18
_MOST_PROGRAMS = 2000  # singular pieces that need a linear program
_CHUNK = 4096
_ZERO = 1e-10


class Boxed(NamedTuple):
    """w within the bounds, with matrix @ w + offset of the sign that they ask for."""

    matrix: np.ndarray
    offset: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def balanced(self) -> tuple["Boxed", np.ndarray]:
        """With entries of about 1, and the units of w for that."""
        table = np.c_[self.matrix, self.offset]
        logs, links = np.log(np.abs(np.where(table == 0, 1, table))), 1.0 * (table != 0)
        columns = np.zeros(table.shape[1])
        for _ in range(20):
            rows = -(logs.sum(1) + links @ columns) / np.maximum(links.sum(1), 1)
            columns = -(logs.sum(0) + rows @ links) / np.maximum(links.sum(0), 1)
        table, units = table * np.exp(rows[:, None] + columns), np.exp(columns[:-1] - columns[-1])
        return Boxed(table[:, :-1], table[:, -1], self.lower / units, self.upper / units), units

    def system(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_free, bound = sides == 0, np.where(sides < 0, self.lower, self.upper)
        matrices = np.where(is_free[..., None], self.matrix, np.eye(len(self.offset)))
        return matrices, np.where(is_free, -self.offset, bound)

    def holds(self, sides: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Whether w is a solution on that piece."""
        value, noise = (
            w @ self.matrix.T + self.offset,
            _ZERO * (1 + np.abs(w).max(-1, keepdims=True)),
        )
        is_inside = (w >= self.lower - noise) & (w <= self.upper + noise)
        is_held = np.abs(w - np.where(sides < 0, self.lower, self.upper)) <= noise
        pushes = (sides * value <= noise) | (self.lower == self.upper)
        return (is_inside & np.where(sides == 0, np.abs(value) <= noise, is_held & pushes)).all(-1)

    def ends(self, sides: np.ndarray, count: int) -> tuple[list[np.ndarray], bool]:
        """Points of a singular piece, and whether its first `count` entries can move."""
        signs, way = np.where(self.lower < self.upper, sides, 0), np.zeros(len(sides))
        way[:count] = np.random.default_rng(0).uniform(1, 2, count)
        rows = signs[:, None] * self.matrix, -signs * self.offset, *self.system(sides)
        run = lambda way: linprog(way, *rows, np.c_[self.lower, self.upper])
        if (some := run(0 * way)).status:
            return [], False
        ends = [found.x for found in map(run, (way, -way)) if not found.status]
        moves = len(ends) < 2 or abs(way @ (ends[0] - ends[1])) > 100 * _ZERO
        return ends or [some.x], moves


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
    (problem, units), points, singular = given.balanced(), [], []
    for first in range(0, math.prod(shape), _CHUNK):
        numbers, picks = np.arange(first, min(first + _CHUNK, math.prod(shape))), []
        for own in choices:
            numbers, pick = np.divmod(numbers, len(own))
            picks.append(np.array(own)[pick])
        matrices, rhs = problem.system(sides := np.stack(picks, 1))
        # A probe's solution is huge where the matrix is singular, and the shift keeps it finite.
        probe = np.broadcast_to(np.random.default_rng(0).normal(size=len(shape)), rhs.shape)
        shift = 1e-15 * np.diag(np.random.default_rng(1).uniform(1, 2, len(shape)))
        scale = np.abs(matrices).max((1, 2), keepdims=True) + 1
        w, probed = np.moveaxis(
            np.linalg.solve(matrices + scale * shift, np.stack([rhs, probe], 2)), 2, 0
        )
        is_singular = np.abs(probed).max(1) * scale.ravel() > 1 / _ZERO
        points.append(w[~is_singular & problem.holds(sides, w)])
        nearest = np.linalg.pinv(matrices[is_singular], _ZERO) @ rhs[is_singular, :, None]
        misfit = (matrices[is_singular] @ nearest)[..., 0] - rhs[is_singular]
        singular += list(sides[is_singular][np.abs(misfit).max(1, initial=0) <= 1e3 * _ZERO])
        if len(singular) > _MOST_PROGRAMS:
            return None
        if bar is not None:
            bar.update(len(sides))
    ends = [problem.ends(sides, count) for sides in singular]
    w = np.vstack([*points, *(point for own, _ in ends for point in own)])
    marks = np.zeros(len(w), bool)
    for sides, (_, moves) in zip(singular, ends):
        marks |= moves and problem.holds(sides, w)
    for bound in (0 * units, problem.lower, problem.upper):
        w = np.where(
            np.abs(w - bound) <= 1e-3 * _ZERO * (1 + np.abs(w).max(1, keepdims=True)), bound, w
        )
    return np.clip(w * units, given.lower, given.upper), marks
