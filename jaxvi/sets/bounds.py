"""Sets given by bounds alone. They have no rows."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._form.layout import Layout
from jaxvi._form.region import Region
from jaxvi._jax.pytree import PyTree
from jaxvi.sets.base import Set


class Reals(Set):
    """The whole space, on which a VI is the equation F(x) = 0.

    >>> print(sets.Reals().project([-1.0, 2.0]))
    [-1.  2.]
    """

    def _describe(self, layout: Layout, x: Array) -> Region:
        return Region.everything(x)


class NonNegative(Set):
    """x >= 0, on which a VI is a complementarity problem.

    >>> print(sets.NonNegative().project([-1.0, 2.0]))
    [0. 2.]
    """

    def _describe(self, layout: Layout, x: Array) -> Region:
        return Region(jnp.zeros_like(x), jnp.full_like(x, jnp.inf), has_lower=True, orthant=True)


class Box(Set):
    """lower <= x <= upper.

    The bounds broadcast against the unknown, and may be infinite, equal, or None for no bound.
    A dict may leave out the keys that have none.

    >>> print(sets.Box(0.0, [1.0, jnp.inf]).project([3.0, 3.0]))
    [1. 3.]
    """

    lower: Any = None
    upper: Any = None

    def bounds(self) -> tuple[PyTree, PyTree]:
        return self.lower, self.upper
