"""The entropy as a term of an operator."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._api.operators import Resolvent, Weighted
from jaxvi._form.layout import Layout
from jaxvi._jax.pytree import PyTree, pytree_dataclass

_NEWTON_STEPS = 5  # from within 0.4 of the root, with quadratic convergence


@jax.custom_jvp
def _omega(z: Array) -> Array:
    """Wright's function: the w with w + log w = z."""
    u = jnp.where(z > 1, jnp.log(jnp.maximum(z, 1)), z - jnp.exp(jnp.minimum(z, 1) - 1))
    for _ in range(_NEWTON_STEPS):  # in log w
        u -= (jnp.exp(u) + u - z) / (jnp.exp(u) + 1)
    return jnp.where(z > 1, z - u, jnp.exp(u))


_omega.defjvps(lambda change, w, _: change * (w / (1 + w)))


@pytree_dataclass
class _Slope(Weighted):
    def __call__(self, x: PyTree) -> PyTree:
        layout = Layout.of(x)
        weight = layout.spread(self.weight, "weight")
        return layout.unravel(weight * (1 + jnp.log(jnp.where(weight == 0, 1, layout.ravel(x)))))


_Slope.__name__ = "entropy"


@pytree_dataclass
class _Proximal(Weighted):
    def __call__(self, x: PyTree, step: Array) -> PyTree:
        layout = Layout.of(x)
        flat, scale = layout.ravel(x), step * layout.spread(self.weight, "weight")
        safe = jnp.where(scale == 0, 1, scale)
        found = safe * _omega(flat / safe - 1 - jnp.log(safe))
        return layout.unravel(jnp.where(scale == 0, jnp.maximum(flat, 0), found))


@pytree_dataclass
class Entropy(Resolvent):
    def __call__(self, x: PyTree) -> PyTree:
        return self.select(x)  # type: ignore[misc]


def entropy(weight: Any = 1.0) -> Entropy:
    """The slope of sum(weight x log x), which is weight (1 + log x). `weight` is a temperature.

    Add it to an operator with `Sum`, on a set within x >= 0: on a simplex that gives a softmax or a
    quantal response equilibrium, and with sums of rows and columns a Sinkhorn layer. It is also a
    `Resolvent`, for an `Inclusion` with no other constraint.

    >>> scores = jnp.array([1.0, 2.0, 3.0])
    >>> softmax = jaxvi.VI(jaxvi.Sum(lambda x: -scores, jaxvi.entropy(1.0)), sets.Simplex())
    >>> print(jaxvi.solve(softmax, jnp.ones(3)).x.round(4))
    [0.09   0.2447 0.6652]
    """
    return Entropy(_Proximal(weight), _Slope(weight))
