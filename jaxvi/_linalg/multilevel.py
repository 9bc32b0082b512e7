"""A preconditioner for a stencil on a grid, which needs only its products.

It is Zhang's multilevel diagonal scaling: the sum of a Jacobi step on the grid and on each coarser
one. That sum is positive definite, so it leaves a monotone matrix monotone. A level counts only by
as much as the matrix is softer there than on the one before, so a well-conditioned one gets Jacobi.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._batch.loops import when
from jaxvi._jax.loops import scan
from jaxvi._linalg.krylov import LinearMap, Rough
from jaxvi._linalg.vectors import clip, ratio

_SHORTEST = 16  # points along an axis
_SOFTENING = 8  # the most that is believed of one level; a Laplacian's is 4


def is_grid(shape: tuple[int, ...]) -> bool:
    return len(shape) in (2, 3) and min(shape) >= _SHORTEST


def _padded(values: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(values, [(before, after) if a == axis else (0, 0) for a in range(values.ndim)])


def _finer(values: Array, shape: tuple[int, ...]) -> Array:
    """Linear interpolation. A coarse point lies on each fine one with odd indices."""
    for axis, length in reversed(list(enumerate(shape))):
        before, after = _padded(values, axis, 1, 0), _padded(values, axis, 0, 1)
        both = lax.collapse(jnp.stack([(before + after) / 2, after], axis + 1), axis, axis + 2)
        values = lax.slice_in_dim(both, 0, length, axis=axis)
    return values


def _coarser(values: Array) -> Array:
    """The transpose of that."""
    for axis, length in enumerate(values.shape):
        whole, end = _padded(values, axis, 0, 1), length // 2 * 2
        left, own, right = (lax.slice_in_dim(whole, k, end + k - 1, 2, axis) for k in range(3))
        values = own + (left + right) / 2
    return values


def _downwards(values: Array, levels: int) -> list[Array]:
    return list(itertools.accumulate(range(levels - 1), lambda v, _: _coarser(v), initial=values))


def _summed(parts: list[Array]) -> Array:
    """On the finest grid."""
    return functools.reduce(lambda coarse, own: own + _finer(coarse, own.shape), parts[::-1])


def _diagonals(matvec: LinearMap, free: Array, zeros: list[Array]) -> list[Array]:
    """Of the matrix and of the identity on each level, by a product for each parity of indices."""

    def add(sums: list[Array], colour: Array) -> list[Array]:
        def seeds(level: int, shape: tuple[int, ...]) -> Array:
            parities = (jnp.arange(n) % 2 == colour[1 + axis] for axis, n in enumerate(shape))
            lines = jnp.ix_(*[each.astype(free.dtype) for each in parities])
            return functools.reduce(jnp.multiply, lines, colour[0] == level)

        chosen = [seeds(level, each.shape) for level, each in enumerate(zeros)]
        hats = free * _summed(chosen)
        found = jax.vmap(lambda v: _downwards(v, len(zeros)))(
            jnp.stack([free * matvec(hats), hats])
        )
        return [old + own * new for old, own, new in zip(sums, chosen, found)]

    colours = np.array(list(itertools.product(range(len(zeros)), *[(0, 1)] * free.ndim)))
    return scan(add, [jnp.stack([each, each]) for each in zeros], colours)


def _weights(matvec: LinearMap, free: Array, zeros: list[Array]) -> list[Array]:
    finest, *others = _diagonals(matvec, free, zeros)
    weights = [softness := ratio(free, finest[0])]
    for stiffness, mass in others:
        before = ratio(*jax.vmap(_coarser)(jnp.stack([softness, jnp.sign(softness)])))
        softness = clip(ratio(mass, stiffness), before, _SOFTENING * before)
        weights.append(ratio(softness - before, mass))
    return weights


def _is_local(matvec: LinearMap, like: Array) -> Array:
    """Whether the point in the middle acts on its neighbours alone."""
    middle = tuple(length // 2 for length in like.shape)
    response = matvec(jnp.zeros_like(like).at[middle].set(1))
    return (response.at[tuple(slice(at - 1, at + 2) for at in middle)].set(0) == 0).all()


def multilevel(matvec: LinearMap, free: Array, shape: tuple[int, ...]) -> Rough:
    """For the rows and columns where `free` is 1. It suits a stencil with a positive diagonal."""
    shapes, free = [shape], free.reshape(shape)
    while min(shapes[-1]) >= 4:
        shapes.append(tuple(length // 2 for length in shapes[-1]))
    on_grid = lambda values: lax.stop_gradient(matvec(values.ravel())).reshape(shape)
    none = [jnp.zeros_like(free, shape=each) for each in shapes]
    is_local = _is_local(on_grid, free)
    weights = when(is_local, lambda _: _weights(on_grid, free, none), none)
    is_apt = is_local & ((weights[0] > 0) == (free > 0)).all()
    is_apt &= sum(each.sum() for each in weights) < jnp.inf
    weights = [jnp.where(is_apt, each, 0) for each in weights]

    @jax.jit
    def solve(r: Array) -> Array:
        residuals = _downwards(r.reshape(shape), len(shapes))
        return _summed([weight * each for weight, each in zip(weights, residuals)]).ravel()

    return Rough(solve, is_apt)
