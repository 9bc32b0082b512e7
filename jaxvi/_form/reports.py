"""What a method hands in to be judged."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._linalg.vectors import max_norm


class Witness(NamedTuple):
    """Evidence that <t, x - y> <= <v, x - y> + e for all y in C and t in T(y), up to `spread`."""

    v: Array
    e: Array
    spread: Array
    element: Array  # the mean of the elements of T that went into it
    size: Array  # and their mean size

    def residual(self) -> Array:
        return max_norm(jnp.concatenate([self.v, jnp.stack([self.e, self.spread])]))


class Report(NamedTuple):
    """A method's estimate, with what it has to support it.

    `x` is a flat vector, and `duals` has a multiplier for each inequality, then each equality.
    Return one from `report` where the estimate is dear to form, and is needed only at a check.

    >>> class Mean(methods.Method):
    ...     def start(self, form, x):
    ...         return x, x
    ...     def advance(self, form, state):
    ...         return state[1], state[1] - form.operator(state[1])
    ...     def report(self, form, state):
    ...         return methods.Report((state[0] + state[1]) / 2)
    >>> print(jaxvi.solve(jaxvi.VI(lambda x: 2 * x - 2.0), 0.0, Mean()).x)
    1.0
    """

    x: Array
    duals: Array | None = None
    witness: Witness | None = None
    pieces: Array | None = None  # where kinks were lifted, their weights and multipliers;
    # or the sides of a leader's pairs, and the finding on the neighbouring pieces
    condition: Array | None = None  # by how much x magnifies a backward error, if that is at hand
    basis: Any = None  # factors that the derivative could use instead of its own
