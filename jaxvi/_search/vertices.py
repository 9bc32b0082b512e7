"""All extreme equilibria of a game of two players, from the vertices of two polytopes.

How many there are shows only in the numbers, so this runs on the host, in layers.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxvi._search.listed import Listed

MOST_VERTICES = 1_000_000  # of each polytope
MOST_ACTIONS = 62  # of both players: a label is a bit
_SHAKE = 1e-10  # of the right-hand side, so that no pivot is tied
_ZERO = 1e-11
_CHUNK = 2**21  # numbers


class _Layer(NamedTuple):
    """Dictionaries: basic = table[:, -1] - table[:, :-2] @ nonbasic. Column -2 is the shaken -1."""

    table: np.ndarray
    basic: np.ndarray
    nonbasic: np.ndarray


def _bits(labels: np.ndarray) -> np.ndarray:
    return np.int64(1) << labels


def _pivoted(layer: _Layer, at: np.ndarray, i: np.ndarray, j: np.ndarray) -> _Layer:
    (table, basic, nonbasic), each = (part[at] for part in layer), np.arange(len(at))
    column, row = table[each, :, j], table[each, i]
    row[each, j] = 1
    row /= column[each, i][:, None]
    table[each, :, j] = 0
    table -= column[:, :, None] * row[:, None]
    table[each, i] = row
    basic[each, i], nonbasic[each, j] = nonbasic[each, j], basic[each, i]
    return _Layer(table, basic, nonbasic)


def _vertices(matrix: np.ndarray, own: np.ndarray, others: np.ndarray, bar: Any) -> Any:
    """Of {x >= 0, matrix x <= 1}: x, and the labels of what is 0 there. None if too many."""
    (rows, columns), labels = matrix.shape, len(own) + len(others)
    shaken = 1 + _SHAKE * (1 + np.random.default_rng(0).random(rows))
    layer = _Layer(np.c_[matrix, shaken, np.ones(rows)][None], others[None], own[None])
    keys, points, count = _bits(layer.nonbasic).sum(1), [], 0
    seen = keys
    while len(keys):
        if (count := count + len(keys)) > MOST_VERTICES:
            return None
        values = np.zeros((len(keys), labels))
        np.put_along_axis(values, layer.basic, layer.table[:, :, -1], 1)
        points.append(values)
        slopes = layer.table[:, :, :-2] / np.maximum(layer.table[:, :, -2:-1], 1e-300)
        leaving = np.where(layer.table[:, :, :-2] > _ZERO, slopes, 0).argmax(1)
        beside = (
            keys[:, None]
            ^ _bits(layer.nonbasic)
            ^ _bits(np.take_along_axis(layer.basic, leaving, 1))
        )
        new, places = np.unique(beside, return_index=True)
        is_new = seen[np.minimum(np.searchsorted(seen, new), len(seen) - 1)] != new
        keys, (at, j) = new[is_new], np.divmod(places[is_new], columns)
        layer, seen = _pivoted(layer, at, leaving[at, j], j), np.sort(np.r_[seen, keys])
        if bar is not None:
            bar.update(len(values))
    values = np.concatenate(points)
    is_zero = values <= _ZERO
    zeros, places = np.unique(is_zero @ _bits(np.arange(labels)), return_index=True)
    x = np.where(is_zero, 0, values)[places][:, own]
    return x[x.any(1)], zeros[x.any(1)]


def _positive(table: np.ndarray) -> np.ndarray:
    """Between 1 and 2, with the same best responses: the actions are its rows."""
    table = table - table.min(0)
    return 1 + table / (table.max() or 1)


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
    xs = _vertices(_positive(second.T), rows, columns, bar)
    if (ys := xs and _vertices(_positive(first), columns, rows, bar)) is None:
        return None
    pairs = _completely_labelled(xs[1], ys[1], m, n).T
    strategies = [
        side[0][at] / side[0][at].sum(1, keepdims=True) for side, at in zip((xs, ys), pairs)
    ]
    shares = [np.bincount(at)[at] > 1 for at in pairs]
    return Listed(np.hstack(strategies), None, shares[0] | shares[1])
