"""All extreme equilibria of a game of two players, from the vertices of two polytopes.

How many there are shows only in the numbers, so this runs on the host, in layers. Floats serve a
large game while every vertex is clear of a tie by far more than their error. Otherwise the same
pivots are made in whole numbers, as in Avis's lrs.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from jaxvi._search.exact import in_integers
from jaxvi._search.listed import Listed

MOST_VERTICES = 1_000_000  # of each polytope
MOST_ACTIONS = 62  # of both players: a label is a bit
_FEW_ACTIONS = 12  # of both players, up to which whole numbers take no time that shows
_MARGIN = 1e3  # times eps and the largest entry on the way to a vertex
_CHUNK = 2**21  # numbers


class _Unclear(Exception):
    """Floats cannot tell whether a vertex has a tie."""


class _Layer(NamedTuple):
    """Dictionaries: divisor * basic = table[:, -1] - table[:, :-2] @ nonbasic.

    Column -2 is a right-hand side in general position, which breaks the ties of the true one.
    """

    table: np.ndarray
    divisor: np.ndarray
    basic: np.ndarray
    nonbasic: np.ndarray


def _bits(labels: np.ndarray) -> np.ndarray:
    return np.int64(1) << labels


def _pivoted(layer: _Layer, at: np.ndarray, i: np.ndarray, j: np.ndarray) -> _Layer:
    (table, divisor, basic, nonbasic), each = (part[at] for part in layer), np.arange(len(at))
    column, row, pivot = table[each, :, j], table[each, i], table[each, i, j]
    divide = np.floor_divide if table.dtype == object else np.divide  # with no remainder
    table *= pivot[:, None, None]
    table -= column[:, :, None] * row[:, None]
    divide(table, divisor[:, None, None], out=table)
    table[each, :, j], table[each, i] = -column, row
    table[each, i, j] = divisor
    basic[each, i], nonbasic[each, j] = nonbasic[each, j], basic[each, i]
    return _Layer(table, pivot, basic, nonbasic)


def _leaving(table: np.ndarray) -> np.ndarray:
    """For each column of each dictionary, the row that it brings to 0 first."""
    if table.dtype != object:
        return (table[:, :, :-2] / table[:, :, -1:]).argmax(1)
    best = np.zeros((len(table), table.shape[2] - 2), int)
    for i in range(1, table.shape[1]):
        new, old = table[:, i, :-2], np.take_along_axis(table[:, :, :-2], best[:, None], 1)[:, 0]
        gain, other = (
            np.take_along_axis(table[:, :, k], best, 1) * new - table[:, i, k, None] * old
            for k in (-1, -2)
        )
        best[(new > 0) & ((old <= 0) | (gain > 0) | ((gain == 0) & (other > 0)))] = i
    return best


def _vertices(matrix: np.ndarray, own: np.ndarray, others: np.ndarray, bar: Any) -> Any:
    """Of {x >= 0, matrix x <= 1}: x over its sum, and the labels of what is 0. None if too many."""
    (rows, columns), labels, is_exact = matrix.shape, len(own) + len(others), matrix.dtype == object
    sides = np.c_[
        np.random.default_rng(0).integers(2**40, 2**41, rows) * is_exact, np.ones(rows, int)
    ]
    table = np.hstack([matrix, sides.astype(matrix.dtype)])[None]
    layer, growth = _Layer(table, np.ones(1, matrix.dtype), others[None], own[None]), np.ones(1)
    keys, points, count = _bits(layer.nonbasic).sum(1), [], 0
    seen = keys
    while len(keys):
        if (count := count + len(keys)) > MOST_VERTICES:
            return None
        if not is_exact:
            growth = np.maximum(growth, np.abs(layer.table).max((1, 2)) / layer.divisor)
            margin = _MARGIN * np.finfo(float).eps * growth * layer.divisor
            if not ((layer.divisor > 0) & (layer.table[:, :, -1].min(1) > margin)).all():
                raise _Unclear
        values = np.zeros((len(keys), labels), matrix.dtype)
        np.put_along_axis(values, layer.basic, layer.table[:, :, -1], 1)
        points.append(values)
        leaving = _leaving(layer.table)
        left = np.take_along_axis(layer.basic, leaving, 1)
        beside = keys[:, None] ^ _bits(layer.nonbasic) ^ _bits(left)
        new, places = np.unique(beside, return_index=True)
        is_new = seen[np.minimum(np.searchsorted(seen, new), len(seen) - 1)] != new
        keys, (at, j) = new[is_new], np.divmod(places[is_new], columns)
        layer, seen = _pivoted(layer, at, leaving[at, j], j), np.sort(np.r_[seen, keys])
        growth = growth if is_exact else growth[at]
        if bar is not None:
            bar.update(len(values))
    values = np.concatenate(points)[1:]  # without the origin
    zeros, places = np.unique((values == 0) @ _bits(np.arange(labels)), return_index=True)
    x = values[places][:, own]
    return (x / x.sum(1, keepdims=True)).astype(float), zeros


def _of_payoffs(table: np.ndarray, *labels: Any) -> Any:
    """The actions are its rows. A shift of a column, or a scale, keeps the best responses."""
    if sum(table.shape) > _FEW_ACTIONS:
        with contextlib.suppress(_Unclear), np.errstate(all="ignore"):
            gains = table - table.min(0)
            return _vertices(1 + gains / (gains.max() or 1), *labels)
    whole = in_integers(table)
    return _vertices(1 + whole - whole.min(0), *labels)


def _completely_labelled(first: np.ndarray, second: np.ndarray, m: int, n: int) -> np.ndarray:
    """The pairs of places. Only a vertex with labels to spare can have several partners."""
    full, order = 2 ** (m + n) - 1, np.argsort(second)
    at = order[np.minimum(np.searchsorted(second, full ^ first, sorter=order), len(second) - 1)]
    pairs = [np.c_[np.arange(len(first)), at][second[at] == full ^ first]]
    for own, others, count, way in ((first, second, m, 1), (second, first, n, -1)):
        spare = np.flatnonzero(np.bitwise_count(own) > count)
        for part in np.array_split(spare, len(spare) * len(others) // _CHUNK + 1):
            i, j = np.nonzero(own[part, None] | others == full)
            pairs.append(np.c_[part[i], j][:, ::way])
    return np.unique(np.concatenate(pairs), axis=0)


def of_bimatrix(first: np.ndarray, second: np.ndarray, bar: Any) -> Listed | None:
    """Two that share a strategy span a continuum. None where the game is too large."""
    m, n = first.shape
    if m + n > MOST_ACTIONS or not (np.isfinite(first).all() and np.isfinite(second).all()):
        return None
    rows, columns = np.arange(m), m + np.arange(n)
    xs = _of_payoffs(second.T, rows, columns, bar)
    if (ys := xs and _of_payoffs(first, columns, rows, bar)) is None:
        return None
    pairs = _completely_labelled(xs[1], ys[1], m, n).T
    strategies = [side[0][at] for side, at in zip((xs, ys), pairs)]
    shares = [np.bincount(at)[at] > 1 for at in pairs]
    return Listed(np.hstack(strategies), None, shares[0] | shares[1])
