"""What steps share: their sizes, the status with which a method gives up, a state of x alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.pytree import Requirements


def status_of(state: Any) -> Array:
    return jnp.asarray(getattr(state, "status", RUNNING.value), jnp.int32)


def running() -> Array:
    return jnp.int32(RUNNING.value)


def give_up(status: Array, condition: Array, reason: Status) -> Array:
    """`reason` if the condition holds and there is no earlier one."""
    return jnp.where(condition & (status == RUNNING.value), reason.value, status)


def step_at(stepsize: Any, k: Array, like: Array) -> Array:
    """The k-th step size, from a number or a schedule."""
    value = jnp.asarray(stepsize(k) if callable(stepsize) else stepsize, like.dtype)
    if value.size != 1:
        raise ValueError(
            f"`stepsize` must be one number a step, got shape {value.shape}; to try many, "
            "use `jax.vmap` or `jaxvi.sweep`."
        )
    return value.reshape(())


def check_step(status: Array, step: Array) -> Array:
    """A schedule may fall to 0, as optax's do, but not below."""
    return give_up(give_up(status, step < 0, Status.INVALID), jnp.isnan(step), Status.NONFINITE)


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
