"""A problem as equations that vanish exactly at its solutions."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.slopes import step_near
from jaxvi._linalg.scaling import probed
from jaxvi._linalg.sparse import Sparse
from jaxvi._linalg.square import Matrix
from jaxvi._linalg.vectors import clip, finite_or, joined, ratio

Equations: TypeAlias = Callable[[Form, Array], Array]


def _on_box(lifted: Lifted, w: Array, move: Array) -> Array:
    lower, upper = lifted.bounds()
    # A variable with equal bounds follows one of them, whichever way it is pushed.
    return jnp.where((lower == upper) & (move == 0), w - lower, clip(move, w - upper, w - lower))


def natural(lifted: Lifted, w: Array, step: Array) -> Array:
    """w - J(w - step G(w))."""
    move = step * lifted.operator(w)
    if lifted.is_box:
        return _on_box(lifted, w, move)
    return move + ((z := w - move) - lifted.backward(z, step))  # a small move is not lost beside w


def natural_jacobian(lifted: Lifted, w: Array, step: Array) -> Matrix:
    """Off a box. A row that is held has exact zeros, where scaling would magnify noise."""
    jacobian, ones = lifted.jacobian(w).mapped(finite_or), jnp.ones_like(w)
    slopes: Any = lifted.backward_jacobian(w - step * lifted.operator(w), step)
    normals, moves = slopes.mapped(jnp.negative).plus_diagonal(ones), slopes @ jacobian
    if isinstance(moves, Sparse):  # in the same pattern
        normals = normals @ jacobian.mapped(jnp.zeros_like).plus_diagonal(ones)
    return moves.mapped(lambda values: step * values + normals.values)


def stacked(form: Form, x: Array) -> Equations:
    """The natural residuals of all components and the distances to `within`, scaled near x."""
    form, x = lax.stop_gradient((form, x))
    steps = [jax.vmap(step_near, (0, None))(group, x) for group in form.components]
    own = step_near(form, x) if form.terms and not form.maps else jnp.ones((), x.dtype)

    def equations(form: Form, y: Array, step: Array = own, steps: list[Array] = steps) -> Array:
        parts = [natural(Lifted(form, y[:0]), y, step)] if form.terms else []
        for group, lengths in zip(form.components, steps):
            parts.append(jax.vmap(lambda p, a: equations(p, y, a, []))(group, lengths).ravel())
        for member in form.within:
            rows, outside = member.excess(y)
            norms = lax.stop_gradient(finite_or(member.gradient_norms(y), 1))
            parts += [ratio(rows, norms, rows), outside]
        return joined(parts, y)

    return equations


def normal_equations(form: Form, x: Array) -> Equations:
    """For more equations than unknowns, with the Jacobian held at x and its rows of one size."""
    equations = stacked(form, x)
    linear = jax.linearize(lambda v: equations(form, v), x)[1]
    pullback = lambda v: jax.linear_transpose(linear, x)(v)[0]
    rows = probed(linear, pullback, x)[0]
    return lambda data, v: pullback(rows * (rows * equations(data, v)))
