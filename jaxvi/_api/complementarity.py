"""Complementarity problems."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxvi._api.operators import Affine
from jaxvi._api.problems import VI
from jaxvi._jax.pytree import PyTree, as_array
from jaxvi.sets import Box, NonNegative


def lcp(M: Any, q: Any) -> VI:
    """The linear complementarity problem: x >= 0 with Mx + q >= 0 and <x, Mx + q> = 0.

    >>> print(jaxvi.solve(jaxvi.lcp([[2, 1], [1, 2]], [-5, -6])).x.round(4))
    [1.3333 2.3333]
    """
    return VI(Affine(M, as_array(q)), NonNegative())


def mcp(F: Callable[[PyTree], PyTree], lower: PyTree = 0.0, upper: PyTree = np.inf) -> VI:
    """The mixed complementarity problem, on lower <= x <= upper.

    F_i(x) >= 0 at a lower bound, F_i(x) <= 0 at an upper one, and F_i(x) = 0 between them.

    >>> print(jaxvi.solve(jaxvi.mcp(lambda x: 3 * x - 6, [0.0], [jnp.inf])).x.round(6))
    [2.]
    """
    return VI(F, Box(lower, upper))
