"""Dense, sparse or matrix-free: how the linear systems of a problem are solved."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from jaxvi._form.flat import Flat
from jaxvi._form.region import ALWAYS_DENSE
from jaxvi._jax import machine
from jaxvi._linalg.matrices import is_sparse
from jaxvi._linalg.patterns import Pattern
from jaxvi._linalg.sparse import BAND, Sparse

# docs/performance.md has the measurements behind these limits, in unknowns and multipliers.
_DENSE = 400
_DENSE_WITH_ROWS = 2500  # since Krylov steps do badly on saddle-point systems
_DENSE_AT_NEED = 6000  # where nothing else reaches full accuracy
DENSE_AFTER_KRYLOV = 1500  # at which a rescue that fails takes a few minutes
_LIBRARY = 250  # below it, a call of the host costs more than a dense factorisation
_ANALYSED = 300_000  # beyond it, finding the pattern takes longer than Krylov steps do
_FRONT = 4000  # beyond it, so does a factorisation
_FILL = 0.3  # the share of entries beyond which a matrix counts as dense
_COLOURS = 100  # products for one Jacobian, which would also pay for a Krylov solve
_BYTES_AN_ENTRY = 24


class Structure(NamedTuple):
    """With neither, Krylov steps."""

    is_dense: bool = False
    pattern: Pattern | None = None  # of the operator's Jacobian, with the diagonal
    backward: Pattern | None = None  # of the projection's, unless that is on a box

    @property
    def is_direct(self) -> bool:
        return self.is_dense or self.pattern is not None


def fits_dense(flat: Flat, duals: int) -> bool:
    if flat.must_factorise:
        return flat.size + duals <= _DENSE_AT_NEED
    stated = (
        flat.affine is not None
        and not is_sparse(flat.affine[0])
        and not isinstance(flat.affine[0], Sparse)
    )
    roomy = (duals or stated) and not flat.region.patches
    return flat.size + duals <= (_DENSE_WITH_ROWS if roomy else _DENSE)


def _pays(pattern: Pattern) -> bool:
    size = pattern.shape[0]
    if pattern.size > _FILL * size**2:
        return False
    if pattern.band[1] <= BAND:
        return 6 * pattern.band[1] < size
    fill = size * min(pattern.front, 100) + pattern.front**2
    return size > _LIBRARY and pattern.front <= _FRONT and _BYTES_AN_ENTRY * fill < machine.memory()


def _is_crowded(flat: Flat, pattern: Pattern) -> bool:
    """A costly Jacobian with nearly dense factors, on a set that Krylov steps can project on."""
    if flat.affine is not None or flat.region.formula is None or flat.region.patches:
        return False
    return pattern.front > pattern.shape[0] / 2 and pattern.colouring[1].max() > _COLOURS


def _with_diagonal(matrix: Any) -> Pattern:
    return Pattern(matrix + sp.eye_array(matrix.shape[0], dtype=bool))


class _Question:
    """A problem's structure does not depend on its numbers, so they are not kept or compared."""

    def __init__(self, flat: Flat, duals: int) -> None:
        leaves, structure = jax.tree.flatten((flat.terms, flat.region, flat.affine, flat.resolvent))
        self.key = structure, duals, flat.must_factorise, tuple(np.shape(leaf) for leaf in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Question) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


@functools.lru_cache(32)
def _answers(question: _Question) -> list[Structure]:
    return []


def structure_of(flat: Flat, duals: int, find: Any) -> Structure:
    """`find()` gives the patterns of the two Jacobians; None for one that is too dense."""
    fallback = Structure(is_dense=fits_dense(flat, duals))
    if not ALWAYS_DENSE < flat.size + duals <= _ANALYSED or not flat.has_tangents:
        return fallback
    if not (known := _answers(_Question(flat, duals))):
        found = find()
        if any(matrix is None for matrix in found):
            known.append(fallback)
        else:
            pattern, *backward = map(_with_diagonal, found)
            terms = (
                np.diff(backward[0].matrix.indptr)[pattern.columns].sum(dtype=np.int64)
                if backward
                else 0
            )
            pays = terms < 10**7 and _pays(
                Pattern(pattern.matrix @ backward[0].matrix) if backward else pattern
            )
            pays = pays and not _is_crowded(flat, pattern)
            known.append(Structure(False, pattern, *backward) if pays else fallback)
    return known[0]
