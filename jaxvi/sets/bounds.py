"""Sets given by bounds alone. They have no rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._form.layout import Layout
from jaxvi._form.region import Region
from jaxvi._jax.pytree import PyTree, Requirements, pytree_dataclass
from jaxvi.sets.base import Set, template_of


@pytree_dataclass
class Reals(Set):
    """The whole space, on which a VI is the equation F(x) = 0.

    >>> print(sets.Reals().project([-1.0, 2.0]))
    [-1.  2.]
    """

    def _describe(self, layout: Layout, x: Array) -> Region:
        return Region.everything(x)


@pytree_dataclass
class NonNegative(Set):
    """x >= 0, on which a VI is a complementarity problem.

    >>> print(sets.NonNegative().project([-1.0, 2.0]))
    [0. 2.]
    """

    def _describe(self, layout: Layout, x: Array) -> Region:
        return Region(jnp.zeros_like(x), jnp.full_like(x, jnp.inf), has_lower=True, orthant=True)


@pytree_dataclass
class Box(Set):
    """lower <= x <= upper.

    The bounds broadcast against the unknown, and may be infinite, equal, or None for no bound.

    >>> print(sets.Box(0.0, [1.0, jnp.inf]).project([3.0, 3.0]))
    [1. 3.]
    """

    lower: Any = None
    upper: Any = None

    def _describe(self, layout: Layout, x: Array) -> Region:
        return Region(
            layout.spread(-np.inf if self.lower is None else self.lower, "lower"),
            layout.spread(np.inf if self.upper is None else self.upper, "upper"),
            has_lower=self.lower is not None,
            has_upper=self.upper is not None,
        )

    def _template(self) -> PyTree:
        return template_of(self.lower, self.upper)

    def _requirements(self) -> Requirements:
        return bound_requirements(self.lower, self.upper)


def bound_requirements(lower: PyTree, upper: PyTree) -> Requirements:
    message = "the bounds must have lower <= upper, got lower={lower} and upper={upper}"
    lows, highs = jax.tree.leaves(lower), jax.tree.leaves(upper)
    yield from ((low == np.inf, "`lower` must be below +inf, got {lower}") for low in lows)
    yield from ((high == -np.inf, "`upper` must be above -inf, got {upper}") for high in highs)
    if len(lows) == 1 and not np.ndim(lows[0]):
        lows = lows * len(highs)
    if len(highs) == 1 and not np.ndim(highs[0]):
        highs = highs * len(lows)
    for low, high in zip(lows, highs) if len(lows) == len(highs) else ():
        shapes = np.shape(low)[::-1], np.shape(high)[::-1]
        if any(a != b and 1 not in (a, b) for a, b in zip(*shapes)):
            raise ValueError(
                f"The bounds do not broadcast: `lower` has shape {np.shape(low)} and `upper` "
                f"has shape {np.shape(high)}."
            )
        yield low > high, message
