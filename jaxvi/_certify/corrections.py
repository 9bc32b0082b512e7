"""Newton's correction, where the Jacobian may be singular or singular but for a few digits.

A factorisation with a small shift solves along the strong directions. Along the weak ones the
rounding of a matrix hides the slope, but a product through the user's own function often keeps it.
A slope that is lost there too belongs to a continuum of solutions, and asks for no correction.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._certify.binding import Linear, Scales
from jaxvi._jax.directions import scattered
from jaxvi._jax.loops import scan
from jaxvi._linalg import dense, krylov
from jaxvi._linalg.matrices import with_diagonal
from jaxvi._linalg.square import Dense, Matrix
from jaxvi._linalg.vectors import finite_or, max_norm, norm, ratio
from jaxvi._trace.smoothness import transposed

SAMPLES = 8  # points that differ by rounding; so many weak directions are seen, too
_CLEANINGS = 2
_SLOPES = 4  # points at which each weak slope is taken
_CLEAR = 4  # times the spread of those: a slope that is not 0
_JITTER = 8  # times eps: a move after which all roundings are new


def shift(dtype: Any, matrix: Matrix | None = None) -> float:
    """Beside an equation's terms. It is above rounding, and above that of the sparse solver."""
    return max(16 * float(jnp.finfo(dtype).eps), 1e-12 if isinstance(matrix, Dense) else 1e-10)


class System(NamedTuple):
    """The equations of the entries that are free, in the units of `scales`. The others stay."""

    equations: Callable[[Array], Array]
    clip: Callable[[Array], Array]
    w: Array
    is_held: Array
    scales: Scales

    @property
    def rows(self) -> Array:
        return jnp.where(self.is_held, 0, 1 / self.scales.sizes)

    def solver(self, matrix: Matrix, refinements: int) -> Linear:
        """For the shifted Jacobian. A symmetric one stays so but for its rows' scales."""
        lengths = self.scales.lengths
        added = jnp.where(self.is_held, 1, shift(lengths.dtype, matrix)).astype(lengths.dtype)
        return matrix.scaled(lengths, lengths).solver(self.rows / lengths, added, refinements)

    def solved(self, matrix: Matrix, rhs: Array) -> Array:
        """The same for a few right-hand sides, once."""
        solve = self.solver(matrix, 0)
        return solve(rhs.T).T if isinstance(matrix, Dense) else jax.vmap(solve)(rhs)

    def near(self, count: int, reach: Any) -> Array:
        """w, and points within that share of it."""
        ways = scattered(count * len(self.w), self.w.dtype, 3).reshape(count, -1)
        moves = (jnp.arange(count) > 0)[:, None] * ways * self.w * reach
        return jax.vmap(self.clip)(self.w + jnp.where(self.is_held, 0, moves))


class Corrections(NamedTuple):
    """Each row is for one sample. Their spread is what rounding leaves open."""

    points: Array
    values: Array  # of the equations there
    moves: Array  # from there to the solution
    freedom: Array  # for each entry, the share of it that a continuum leaves open


def _orthonormal(vectors: Array) -> Array:
    """Rows that span these. One that adds nothing is 0."""

    def add(basis: Array, item: tuple[Array, Array]) -> Array:
        v = item[1] / jnp.maximum(max_norm(item[1]), jnp.finfo(basis.dtype).tiny)
        v = scan(lambda v, _: v - (basis @ v) @ basis, v, None, 2)
        size = norm(v)
        v = jnp.where(size > _JITTER * jnp.finfo(v.dtype).eps, v / size, 0)
        return lax.dynamic_update_index_in_dim(basis, v, item[0], 0)

    return scan(add, 0 * vectors, (jnp.arange(len(vectors), dtype=jnp.uint32), vectors))


def _resolved(slopes: Array, rounding: float) -> tuple[Array, Array]:
    """From samples of a small matrix: its inverse where it has a slope, and a basis of the rest."""
    eps = jnp.finfo(slopes.dtype).eps
    left, gains, right = dense.svd(slopes[0])
    # Noise along a stronger direction barely turns a weaker one.
    weights = jnp.minimum(ratio(gains, gains[:, None], 1), 1)
    noise = norm((weights * (left.T @ (slopes - slopes[0]) @ right.T)).mT).max(0)
    # Where products round as a matrix's do, so may its entries have, and by more.
    is_slight = (gains < rounding) & (noise > rounding / 1000)
    is_real = gains > jnp.where(is_slight, _CLEAR**2, _CLEAR) * noise + max(eps, 1e-13)
    return (left * jnp.where(is_real, 1 / gains, 0)) @ right, right * ~is_real[:, None]


def by_factors(system: System, matrix: Matrix, misfit: Array) -> Corrections:
    """`misfit` is the backward error of w: slopes are no better known than w is."""
    (equations, _, w, _, (lengths, _)), rows = system, system.rows
    eps, solve = jnp.finfo(w.dtype).eps, jax.vmap(system.solver(matrix, 1))
    points = system.near(SAMPLES, _JITTER * eps)
    values = jax.vmap(equations)(points)
    rough = solve(-rows * values)

    def one_pass(vectors: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        """An image is about its vector for a strong direction, and far less for a weak one."""
        (point, factor, cleans), span = given, _orthonormal(vectors)
        changes = jax.vmap(lambda v: jax.jvp(equations, (point,), (v,))[1])(factor * lengths * span)
        images = solve(rows * finite_or(changes)) / factor
        slopes, weak = span @ images.T, span - images
        gains, right = dense.svd(with_diagonal(slopes, 2 * (norm(span) == 0)))[1:]
        cleaned = right[jnp.argsort(gains)] @ weak
        return jnp.where(cleans, cleaned, vectors), (span, slopes, vectors @ span.T @ weak)

    # The first passes take out the strong parts, which would hide a weak slope.
    places = system.near(_SLOPES, _JITTER * eps + 2 * misfit)[np.r_[[0] * _CLEANINGS, :_SLOPES]]
    factors = jnp.abs(scattered(len(places), w.dtype))
    passes = places, factors, np.arange(len(places)) < _CLEANINGS
    spans, slopes, weak = lax.scan(one_pass, rough, passes)[1]
    inverse, idle = _resolved(slopes[_CLEANINGS:], 2 * eps / shift(w.dtype, matrix))
    basis, idle = spans[-1], idle @ spans[-1]
    felt = lambda moves: moves - moves @ idle.T @ idle
    moves = felt(rough + felt(weak[0]) @ basis.T @ inverse @ basis)
    return Corrections(points, values, lengths * moves, (idle**2).sum(0))


def by_products(system: System, rough: krylov.Rough | None) -> Corrections:
    """One Krylov solve, whose larger shift keeps the rounding of a continuum from showing."""
    (equations, _, w, is_held, (lengths, _)), rows = system, system.rows
    value, linear = jax.linearize(equations, w)
    added = jnp.where(is_held, 1, 64 * shift(w.dtype)).astype(w.dtype)
    product = lambda v: rows * finite_or(linear(lengths * v)) + added * v
    inverse = rough and rough.scaled(jnp.where(is_held, 1 / lengths, rows), lengths)
    turned = transposed(lambda v: rows * linear(lengths * v) + added * v, w)
    found = krylov.solve(product, turned, -rows * value, 1e-2, krylov.budget(len(w)), inverse)
    return Corrections(w[None], value[None], (lengths * found.x)[None], 0 * w)
