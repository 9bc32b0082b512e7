"""Dense, sparse or matrix-free: how the linear systems of a problem are solved."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from jaxvi import _thresholds as thresholds
from jaxvi._form.form import Form
from jaxvi._jax import machine
from jaxvi._linalg.matrices import is_sparse
from jaxvi._linalg.multilevel import is_grid
from jaxvi._linalg.patterns import Pattern
from jaxvi._linalg.sparse import BAND, Sparse

_BYTES_AN_ENTRY = 24


class Structure(NamedTuple):
    """With neither, Krylov steps."""

    is_dense: bool = False
    pattern: Pattern | None = None  # of the operator's Jacobian, with the diagonal
    backward: Pattern | None = None  # of the projection's, unless that is on a box
    is_solid: bool = False  # a stencil in three dimensions: its factors are the second choice

    @property
    def is_direct(self) -> bool:
        return self.is_dense or self.pattern is not None


def fits_dense(form: Form, duals: int) -> bool:
    if form.preconditioner is not None:
        return form.size + duals <= thresholds.ALWAYS_DENSE
    if form.must_factorise:
        return form.size + duals <= thresholds.DENSE_AT_NEED
    stated = form.affine and not (is_sparse(form.affine[0]) or isinstance(form.affine[0], Sparse))
    roomy = (duals or stated) and not form.region.projections
    return form.size + duals <= (thresholds.DENSE_WITH_ROWS if roomy else thresholds.DENSE)


def _pays(pattern: Pattern) -> bool:
    size = pattern.shape[0]
    if pattern.size > thresholds.FILL * size**2:
        return False
    if pattern.band[1] <= BAND:
        return 6 * pattern.band[1] < size
    fill = size * min(pattern.front, 100) + pattern.front**2
    fits = pattern.front <= thresholds.FRONT and _BYTES_AN_ENTRY * fill < machine.memory()
    return size > thresholds.LIBRARY and fits


def _is_crowded(form: Form, pattern: Pattern) -> bool:
    """A costly Jacobian with nearly dense factors, on a set that Krylov steps can project on."""
    if form.affine is not None or form.region.formula is None or form.region.projections:
        return False
    return pattern.front > pattern.shape[0] / 2 and pattern.colouring[1].max() > thresholds.COLOURS


def _is_solid(form: Form, pattern: Pattern) -> bool:
    shape = form.layout.shapes[0]
    if form.must_factorise or len(shape) != 3 or not is_grid(shape):
        return False
    if pattern.shape[0] != math.prod(shape):
        return False
    rows, columns = (np.unravel_index(at, shape) for at in (pattern.rows, pattern.columns))
    return bool(np.abs(np.subtract(rows, columns)).max() <= 1)


def _with_diagonal(matrix: Any) -> Pattern:
    return Pattern(matrix + sp.eye_array(matrix.shape[0], dtype=bool))


class _Question:
    """A problem's structure does not depend on its numbers, so they are not kept or compared."""

    def __init__(self, form: Form, duals: int) -> None:
        leaves, structure = jax.tree.flatten((form.terms, form.region, form.affine, form.resolvent))
        shapes = form.layout.shapes, tuple(np.shape(leaf) for leaf in leaves)
        self.key = structure, duals, form.must_factorise, shapes

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Question) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


@functools.lru_cache(32)
def _answers(question: _Question) -> list[Structure]:
    return []


def structure_of(form: Form, duals: int, find: Any) -> Structure:
    """`find()` gives the patterns of the two Jacobians; None for one that is too dense."""
    fallback = Structure(is_dense=fits_dense(form, duals))
    is_analysed = thresholds.ALWAYS_DENSE < form.size + duals <= thresholds.ANALYSED
    is_declined = form.preconditioner is not None or form.is_matrix_free
    if is_declined or not (is_analysed and form.has_tangents):
        return fallback
    if not (known := _answers(_Question(form, duals))):
        found = find()
        if any(matrix is None for matrix in found):
            known.append(fallback)
        else:
            pattern, *backward = map(_with_diagonal, found)
            terms = sum(
                np.diff(b.matrix.indptr)[pattern.columns].sum(dtype=np.int64) for b in backward
            )
            whole = lambda: Pattern(pattern.matrix @ backward[0].matrix) if backward else pattern
            if not (terms < 10**7 and _pays(whole())) or _is_crowded(form, pattern):
                known.append(fallback)
            elif backward:
                known.append(Structure(pattern=pattern, backward=backward[0]))
            else:
                known.append(Structure(pattern=pattern, is_solid=_is_solid(form, pattern)))
    return known[0]
