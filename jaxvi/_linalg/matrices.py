"""Operations on matrices, most of which treat dense and sparse ones alike."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.experimental import sparse


def is_sparse(matrix: Any) -> bool:
    return isinstance(matrix, sparse.JAXSparse)


def in_dtype(matrix: Any, dtype: Any) -> Any:
    if isinstance(matrix, sparse.BCSR):
        matrix = matrix.to_bcoo()
    return matrix.astype(dtype) if is_sparse(matrix) else jnp.asarray(matrix, dtype)


def with_diagonal(matrix: Array, diagonal: Array) -> Array:
    """matrix + diag(diagonal), in one pass; `jnp.diag` would store a second matrix."""
    return jnp.where(jnp.eye(len(diagonal), dtype=bool), matrix + diagonal[:, None], matrix)


def row_norms(matrix: Any) -> Array:
    if is_sparse(matrix):
        squared = sparse.BCOO((matrix.data**2, matrix.indices), shape=matrix.shape)
        return jnp.sqrt(squared @ jnp.ones(matrix.shape[1], matrix.dtype))
    return jnp.sqrt(jnp.sum(matrix**2, axis=1))
