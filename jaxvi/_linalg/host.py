"""Solves with a general sparse matrix, by libraries on the host.

Without pivoting an order can be chosen once for a pattern, and the factors stay sparse. A small
shift makes that safe for monotone problems, refinement takes the shift out again, and a matrix
on which that fails gets another shift if it is symmetric, and pivoting if not.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gcrotmk, splu

from jaxvi._linalg.keepers import Keeper
from jaxvi._linalg.needs import EXACT, ROUGH_STEP, Need
from jaxvi._linalg.patterns import Pattern

try:
    import qdldl
except ImportError:  # it has no wheel for this machine
    qdldl = None

_SHIFT = 1e-11  # beside a row's largest entry
_REFINEMENTS = 8
_DIRECTIONS = 10  # of a Krylov space that goes on where refinement has stalled
_LOPSIDED = 30  # from this ratio on, a balanced shift is worth a try
_HOPELESS = 1e6  # a misfit that no refinement mends
_WIDE_FRONT = 200  # below it, SuperLU's dense blocks cost more than they save
_NARROW_PANELS = {"relax": 3, "panel_size": 3}
_lock = threading.Lock()
_UNPIVOTED = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def _largest(vector: np.ndarray) -> float:
    return max(vector.max(), -vector.min())


class _Outcome:
    misfit = np.inf  # with the last factors


class _Solver:
    """For one pattern. It keeps the last factors, since several solves in a row share them."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.ldl: Any = None
        self.order: Any = None
        self.inverse: Any = None
        self.keeper: Keeper | None = None
        self.signs: Any = None
        self.last = _Outcome()
        self.values = self.diagonal = np.zeros(0)

    def _matrix(self, values: np.ndarray) -> Any:
        shape = self.pattern.matrix
        return sp.csr_array((values, shape.indices, shape.indptr), shape=shape.shape)

    def _signs(self, values: np.ndarray) -> np.ndarray | None:
        """Signs for the rows that make the matrix symmetric, as they do a KKT matrix."""
        pattern, n = self.pattern, self.pattern.shape[0]
        transposed, places = pattern.transposed
        if transposed != pattern:
            return None
        for part in (slice(None, None, 64), slice(None)):  # a sample refuses most at no cost
            own, mirrored = np.abs(values[part]), values[places[part]]
            if (np.abs(own - np.abs(mirrored)) > 1e-12 * own).any():
                return None
        if (old := self.signs) is not None:
            turned = old[pattern.rows] * values
            if not (turned * turned[places] < 0).any():
                return old
        # Each row has a copy for either sign, and entries join the copies that fit together.
        real = values != 0
        rows = pattern.rows[real]
        columns = pattern.columns[real] + n * (values * mirrored < 0)[real]
        links = np.append(rows, rows + n), np.append(columns, (columns + n) % (2 * n))
        graph = sp.coo_array((np.ones(len(links[0])), links), (2 * n, 2 * n))
        groups = connected_components(graph, False)[1]
        plus, minus = groups[:n], groups[n:]
        return None if (plus == minus).any() else np.where(plus < minus, 1.0, -1.0)

    def _read(self, values: np.ndarray) -> None:
        self.values, self.diagonal = values.astype(float), np.zeros(0)
        self.matrix = self._matrix(self.values.copy())  # which also gets the diagonal
        self.own = self.values[self.pattern.diagonal]
        largest = np.maximum.reduceat(np.abs(self.values), self.matrix.indptr[:-1])
        self.sizes = np.where(largest > 0, largest, 1)
        self.signs = self._signs(self.values) if qdldl else None
        if self.signs is not None:
            if self.ldl is None:
                self._order_once()
            self.lower.data[:] = self.signs[self.lower_rows] * self.values[self.lower_places]

    def _order_once(self) -> None:
        numbered = sp.tril(self._matrix(np.arange(1, self.pattern.size + 1)), format="csr")
        self.lower_places = numbered.data - 1
        self.lower_rows = self.pattern.rows[self.lower_places]
        self.lower = numbered.T.astype(float)
        # A constructor that meets a zero pivot leaks, so it gets the identity.
        self.lower.data[:] = self.lower_rows == self.pattern.columns[self.lower_places]
        self.ldl = qdldl.Solver(self.lower, upper=True)

    def _symmetric(self, added: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        ldl, signs = self.ldl, self.signs
        self.lower.data[self.lower.indptr[1:] - 1] = signs * (self.own + added)
        ldl.update(self.lower, upper=True)
        return lambda rhs: ldl.solve(signs * rhs)

    def _superlu(self, *args: Any, **options: Any) -> Callable[[np.ndarray], np.ndarray]:
        keeper = self.keeper = self.keeper or Keeper()
        keeper.replace(lambda: splu(*args, **options))
        return lambda rhs: keeper.kept.solve(rhs)

    def _unsymmetric(self, added: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        if self.order is None:
            n = len(added)
            dominant = self._matrix(np.ones(self.pattern.size)) + n * sp.eye_array(n)
            # Without the copy, the order would keep its whole factor alive.
            self.rank = splu(dominant.tocsc(), "MMD_AT_PLUS_A", **_UNPIVOTED).perm_c.copy()
            self.order = np.argsort(self.rank)
            places = self._matrix(np.arange(1, self.pattern.size + 1))
            self.numbered = places[self.order][:, self.order].tocsc()
        values, numbered = self.values.copy(), self.numbered
        values[self.pattern.diagonal] += added
        parts = values.take(numbered.data - 1), numbered.indices.copy(), numbered.indptr.copy()
        matrix = sp.csc_array(parts, numbered.shape)
        matrix.eliminate_zeros()  # the rows of entries that a bound or a cone holds
        panels = _NARROW_PANELS if self.pattern.front < _WIDE_FRONT else {}
        solve = self._superlu(matrix, "NATURAL", **panels, **_UNPIVOTED)
        order, rank = self.order, self.rank
        return lambda rhs: solve(rhs[order])[rank]

    def _pivoted(self, added: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        rows, matrix = 1 / (self.sizes + np.abs(added)), self._matrix(self.values)
        solve = self._superlu((sp.diags_array(rows) @ (matrix + sp.diags_array(added))).tocsc())
        return lambda rhs: solve(rows * rhs)

    def _refined(self, rhs: np.ndarray, size: float, need: Need) -> tuple[np.ndarray, float]:
        x, misfit, new = np.zeros(0), np.inf, self.inverse(rhs)
        for _ in range(_REFINEMENTS):
            lacking = self.matrix @ new
            np.subtract(rhs, lacking, out=lacking)
            before, misfit = misfit, _largest(self.rows * lacking) / size
            if not misfit < before:
                return x if len(x) else np.zeros_like(rhs), before
            x = new
            if misfit <= need.accurate or misfit > min(before / 3, _HOPELESS):
                break
            new = x + self.inverse(lacking)
        return x, misfit

    def _mended(self, rhs: np.ndarray, x: np.ndarray, size: float, need: Need) -> np.ndarray:
        """Flexible GMRES finds the few directions that the shift hides from refinement."""
        product = lambda y: self.rows * (self.matrix @ y)
        matrix, inverse = (
            LinearOperator(self.matrix.shape, fn, dtype=float)
            for fn in (product, lambda r: self.inverse(r / self.rows))
        )
        lacking = self.rows * rhs - product(x)
        limits = {"rtol": 0, "atol": need.usable * size, "maxiter": 1, "m": _DIRECTIONS, "k": 0}
        with contextlib.suppress(ValueError):  # an overflow
            change = gcrotmk(matrix, lacking, M=inverse, **limits)[0]
            if 10 * _largest(lacking - product(change)) < _largest(lacking):
                return x + change
        return x

    def solve(
        self, values: Any, diagonal: Any, rhs: np.ndarray, balance: Any, need: Need
    ) -> np.ndarray:
        if not np.array_equal(values, self.values):
            if not np.isfinite(values).all():
                return np.nan * rhs
            self._read(values)
        if not np.array_equal(diagonal, self.diagonal):
            if not np.isfinite(diagonal).all():
                return np.nan * rhs
            self.diagonal, self.inverse = diagonal.astype(float), None
            self.untried = _attempts(self.signs is not None, np.array(balance, float), self.last)
            self.matrix.data[self.pattern.diagonal] = self.own + self.diagonal
            self.rows = 1 / (self.sizes + np.abs(self.diagonal))
        if not (size := _largest(self.rows * rhs)) < np.inf:
            return np.nan * rhs
        x, best = None, np.inf
        if self.inverse:
            x, best = self._refined(rhs, size, need)
            self.last.misfit = best
        is_chosen = need == ROUGH_STEP and best < 1  # by the step's first solve
        while not (best <= need.usable or is_chosen) and (attempt := next(self.untried, None)):
            (factorise, shift), self.inverse, misfit = attempt, None, np.inf
            with contextlib.suppress(RuntimeError, ValueError):  # exactly singular
                self.inverse = factorise(self, self.diagonal + shift * self.sizes)
                found, misfit = self._refined(rhs, size, need)
                if misfit < best:
                    x, best = found, misfit
            self.last.misfit = misfit
        if x is None or (need.is_strict and best > need.usable):
            return np.nan * rhs
        is_poor = need == ROUGH_STEP and best > need.usable and self.inverse
        return self._mended(rhs, x, size, need) if is_poor else x


def _attempts(is_symmetric: bool, balance: np.ndarray, last: _Outcome) -> Iterator[tuple[Any, Any]]:
    """Ways to factorise and their shifts, each chosen by how those before have failed.

    It holds no solver, so that one that is dropped frees its factors at once.
    """
    if not is_symmetric:
        yield from ((_Solver._unsymmetric, _SHIFT), (_Solver._pivoted, 1e-3 * _SHIFT))
        return
    yield _Solver._symmetric, _SHIFT
    best, least = _SHIFT, last.misfit
    others: list[Any] = [_SHIFT * balance] * bool(balance.max() > _LOPSIDED)
    # A misfit below 1 shows sound factors, whose shift hides part of the matrix.
    for shift in others + [1e-4 * _SHIFT] * bool(least < 1):
        yield _Solver._symmetric, shift
        if last.misfit < least:
            best, least = shift, last.misfit
    if least < min(1, last.misfit / 2):
        yield _Solver._symmetric, best
    for larger in (1e3, 1e4):
        if not last.misfit < 1:
            yield _Solver._symmetric, larger * _SHIFT


@functools.lru_cache(8)
def _idle(pattern: Pattern) -> list[_Solver]:
    return []


if hasattr(os, "register_at_fork"):  # a child has none of the threads
    os.register_at_fork(after_in_child=_idle.cache_clear)


@contextlib.contextmanager
def _borrowed(pattern: Pattern, diagonal: np.ndarray) -> Iterator[_Solver]:
    """The solver that already has these factors, if any. Each serves one caller at a time."""
    with _lock:
        idle = _idle(pattern)
        ready = [each for each in idle[:-1] if np.array_equal(each.diagonal, diagonal)]
        solver = (ready or idle or [_Solver(pattern)])[-1]
        idle[:] = [each for each in idle if each is not solver]
    yield solver
    with _lock:
        idle.append(solver)


def solve(
    pattern: Pattern, values: Any, diagonal: Any, rhs: Any, balance: Any = 1.0, need: Need = EXACT
) -> Any:
    """The x with (matrix + diag(diagonal)) x = rhs; by default to five digits at least, or NaN.

    `balance` weighs each row's shift, should the same shift for all rows hide too much.
    """
    values, diagonal, rhs = map(np.asarray, (values, diagonal, rhs))
    if not rhs.any():
        return rhs.copy()
    with _borrowed(pattern, diagonal) as solver, np.errstate(all="ignore"):
        x = solver.solve(values, diagonal, np.asarray(rhs, float), balance, need)
        return np.asarray(x, rhs.dtype)
