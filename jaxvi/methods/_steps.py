"""What steps share: their sizes, the status with which a method gives up, a state of x alone."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.layout import Layout
from jaxvi._form.region import Factor
from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.pytree import Requirements, pytree_dataclass
from jaxvi._trace.closures import Closed, close


def status_of(state: Any) -> Array:
    return jnp.asarray(getattr(state, "status", RUNNING.value), jnp.int32)


def running() -> Array:
    return jnp.int32(RUNNING.value)


def give_up(status: Array, condition: Array, reason: Status) -> Array:
    """`reason` if the condition holds and there is no earlier one."""
    return jnp.where(condition & (status == RUNNING.value), reason.value, status)


def counted(count: Array, more: Any) -> Array:
    """The sum, which stays at the largest count rather than wrap round."""
    return count + jnp.minimum(more, 2**31 - 1 - count)


def require_batch(batch: Any) -> None:
    if not isinstance(batch, numbers.Integral) or batch < 1:
        raise ValueError(
            f"`batch` must be a whole number, 1 or more, and not traced; got {batch!r}."
        )


def has_parts(stepsize: Any) -> bool:
    """Whether it is a pytree of step sizes, and not one number or schedule."""
    return not (stepsize is None or callable(stepsize) or jax.tree_util.all_leaves([stepsize]))


@pytree_dataclass
class ByParts:
    """A step size for each part of the unknown, such as a player."""

    steps: Closed  # k -> one for each entry

    @classmethod
    def of(cls, stepsize: Any, form: Form, k: Array) -> "ByParts":
        structure: Any
        parts, structure = jax.tree.flatten(stepsize, is_leaf=callable)
        spread = lambda values: form.layout.spread(
            jax.tree.unflatten(structure, values), "stepsize"
        )
        like = form.layout.zeros()
        steps = close(lambda k: spread([step_at(part, k, like) for part in parts]), k)
        shapes = structure.flatten_up_to(form.layout.unravel(like))
        ends = np.cumsum([Layout.of(part).size for part in shapes])
        factors = [Factor(0, form.size)] if form.resolvent else form.region.coupling
        if any(factor.start < end < factor.stop for factor in factors for end in ends):
            raise ValueError(
                "A `stepsize` for each part needs parts that are projected apart, as in a "
                "`Product`, or joined only by rows. Here, give one step size."
            )
        return cls(steps)


def step_at(stepsize: Any, k: Array, like: Array) -> Array:
    """The k-th step size, from a number or a schedule. One by parts has an entry for each."""
    if isinstance(stepsize, ByParts):
        steps = stepsize.steps(k)  # multipliers take the shortest
        return jnp.concatenate([steps, jnp.full(len(like) - len(steps), steps.min())])
    value = jnp.asarray(stepsize(k) if callable(stepsize) else stepsize, like.dtype)
    if value.size != 1:
        raise ValueError(
            f"`stepsize` must be one number a step, got shape {value.shape}; to try many, "
            "use `jax.vmap` or `jaxvi.sweep`."
        )
    return value.reshape(())


def check_step(status: Array, step: Array) -> Array:
    """A schedule may fall to 0, as optax's do, but not below."""
    step = step.min() if step.ndim else step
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
