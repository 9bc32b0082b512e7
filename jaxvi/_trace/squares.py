"""Follow a sum of squares through a jaxpr, so that its root is known for a norm.

The numbers that are squared are the value's *parts*, which lie along one more axis.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._trace.interpreter import rebind

LAYOUTS = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose"}


def spread(parts: Array, like: Any) -> Array:
    return jnp.broadcast_to(parts, (*like.shape, parts.shape[-1]))


def gathered(parts: Array, axes: Sequence[int], like: Any) -> Array:
    """With these axes moved into the last."""
    count = parts.shape[-1] * math.prod(parts.shape[axis] for axis in axes)
    return jnp.moveaxis(parts, axes, range(-len(axes) - 1, -1)).reshape(*like.shape, count)


def is_square(equation: Any, args: Sequence[Any]) -> bool:
    """Whether it squares its first operand, and perhaps sums over some axes."""
    name, params = equation.primitive.name, equation.params
    is_twice = len(args) == 2 and args[0] is args[1]
    if name == "dot_general" and is_twice:
        (summed, other), (kept, same) = params["dimension_numbers"]
        return (summed, kept) == (other, same) and len(kept) == equation.outvars[0].aval.ndim
    is_power = name == "square" or (name == "integer_pow" and params["y"] == 2)
    return is_power or (name == "mul" and is_twice)


def parts_of_square(equation: Any, base: Array) -> Array:
    if equation.primitive.name != "dot_general":
        return base[..., None]
    (summed, _), (kept, _) = equation.params["dimension_numbers"]
    axes = range(len(kept), base.ndim)
    return gathered(base.transpose(*kept, *summed)[..., None], axes, equation.outvars[0].aval)


def carried_parts(equation: Any, parts: Sequence[Array], constants: Sequence[Any]) -> Array | None:
    """The result's, from those of sums of squares and from constants; None if it is no such sum.

    A negative factor makes them NaN, which shows only if the root is taken.
    """
    name, like = equation.primitive.name, equation.outvars[0].aval
    if name in ("mul", "div") and len(constants) == 1:
        factor = jnp.asarray(constants[0], like.dtype)[..., None]
        return spread(parts[0] * factor ** (0.5 if name == "mul" else -0.5), like)
    if constants:
        return None
    if name == "add":
        return jnp.concatenate([spread(each, like) for each in parts], -1)
    if name in LAYOUTS:
        return jax.vmap(lambda part: rebind(equation, [part])[0], -1, -1)(parts[0])
    return gathered(parts[0], equation.params["axes"], like) if name == "reduce_sum" else None
