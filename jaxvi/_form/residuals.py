"""A problem as equations that vanish exactly at its solutions."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.flat import Flat
from jaxvi._form.lifted import Lifted
from jaxvi._form.slopes import step_near
from jaxvi._linalg.square import Matrix
from jaxvi._linalg.vectors import clip, finite_or, joined, ratio

Equations: TypeAlias = Callable[[Flat, Array], Array]


def _on_box(lifted: Lifted, w: Array, move: Array) -> Array:
    lower, upper = lifted.bounds()
    # A variable with equal bounds follows one of them, whichever way it is pushed.
    return jnp.where((lower == upper) & (move == 0), w - lower, clip(move, w - upper, w - lower))


@jax.custom_jvp
def _pinned(move: Array, known: Array) -> Array:
    return known


_pinned.defjvp(lambda primals, tangents: (_pinned(*primals), tangents[0]))


def natural(lifted: Lifted, w: Array, step: Array, known: Array | None = None) -> Array:
    """w - J(w - step G(w)).

    Where pieces of J meet, rounding picks one. With the value of step G(w) `known`, it picks the
    same wherever this or its Jacobian is computed.
    """
    move = step * lifted.operator(w)
    move = move if known is None else _pinned(move, known)
    return _on_box(lifted, w, move) if lifted.is_box else w - lifted.backward(w - move, step)


def natural_jacobian(
    lifted: Lifted, w: Array, step: Array, move: Array
) -> tuple[Matrix, Array, Array]:
    """Its Jacobian, as diag(rows) matrix + diag(diagonal). On a box a row is G's or I's."""
    jacobian = lifted.jacobian(w).mapped(finite_or)
    ones = jnp.ones_like(move)
    if not lifted.is_box:
        inner: Any = jacobian.scaled(step * ones).plus_diagonal(-ones)
        return lifted.backward_jacobian(w - move, step) @ inner, ones, ones
    free = jax.jvp(lambda m: _on_box(lifted, w, m), (move,), (ones,))[1]
    return jacobian, free * step, 1 - free


def stacked(flat: Flat, x: Array) -> Equations:
    """The natural residuals of all components and the distances to `within`, scaled near x."""
    flat, x = lax.stop_gradient((flat, x))
    steps = [jax.vmap(step_near, (0, None))(group, x) for group in flat.components]
    own = step_near(flat, x) if flat.terms and not flat.maps else jnp.ones((), x.dtype)

    def equations(flat: Flat, y: Array, step: Array = own, steps: list[Array] = steps) -> Array:
        parts = [natural(Lifted(flat, y[:0]), y, step)] if flat.terms else []
        for group, lengths in zip(flat.components, steps):
            parts.append(jax.vmap(lambda p, a: equations(p, y, a, []))(group, lengths).ravel())
        for member in flat.within:
            rows, outside = member.excess(y)
            norms = lax.stop_gradient(finite_or(member.gradient_norms(y), 1))
            parts += [ratio(rows, norms, rows), outside]
        return joined(parts, y)

    return equations
