"""The preconditioner for grids, against the spectra of dense matrices."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxvi._linalg.multilevel import multilevel
from tests.helpers import close

SHAPE = 33, 24
SIZE = SHAPE[0] * SHAPE[1]
LINES = [sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in SHAPE[::-1]]
LAPLACIAN = sp.kronsum(*LINES).toarray()
ALL = np.ones(SIZE)


@jax.jit
def inverse_of(matrix, free):
    rough = multilevel(lambda v: matrix @ v, free, SHAPE)
    return jax.vmap(rough.solve)(np.eye(SIZE)), rough.is_apt


def spread(matrix):
    values = np.linalg.eigvals(matrix).real
    assert values.min() > 0
    return values.max() / values.min()


@pytest.mark.parametrize("hole", [0, 6])
def test_it_evens_out_the_spectrum_of_a_laplacian(hole):
    rows, columns = np.indices(SHAPE).reshape(2, -1)
    is_free = np.hypot(rows - 10, columns - 8) >= hole
    inverse, is_apt = inverse_of(LAPLACIAN, 1.0 * is_free)
    matrix, inverse = (np.asarray(m)[is_free][:, is_free] for m in (LAPLACIAN, inverse))
    close(inverse, inverse.T)
    assert is_apt and spread(inverse @ matrix) < min(15, spread(matrix) / 8)


def test_a_well_conditioned_stencil_loses_nothing():
    drift = np.triu(LAPLACIAN) - np.tril(LAPLACIAN)
    close(inverse_of(4 * np.eye(SIZE) + drift, ALL)[0], np.eye(SIZE) / 4)


@pytest.mark.parametrize("change", [1e-3, -5 * np.eye(SIZE), np.nan * np.eye(SIZE)])
def test_any_other_matrix_is_left_alone(change):
    inverse, is_apt = inverse_of(LAPLACIAN + change, ALL)
    assert not is_apt and not inverse.any()
