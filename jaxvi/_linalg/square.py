"""One interface to a square matrix, dense or sparse, for the methods and the derivative."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.loops import scan
from jaxvi._jax.pytree import pytree_dataclass, static
from jaxvi._linalg import dense
from jaxvi._linalg.matrices import with_diagonal
from jaxvi._linalg.needs import STEP, Need
from jaxvi._linalg.sparse import Sparse


@pytree_dataclass
class Dense:
    values: Array
    block: range | None = static(default=None)  # the entries of a diagonal block to eliminate

    @property
    def T(self) -> "Dense":
        return Dense(self.values.T)

    def todense(self) -> Array:
        return self.values

    def mapped(self, fn: Callable[[Array], Array]) -> "Dense":
        return Dense(fn(self.values), self.block)

    def scaled(self, rows: Any = None, columns: Any = None) -> "Dense":
        values = self.values if rows is None else rows[:, None] * self.values
        return Dense(values if columns is None else values * columns, self.block)

    def plus_diagonal(self, diagonal: Array) -> "Dense":
        return Dense(with_diagonal(self.values, diagonal))

    def diagonal(self) -> Array:
        return jnp.where(jnp.eye(len(self.values), dtype=bool), self.values, 0).sum(1)

    def row_max(self) -> Array:
        """Of the magnitudes."""
        return jnp.abs(self.values).max(1)

    def __matmul__(self, other: Any) -> Any:
        is_matrix = isinstance(other, Dense)
        return Dense(self.values @ other.values) if is_matrix else self.values @ other

    def least_squares(self, rhs: Array, damping: Array) -> Array:
        """Minimise |self x - rhs|^2 + damping |x|^2."""
        normal = with_diagonal(self.values.T @ self.values, jnp.full_like(rhs, damping))
        return dense.solve(normal, rhs @ self.values)

    def solver(
        self,
        rows: Array,
        diagonal: Array,
        need: Need = STEP,
        is_reused: bool = False,
        balance: Any = 1.0,
    ) -> Callable[[Array], Array]:
        """Solves (diag(rows) self + diag(diagonal)) x = rhs.

        If the `need` has refinements, the rows must be of size about 1.
        """
        if not need.refinements:
            return lambda rhs: dense.solve(self.scaled(rows).plus_diagonal(diagonal).values, rhs)
        shifted = self.scaled(rows).plus_diagonal(diagonal + jnp.finfo(diagonal.dtype).eps ** 0.8)
        whole = shifted.values
        rough = dense.condensed(whole, self.block) if self.block else dense.Reusable.of(whole).solve

        def solve(rhs: Array) -> Array:
            lacking = lambda x: rhs - rows * (self @ x) - diagonal * x
            refine = lambda x, _: x + rough(lacking(x))
            return scan(refine, jnp.zeros_like(rhs), None, 1 + need.refinements)

        return solve


Matrix: TypeAlias = Dense | Sparse
