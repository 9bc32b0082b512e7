"""Singular values and eigenvalues by Jacobi's rotations, in plain JAX.

It serves where no library does: in exported C, and in a batch on an accelerator, whose library
takes matrices above 32 x 32 one at a time. The rotations on both sides and their order, n / 2 at a
time, are those of Brent, Luk and Van Loan (1985).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.loops import any_instance, loop, scan
from jaxvi._linalg.vectors import max_norm, ratio

_SWEEPS = 100  # at most; 10 are usual, and many equal values take several times as many


def _rotated(rows: Array, angles: Array) -> Array:
    """Each row of the first half with its partner in the second. Then all find new partners."""
    (top, bottom), half = jnp.split(rows, 2), len(angles)
    cos, sin = jnp.cos(angles)[:, None], jnp.sin(angles)[:, None]
    top, bottom = cos * top - sin * bottom, sin * top + cos * bottom
    parts = [top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]] if half > 1 else [top, bottom]
    return jnp.concatenate([part for part in parts if len(part)])


def _diagonalised(matrix: Array, is_symmetric: bool) -> tuple[Array, Array, Array]:
    """U', d and V', with matrix = U diag(d) V'. Where the sweeps run out, d is NaN."""
    n, scale, eps = len(matrix), max_norm(matrix), jnp.finfo(matrix.dtype).eps
    table = jnp.pad(ratio(matrix, scale), (0, n % 2))
    half, is_diagonal = len(table) // 2, np.eye(len(table), dtype=bool)

    def angle(off: Array, on: Array) -> Array:
        return jnp.where(jnp.abs(off) > eps / 2, jnp.arctan(ratio(off, on, jnp.inf)) / 2, 0)

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[Array, Array, Array]:
        left, table, right = carry
        a, b, c, d = (jnp.diagonal(table[i:, j:])[:half] for i in (0, half) for j in (0, half))
        both, apart = angle(c + b, d - a), 0 if is_symmetric else angle(b - c, d + a)
        table = _rotated(_rotated(table, both + apart).T, both - apart).T
        return _rotated(left, both + apart), table, _rotated(right, both - apart)

    def misfit(table: Array) -> Array:
        return max_norm(jnp.where(is_diagonal, 0, (table + table.T) / 2 if is_symmetric else table))

    goes_on = lambda carry: any_instance((misfit(carry[0][1]) > 4 * eps) & (carry[1] < _SWEEPS))
    # After a sweep every row is back in its place, and the one that was added has never turned.
    sweep = lambda carry: (scan(step, carry[0], None, len(table) - 1), carry[1] + 1)
    identity = jnp.asarray(is_diagonal, matrix.dtype)
    left, table, right = loop(goes_on, sweep, ((identity, table, identity), 0))[0]
    values = jnp.where(misfit(table) <= 4 * n * eps, scale * jnp.diagonal(table), jnp.nan)
    return left[:n, :n], values[:n], right[:n, :n]


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the singular values and V' of a square matrix, in no order."""
    left, values, right = _diagonalised(matrix, False)
    return left.T * jnp.where(values < 0, -1, 1), jnp.abs(values), right


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, ascending, and the eigenvectors."""
    vectors, values, _ = _diagonalised((matrix + matrix.T) / 2, True)
    order = jnp.argsort(values)
    return values[order], vectors[order].T
