"""A call of Python from a compiled program, on the arrays where they lie.

`jax.pure_callback` first copies its operands to a device. A large copy waits for one of XLA's
threads, for ever if all of those are in callbacks, as the only one is on a machine with one core.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._jax.internals import Primitive, ShapedArray, batching, is_tried, lower_as_callback


@dataclasses.dataclass(frozen=True)
class _Function:
    callback_func: Callable[..., Any]
    is_ours: bool


# With the name and the parameter of JAX's own, it is the same to all that reads a program.
_call = Primitive("pure_callback")
_call.def_impl(
    lambda *args, callback, like: jnp.asarray(callback.callback_func(*map(np.asarray, args)))
)
_call.def_abstract_eval(lambda *_, callback, like: like)


def _in_turn(args: Any, axes: Any, **params: Any) -> tuple[Any, int]:
    mapped = {i: jnp.moveaxis(args[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    one = lambda own: _call.bind(*(own.get(i, arg) for i, arg in enumerate(args)), **params)
    return jax.lax.map(one, mapped), 0


lower_as_callback(_call)
batching.primitive_batchers[_call] = _in_turn


def call_back(fn: Callable[..., Any], like: Any, *args: Any, is_ours: bool = False) -> Any:
    """`fn(*args)`, an instance at a time. Its arguments are lent: it must copy what it keeps.

    A function that `is_ours` can be pickled, and calls no JAX. Its program can be kept on disk.
    """
    if not is_tried():
        return jax.pure_callback(fn, like, *args, vmap_method="sequential")
    result = ShapedArray(like.shape, like.dtype)
    return _call.bind(*args, callback=_Function(fn, is_ours), like=result)
