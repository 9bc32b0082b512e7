"""The state of the methods that carry x alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.pytree import Requirements
from jaxvi.methods._steps import check_step, running


class PointState(NamedTuple):
    x: Array
    k: Array
    evaluations: Array
    status: Array

    @classmethod
    def at(cls, x: Array) -> "PointState":
        return cls(x, jnp.int32(0), jnp.int32(0), running())

    def moved(self, x: Array, step: Array, evaluations: Any) -> "PointState":
        count = self.evaluations + jnp.asarray(evaluations, jnp.int32)
        return PointState(x, self.k + 1, count, check_step(self.status, step))


def between(name: str, value: Any, low: float, high: float) -> Requirements:
    message = f"`{name}` must lie strictly between {low} and {high}, got {{{name}}}"
    yield (value <= low) | (value >= high), message
