"""Where a sparse matrix may have entries, and all that is worked out once from that."""

import functools
import hashlib
import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee


class Pattern:
    """Distinct entries, row by row. Patterns are equal if their entries are."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sp.csr_array(matrix, dtype=bool, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.data[:] = True
        self.shape, self.size = self.matrix.shape, self.matrix.nnz
        self.rows = np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.matrix.indptr))
        self.columns = self.matrix.indices.astype(np.int32)
        digest = hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest()
        self._key = self.shape, digest

    @classmethod
    def of(cls, rows: Any, columns: Any, shape: tuple[int, int]) -> "Pattern":
        return cls(sp.coo_array((np.ones(len(rows), bool), (rows, columns)), shape=shape))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what has been worked out, so that equal patterns are pickled alike."""
        return Pattern.of, (self.rows, self.columns, self.shape)

    def places(self, rows: Any, columns: Any) -> np.ndarray:
        """The numbers of entries that it has."""
        width = np.int64(self.shape[1])
        own = self.rows * width + self.columns
        return np.searchsorted(own, rows * width + columns).astype(np.int32)

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        return np.flatnonzero(self.rows == self.columns).astype(np.int32)

    @functools.cached_property
    def table(self) -> np.ndarray | None:
        """The entries of each row, filled up with `size`; None if the rows are too unlike."""
        lengths = np.diff(self.matrix.indptr)
        if (width := int(lengths.max(initial=1))) * len(lengths) > 4 * self.size + 256:
            return None
        slots = np.arange(width, dtype=np.int32)
        entries = self.matrix.indptr[:-1, None] + slots
        return np.where(slots < lengths[:, None], entries, self.size).astype(np.int32)

    @functools.cached_property
    def transposed(self) -> tuple["Pattern", np.ndarray]:
        """And where its entries are in this one."""
        return Pattern(self.matrix.T), np.lexsort((self.rows, self.columns)).astype(np.int32)

    @functools.cached_property
    def band(self) -> tuple[np.ndarray, int]:
        """An order that brings the entries near the diagonal, and the band's half-width."""
        return _narrowed(self.matrix)

    @functools.cached_property
    def front(self) -> int:
        """About the size of the largest dense block in its factors.

        The hubs, which meet many others, are eliminated last; the rest makes a band.
        """
        both = (self.matrix + self.matrix.T).tocsr()
        degrees = np.diff(both.indptr)

        def without_hubs(most: float) -> int:
            if (thin := degrees <= most).all():
                return self.band[1]
            return int((~thin).sum()) + _narrowed(both[thin][:, thin])[1]

        # Two limits that leave the same rows share one ordering.
        limits = 10 * len(degrees) ** 0.5, 10 * degrees.mean()
        return min(map(without_hubs, {degrees[degrees <= most].max(initial=0) for most in limits}))

    @functools.cached_property
    def colouring(self) -> tuple[np.ndarray, np.ndarray]:
        """Which rows to get whole, in reverse mode; and colours for columns that share no other."""
        lengths = np.diff(self.matrix.indptr)
        longest = np.pad(np.sort(lengths)[::-1], (0, 1))
        cheapest = np.argmin(longest + 2 * np.arange(len(longest)))
        whole = np.argsort(-lengths, kind="stable")[:cheapest]
        return whole, colours(self.matrix[np.setdiff1d(np.arange(len(lengths)), whole)])


def _narrowed(matrix: Any) -> tuple[np.ndarray, int]:
    if not matrix.nnz:
        return np.arange(matrix.shape[0], dtype=np.int32), 0
    entries = matrix.tocoo()
    orders = np.arange(matrix.shape[0]), reverse_cuthill_mckee((matrix + matrix.T).tocsr(), True)
    ranks = map(np.argsort, orders)
    widths = [int(np.abs(rank[entries.row] - rank[entries.col]).max()) for rank in ranks]
    return orders[np.argmin(widths)].astype(np.int32), min(widths)


def colours(matrix: Any) -> np.ndarray:
    """Greedily, so that no row has two columns of one colour. A row's colours are bits."""
    columns = matrix.tocsc()
    starts, rows = columns.indptr.tolist(), columns.indices.tolist()
    taken, found = [0] * matrix.shape[0], []
    for start, stop in itertools.pairwise(starts):
        used = 0
        for row in rows[start:stop]:
            used |= taken[row]
        bit = ~used & (used + 1)
        for row in rows[start:stop]:
            taken[row] |= bit
        found.append(bit.bit_length() - 1)
    return np.array(found, np.int32)


@functools.lru_cache(32)
def product(left: Pattern, right: Pattern) -> tuple[Pattern, np.ndarray, np.ndarray, np.ndarray]:
    """The pattern of a product; and for each of its terms, its two factors and where it goes."""
    counts = np.diff(right.matrix.indptr)[left.columns]
    first = np.repeat(np.arange(left.size, dtype=np.int32), counts)
    offsets = right.matrix.indptr[left.columns] - (np.cumsum(counts) - counts)
    second = (np.arange(len(first)) + offsets[first]).astype(np.int32)
    pattern = Pattern(left.matrix @ right.matrix)
    return pattern, first, second, pattern.places(left.rows[first], right.columns[second])
