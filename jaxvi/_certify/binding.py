"""The one rule for what binds.

A bound has a slack, and a multiplier: the equation of its entry. A row is the bound of its own
multiplier. Each slack counts as a share of its entry's length and each multiplier as a share of its
equation's size, so that no unit matters. The larger share is the one that is not 0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.accuracy import negligible
from jaxvi._form.lifted import Lifted
from jaxvi._jax.loops import scan
from jaxvi._linalg.scaling import balanced, probed, sizes_of
from jaxvi._linalg.square import Matrix
from jaxvi._linalg.vectors import finite_or, max_norm, ratio
from jaxvi._trace.smoothness import transposed

Linear = Callable[[Array], Array]

_HOPS = 3  # equations through which an entry takes on the lengths of others


class Magnitudes(NamedTuple):
    """Products with the magnitudes of a Jacobian's entries, and with their transpose."""

    forward: Linear
    backward: Linear
    balance: Callable[[], tuple[Array, Array]]  # scales for rows and columns that undo all units

    @classmethod
    def of(cls, matrix: Matrix, like: Array) -> "Magnitudes":
        sizes = matrix.mapped(jnp.abs)
        return cls(sizes.__matmul__, sizes.T.__matmul__, lambda: balanced(matrix, like))

    @classmethod
    def at(cls, lifted: Lifted, w: Array) -> "Magnitudes":
        if lifted.structure.is_direct:
            return cls.of(lifted.jacobian(w).mapped(finite_or), w)
        return cls.by_products(jax.linearize(lifted.operator, w)[1], w)

    @classmethod
    def by_products(cls, linear: Linear, like: Array) -> "Magnitudes":
        turned = transposed(linear, like)
        forward, backward = (functools.partial(sizes_of, way) for way in (linear, turned))
        return cls(forward, backward, lambda: probed(linear, turned, like))


class Scales(NamedTuple):
    lengths: Array  # of each entry: at which it would count in its equations as the others do
    sizes: Array  # of each equation: the sum of its terms

    @classmethod
    def own(cls, magnitudes: Magnitudes, w: Array, value: Array) -> "Scales":
        """From the terms as they are. An equation whose terms are all noise has a size of noise."""
        sizes = magnitudes.forward(jnp.abs(w)) + jnp.abs(value)
        influence = magnitudes.backward(finite_or(ratio(1, sizes)))
        return cls(jnp.maximum(jnp.abs(w), ratio(1, influence)), sizes)

    @classmethod
    def shared(cls, magnitudes: Magnitudes, w: Array, value: Array) -> "Scales":
        """For telling a 0 from its rounding, which an entry gets from all that it is linked to."""
        rows, columns = magnitudes.balance()

        def spread(lengths: Array, _: None) -> Array:
            sizes = rows * magnitudes.forward(lengths)
            return finite_or(columns * (columns * magnitudes.backward(rows * sizes)))

        # A tiny entry of the Jacobian looks like a change of units, so this is kept within reason.
        most = jnp.maximum(cls.own(magnitudes, w, value).lengths, max_norm(w))
        lengths = jnp.clip(scan(spread, jnp.abs(w), None, _HOPS), jnp.abs(w), most)
        return cls(lengths, magnitudes.forward(lengths) + jnp.abs(value))


class Binding(NamedTuple):
    """-1 stands for an entry's lower bound, 1 for its upper, and 0 for neither."""

    sides: Array  # the bound that holds it, ties included
    ties: Array  # the bound whose slack and multiplier are both 0


def share(amount: Array, scale: Array) -> Array:
    """With no scale, only 0 is small."""
    return ratio(amount, scale, jnp.where(amount == 0, 0, jnp.copysign(jnp.inf, amount)))


def binds(slack: Array, multiplier: Any, tol: Any = 0.0) -> tuple[Array, Array]:
    """From the two shares: whether a bound binds, and whether it is tied."""
    return (slack <= tol) | (multiplier > slack), (slack <= tol) & (jnp.abs(multiplier) <= tol)


@jax.jit
def binding(
    w: Array, value: Array, lower: Array, upper: Array, scales: Scales, tol: Any = 0.0
) -> Binding:
    """Of `value` complementary to the bounds on w. A share within `tol` is 0."""
    is_fixed = lower == upper
    is_upper = jnp.where(is_fixed, value < 0, upper - w < w - lower)
    side, gap = (
        jnp.where(is_upper, 1, -1).astype(w.dtype),
        jnp.where(is_upper, upper - w, w - lower),
    )
    slack = share(jnp.where(gap <= negligible(w.dtype), 0, gap), scales.lengths)
    multiplier = share(
        jnp.where(jnp.abs(value) <= negligible(w.dtype), 0, -side * value), scales.sizes
    )
    is_held, is_tied = binds(slack, multiplier, tol)
    is_held &= (multiplier >= -tol) & (gap < jnp.inf)
    return Binding(side * (is_held | is_fixed), side * (is_tied & is_held & ~is_fixed))
