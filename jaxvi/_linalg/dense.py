"""Dense linear solves that are safe to batch: every call of LAPACK says that it is one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.batching import batched_by, map_over, per_instance, run_instance
from jaxvi._batch.door import faster, is_serial, where_fusion_is_wide
from jaxvi._batch.packing import spread
from jaxvi._jax.directions import scattered
from jaxvi._jax.loops import differentiated_as, scan
from jaxvi._jax.machine import device_memory
from jaxvi._jax.mapping import Work
from jaxvi._jax.meshes import groups_of
from jaxvi._jax.settings import own_settings
from jaxvi._linalg import jacobi, tiny
from jaxvi._linalg.matrices import with_diagonal
from jaxvi._linalg.vectors import finite_or, joined

_ITERATIVE = Work(library=2**30)  # an eigenvalue or a singular value decomposition
_INLINE = 20  # unknowns
_COPIES = 4  # matrices alive at once while one is built and factorised


def lapack(n: int, columns: int = 1) -> Work:
    return Work(library=max(1, n * n * max(n, columns)))


def require_memory(numbers: int, dtype: Any, who: str, instead: str) -> None:
    """Refuse at once what cannot fit in memory."""
    needed = _COPIES * numbers * jnp.dtype(dtype).itemsize
    available = device_memory()
    if needed > available:
        raise ValueError(
            f"{who} is a dense method: it would need about {needed / 1e9:,.0f} GB for this "
            f"problem, and the device has {available / 1e9:,.0f} GB. Use {instead} instead."
        )


def _permutation(swaps: Array) -> Array:
    """The order that LAPACK's swaps leave, in one kernel; JAX's loop can cost more than the LU."""
    n = len(swaps)

    def swap(order: Array, pair: tuple[Array, Array]) -> Array:
        for place, value in zip(pair, (order[pair[1]], order[pair[0]])):
            order = lax.dynamic_update_index_in_dim(order, value, place, 0)
        return order

    places = jnp.arange(n, dtype=jnp.uint32)
    return scan(swap, jnp.arange(n, dtype=swaps.dtype), (places, swaps.astype(jnp.uint32)))


def _factor(matrix: Array) -> tuple[Array, Array]:
    packed, swaps, permutation = lax.linalg.lu(matrix)
    looped = lambda swaps, _: run_instance(lambda: _permutation(swaps))
    return packed.T, faster(lambda _, ready: ready, swaps, permutation, instead=looped)


def _substitute(packed: Array, permutation: Array, rhs: Array, transposed: bool) -> Array:
    def triangle(b: Array, lower: bool) -> Array:
        return lax.linalg.triangular_solve(
            packed.T, b, left_side=True, lower=lower, unit_diagonal=lower, transpose_a=transposed
        )

    if transposed:
        solved = triangle(triangle(rhs, False), True)
        return jnp.zeros_like(solved).at[permutation].set(solved, unique_indices=True)
    return triangle(triangle(rhs[permutation], True), False)


def by_columns(fn: Callable[..., Array], is_lapack: bool = True) -> Callable[..., Array]:
    """Batch `fn(*matrices, rhs)`. Under `vmap` of `rhs` alone, its columns are joined."""

    def rule(size: int, batched: Any, *args: Any) -> Array:
        n, columns = args[-1].shape[-2:]
        if any(jax.tree.leaves(batched[:-1])):
            return map_over(fn, args, batched, size, lapack(n, columns) if is_lapack else Work())

        def together(*args: Any) -> Array:
            count = len(args[-1])
            out = wrapped(*args[:-1], jnp.moveaxis(args[-1], 0, 1).reshape(n, count * columns))
            return jnp.moveaxis(out.reshape(len(out), count, columns), 1, 0)

        if (groups := groups_of(size)) == 1:
            return together(*args)
        # XLA would gather columns that are split over devices, so each gets its own matrices.
        copies = spread(args[:-1], tuple(batched[:-1]), groups)
        out = jax.vmap(together)(*copies, args[-1].reshape(groups, -1, n, columns))
        return out.reshape(size, *out.shape[2:])

    wrapped = batched_by(fn, rule, fn)
    return wrapped


class Factors(NamedTuple):
    """An LU factorisation, for several solves with one matrix."""

    matrix: Array
    packed: Array  # transposed, as LAPACK leaves it, or XLA would copy it there and back
    permutation: Array

    @classmethod
    def of(cls, matrix: Array) -> "Factors":
        return cls(matrix, *per_instance(_factor, lapack(len(matrix)))(lax.stop_gradient(matrix)))

    def substitute(self, rhs: Array, transposed: bool = False) -> Array:
        """Solve for a vector or for columns, with no derivative of its own."""
        solver = by_columns(lambda *args: _substitute(*args, transposed=transposed))  # type: ignore[misc]
        return solver(self.packed, self.permutation, rhs.reshape(len(rhs), -1)).reshape(rhs.shape)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        return _solve(transposed, self, rhs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(transposed: bool, factors: Factors, rhs: Array) -> Array:
    return factors.substitute(rhs, transposed)


@_solve.defjvp
@own_settings()
def _solve_jvp(transposed: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (factors, rhs), (factors_dot, rhs_dot) = primals, tangents
    x, fixed = _solve(transposed, factors, rhs), lax.stop_gradient(factors)
    matrix, change = (f.matrix.T if transposed else f.matrix for f in (factors, factors_dot))
    ways = (lambda _, b, t=t: fixed.substitute(b, t) for t in (transposed, not transposed))
    return x, lax.custom_linear_solve(lambda v: matrix @ v, rhs_dot - change @ x, *ways)


def _eliminated(matrix: Array, rhs: Array) -> Array:
    """A larger one is a kernel of its own, in case the solve around it cannot be one."""
    compute = lambda: tiny.eliminate(matrix, rhs)[0]
    return compute() if len(matrix) <= _INLINE else run_instance(compute)


def solve(matrix: Array, rhs: Array) -> Array:
    """The x with `matrix @ x = rhs`; not finite if the matrix is singular."""
    factored = lambda matrix, rhs: Factors.of(matrix).solve(rhs)
    if len(matrix) > tiny.SIZE:
        return factored(matrix, rhs)
    # Written out, it takes an accelerator fewer launches than a loop does.
    portable = functools.partial(where_fusion_is_wide, tiny.written_out, _eliminated)
    looped = functools.partial(faster, portable, instead=_eliminated, across_lanes=tiny.written_out)
    return differentiated_as(looped, factored)(matrix, rhs)


def inverse(matrix: Array) -> Array:
    """Not finite if there is none."""
    factored = lambda matrix: Factors.of(matrix).solve(jnp.eye(len(matrix), dtype=matrix.dtype))
    if len(matrix) > tiny.SIZE:
        return factored(matrix)
    looped = lambda matrix: run_instance(lambda: tiny.inverse(matrix))
    return differentiated_as(looped, factored)(matrix)


def relative_gains(inverse: Array, matrix: Array) -> Array:
    """The row sums of Bristol's relative gain array: condition numbers that no scaling changes."""
    return jnp.abs(inverse * matrix.T) @ jnp.ones(len(matrix), matrix.dtype)


class Reusable(NamedTuple):
    """Solves with one matrix for several vectors. Refine them, since it may be by the inverse."""

    kept: Array | Factors

    @classmethod
    def of(cls, matrix: Array) -> "Reusable":
        # LAPACK reads by columns, so factorising the transpose saves a copy.
        return cls(Factors.of(matrix.T) if len(matrix) > tiny.SIZE else inverse(matrix))

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        if isinstance(self.kept, Factors):
            return self.kept.solve(rhs, not transposed)
        return (rhs.T @ self.kept).T if transposed else self.kept @ rhs

    def condition(self, matrix: Array) -> Array:
        """About that of the matrix in its best units."""
        if not isinstance(self.kept, Factors):
            return relative_gains(self.kept, matrix).max()
        sizes, n = jnp.abs(matrix), len(matrix)
        terms = (sizes @ lax.rsqrt(sizes.max(0)))[:, None]
        probes = scattered(2 * n, matrix.dtype).reshape(n, 2)
        return (sizes @ jnp.abs(self.solve(terms * probes)) / terms).max()


def condensed(matrix: Array, block: range) -> Callable[[Array], Array]:
    """The same by the Schur complement of a diagonal block, for rows of size about 1.

    That block is not pivoted, so half the digits are lost, and a degenerate matrix may lose more.
    """
    eps, a, b = jnp.finfo(matrix.dtype).eps, block.start, block.stop

    def others(x: Array, axis: int = 0) -> Array:
        return jnp.concatenate([p for p in jnp.split(x, [a, b], axis)[::2] if p.size], axis)

    pivots, rows = 1 / (matrix.ravel()[:: len(matrix) + 1][a:b] + eps**0.5), others(matrix)
    above, below = rows[:, a:b] * pivots, others(matrix[a:b], 1)
    # The product's rounding would swamp the shift that keeps a singular matrix regular.
    noise = 16 * eps * jnp.abs(above * below.T).sum(1)
    solve_others = Reusable.of(with_diagonal(others(rows, 1) - above @ below, noise)).solve

    def solve(rhs: Array) -> Array:
        x = solve_others(others(rhs) - above @ rhs[a:b])
        return joined([x[:a], pivots * (rhs[a:b] - below @ x), x[a:]], x)

    return solve


def is_definite(matrix: Array) -> Array:
    """Whether a symmetric matrix is positive definite: all pivots on its diagonal are positive."""

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        return rest - rest[j][:, None] * (rest[j] / rest[j, j]), rest[j, j]

    return (lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1] > 0).all()


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of one symmetric matrix, with no derivative."""
    decompose = jacobi.eigh if is_serial() else lambda a: tuple(jnp.linalg.eigh(a))
    values, vectors = per_instance(decompose, _ITERATIVE)(lax.stop_gradient(matrix))
    return values, vectors


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the singular values in no order, and V', with no derivative."""
    by_library = None if is_serial() else lambda a: tuple(jnp.linalg.svd(a))
    # LAPACK's may never return on a matrix that is not finite.
    return per_instance(jacobi.svd, _ITERATIVE, instead=by_library)(finite_or(matrix))


def solve_with_pivots(matrix: Array, rhs: Array, transposed: bool) -> tuple[Array, Array]:
    """The solution for some columns, with no derivative, and the pivots that it took."""
    if len(rhs) <= tiny.SIZE:
        return tiny.eliminate(matrix.T if transposed else matrix, rhs)
    # LAPACK reads by columns, so factorising the transpose saves a copy.
    factors = Factors.of(matrix.T)
    return factors.substitute(rhs, not transposed), jnp.diagonal(factors.packed)
