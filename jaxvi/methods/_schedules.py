"""The falling step size of the averaging methods.

optax has no power law, and the numbers in its schedules are not pytree leaves.
"""

from typing import Any

import jax.numpy as jnp

from jaxvi._jax.pytree import Requirements, pytree_dataclass


@pytree_dataclass
class _Power:
    scale: Any
    exponent: Any

    def __call__(self, k: Any) -> Any:
        if isinstance(k, int):
            return self.scale / (k + 1) ** self.exponent
        # Twice as fast as a power, which would be much of a cheap step.
        count = jnp.asarray(k + 1, jnp.result_type(self.scale, self.exponent, float))
        return self.scale * jnp.exp(-self.exponent * jnp.log(count))

    def __repr__(self) -> str:
        return f"power({self.scale}, {self.exponent})"

    def _requirements(self) -> Requirements:
        yield self.scale <= 0, "the `scale` of a `stepsize` must be positive, got {scale}"


_Power.__name__ = "power"


def power(scale: Any = 1.0, exponent: Any = 0.6) -> _Power:
    """The schedule k -> scale / (k + 1)^exponent.

    The averaging methods converge for 0.5 < exponent <= 1: the steps then sum to infinity and
    their squares do not. Both numbers are pytree leaves, so they can be swept and learned.

    >>> schedules.power(2.0, 1.0)(3)
    0.5
    """
    return _Power(scale, exponent)
