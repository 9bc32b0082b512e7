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
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from jaxvi._linalg.keepers import Keeper
from jaxvi._linalg.patterns import Pattern

try:
    import qdldl
except ImportError:  # it has no wheel for this machine
    qdldl = None

_SHIFT = 1e-11  # beside a row's largest entry
_REFINEMENTS = 8
_ACCURATE = 1e-12  # the relative misfit at which refinement ends
_USABLE = 1e-5  # and beyond which a solve has failed
_WIDE_FRONT = 200  # below it, SuperLU's dense blocks cost more than they save
_NARROW_PANELS = {"relax": 3, "panel_size": 3}
_lock = threading.Lock()
_UNPIVOTED = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class _Solver:
    """For one pattern. It keeps the last factors, since several solves in a row share them."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.ldl: Any = None
        self.order: Any = None
        self.inverse: Any = None
        self.misfit = self.best = np.inf  # with the last factors, and the least with any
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
        self.values = values.astype(float)
        self.matrix = self._matrix(self.values)
        largest = np.maximum.reduceat(np.abs(self.matrix.data), self.matrix.indptr[:-1])
        self.sizes = np.where(largest > 0, largest, 1)
        self.signs = self._signs(self.matrix.data) if qdldl else None
        if self.signs is not None:
            symmetric = self._matrix(self.signs[self.pattern.rows] * self.matrix.data)
            self.lower = sp.tril(symmetric, format="csr").T
            self.own = self.lower.data[self.lower.indptr[1:] - 1]

    def _symmetric(self, added: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        diagonal = self.lower.indptr[1:] - 1
        if self.ldl is None:  # a constructor that meets a zero pivot leaks, so it gets the identity
            identity = self.lower.copy()
            identity.data[:], identity.data[diagonal] = 0, 1
            self.ldl = qdldl.Solver(identity, upper=True)
        self.lower.data[diagonal] = self.own + self.signs * added
        self.ldl.update(self.lower, upper=True)
        return lambda rhs: self.ldl.solve(self.signs * rhs)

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
        factors = splu(matrix, "NATURAL", **panels, **_UNPIVOTED)
        return lambda rhs: factors.solve(rhs[self.order])[self.rank]

    def _pivoted(self, added: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        rows = 1 / (self.sizes + np.abs(added))
        factors = splu((sp.diags_array(rows) @ (self.matrix + sp.diags_array(added))).tocsc())
        return lambda rhs: factors.solve(rows * rhs)

    def _refined(self, rhs: np.ndarray) -> tuple[np.ndarray, float]:
        rows = 1 / (self.sizes + np.abs(self.diagonal))
        x, lacking, size = np.zeros_like(rhs), rhs, np.abs(rows * rhs).max()
        misfit = np.inf
        for _ in range(_REFINEMENTS):
            new = x + self.inverse(lacking)
            lacking = rhs - self.matrix @ new - self.diagonal * new
            before, misfit = misfit, np.abs(rows * lacking).max() / size
            if not misfit < before:
                return x, before
            x = new
            if misfit <= _ACCURATE or misfit > before / 3:
                break
        return x, misfit

    def _attempts(self) -> Iterator[tuple[Any, float]]:
        """Ways to factorise, each chosen by how the one before has failed."""
        if self.signs is None:
            yield from ((self._unsymmetric, _SHIFT), (self._pivoted, 1e-3 * _SHIFT))
            return
        yield self._symmetric, _SHIFT
        if self.misfit < 1:  # the factors are sound, but the shift hides part of the matrix
            yield self._symmetric, 1e-4 * _SHIFT
            if self.misfit > self.best:
                yield self._symmetric, _SHIFT
        for larger in (1e2, 1e4):
            if self.misfit >= 1:
                yield self._symmetric, larger * _SHIFT

    def solve(self, values: np.ndarray, diagonal: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        if not np.array_equal(values, self.values):
            self._read(values)
            self.diagonal = np.zeros(0)
        if not np.array_equal(diagonal, self.diagonal):
            self.diagonal, self.inverse = diagonal.astype(float), None
            self.untried = self._attempts()
        x, self.misfit = self._refined(rhs) if self.inverse else (np.nan * rhs, np.inf)
        self.best = self.misfit
        while not self.best <= _USABLE and (attempt := next(self.untried, None)):
            factorise, shift = attempt
            self.inverse = None  # so that two factors are never held at once
            with contextlib.suppress(RuntimeError, ValueError):  # exactly singular
                self.inverse = factorise(self.diagonal + shift * self.sizes)
                found, self.misfit = self._refined(rhs)
                if self.misfit < self.best:
                    x, self.best = found, self.misfit
        return x


class _Idle(NamedTuple):
    keeper: Keeper  # of a `_Solver`
    diagonal: np.ndarray  # of its factors


@functools.lru_cache(8)
def _idle(pattern: Pattern) -> list[_Idle]:
    return []


if hasattr(os, "register_at_fork"):  # a child has none of the threads
    os.register_at_fork(after_in_child=_idle.cache_clear)


@contextlib.contextmanager
def _borrowed(pattern: Pattern, diagonal: np.ndarray) -> Iterator[Keeper]:
    """The solver that already has these factors, if any. Each serves one caller at a time."""
    with _lock:
        idle = _idle(pattern)
        ready = [each for each in idle if np.array_equal(each.diagonal, diagonal)] or idle
        keeper = ready[-1].keeper if ready else Keeper(functools.partial(_Solver, pattern))
        idle[:] = [each for each in idle if each.keeper is not keeper]
    yield keeper
    with _lock:
        idle.append(_Idle(keeper, diagonal.copy()))


def solve(pattern: Pattern, values: Any, diagonal: Any, rhs: Any, rough: bool = False) -> Any:
    """The x with (matrix + diag(diagonal)) x = rhs, to five digits at least; else NaN.

    A `rough` one is as near as can be had, which still serves as a method's step.
    """
    values, diagonal, rhs = map(np.asarray, (values, diagonal, rhs))
    if not rhs.any():
        return rhs
    if not all(np.isfinite(part).all() for part in (values, diagonal, rhs)):
        return np.full_like(rhs, np.nan)

    def task(solver: _Solver) -> np.ndarray:
        with np.errstate(all="ignore"):
            x = solver.solve(values, diagonal, rhs.astype(float)).astype(rhs.dtype)
        return x if rough or solver.best <= _USABLE else np.full_like(x, np.nan)

    with _borrowed(pattern, diagonal) as keeper:
        return keeper.run(task)
