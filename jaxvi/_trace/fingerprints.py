"""Keys that are equal only for jaxprs that compute the same, derivatives included.

What cannot be compared counts as different, which costs a compilation and never an answer.
"""

import hashlib
import threading
import types
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._jax.internals import (
    ClosedJaxpr,
    Jaxpr,
    bind,
    inputs,
    is_written_in,
    opened,
    source_of,
)
from jaxvi._trace.walker import DOOR, Walker

_RULE_DEPTH = 2  # a rule may call its own function, so derivatives are compared up to this order
# Parameters that restate what the equation's jaxpr says, or that `_rule` stands for.
RESTATED = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "custom_vmap_call": {"rule", "in_tree", "out_tree"},
    DOOR: {"elsewhere", "across_lanes"},
}
_keys: weakref.WeakKeyDictionary[Any, dict[int, "_Key"]] = weakref.WeakKeyDictionary()
_canonical: weakref.WeakValueDictionary["_Key", Any] = weakref.WeakValueDictionary()
_lock = threading.Lock()


class _Same:
    """Equal to another wrapper of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class _Key:
    """A long tuple that is hashed once."""

    def __init__(self, parts: list[Any]) -> None:
        self.parts = tuple(parts)
        self.hash = hash(self.parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.hash == other.hash and self.parts == other.parts

    def __hash__(self) -> int:
        return self.hash


def _callback(fn: Any, depth: int = 0) -> Any:
    """A callback reads its variables when it runs, so the same code on the same ones will do."""
    if hasattr(fn, "callback_func"):
        return _callback(fn.callback_func), getattr(fn, "in_tree", None)
    if isinstance(fn, types.MethodType):
        return _Same(fn.__func__), _Same(fn.__self__)
    if not isinstance(fn, types.FunctionType) or depth > 2:
        return _Same(fn)
    defaults = [*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]
    cells = [*(fn.__closure__ or ()), *defaults, fn.__code__, fn.__globals__]
    return tuple(map(_Same, cells))


def _value(value: Any, depth: int) -> Any:
    if isinstance(value, (Jaxpr, ClosedJaxpr)):
        jaxpr, consts = opened(value)
        return _jaxpr(jaxpr, depth), *(_value(const, depth) for const in consts)
    if isinstance(value, (tuple, list)):
        return tuple(_value(item, depth) for item in value)
    if isinstance(value, jax.Array):
        return _Same(value)
    if isinstance(value, (float, complex, np.generic)) or hasattr(value, "__array_interface__"):
        array = np.asarray(value)
        data = array.tobytes()
        return array.dtype, array.shape, data if len(data) < 64 else hashlib.sha256(data).digest()
    if hasattr(value, "callback_func"):
        return _callback(value)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


def traced_rule(equation: Any) -> Any:
    """The jaxpr of a custom rule for a derivative, or None if it cannot be traced here."""
    types = [variable.aval for variable in equation.invars]
    first = equation.params.get("num_consts", 0)
    moving = [i for i in range(first, len(types)) if jnp.issubdtype(types[i].dtype, jnp.inexact)]
    is_forward = equation.primitive.name == "custom_jvp_call"

    def derivative(args: list[Any], changes: list[Any]) -> Any:
        def call(*values: Any) -> Any:
            given = dict(zip(moving, values))
            return bind(equation, [given.get(i, arg) for i, arg in enumerate(args)])

        if is_forward:
            return jax.jvp(call, [args[i] for i in moving], changes)
        out, pullback = jax.vjp(call, *(args[i] for i in moving))
        return out, pullback(changes)

    changes = [types[i] for i in moving] if is_forward else [v.aval for v in equation.outvars]
    try:
        return jax.make_jaxpr(derivative)(types, changes)
    except Exception:  # such a rule may never be needed
        return None


def _rule(equation: Any, depth: int) -> Any:
    """A rule for a derivative may read what the function itself does not. Ours never do."""
    rule = equation.params.get("jvp_jaxpr_fun", equation.params.get("bwd"))
    if depth == _RULE_DEPTH or is_written_in(rule):
        return source_of(rule)
    traced = traced_rule(equation)
    return object() if traced is None else _value(traced, depth + 1)


class _Fingerprint(Walker):
    """A variable stands for the place at which its equation is written among the `parts`."""

    def __init__(self, jaxpr: Any, depth: int) -> None:
        self.depth, self.parts = depth, [len(jaxpr.constvars), *(v.aval for v in inputs(jaxpr))]

    def constant(self, value: Any, aval: Any) -> Any:
        return aval, _value(np.asarray(value), self.depth)

    def step(self, equation: Any, args: list[Any]) -> list[Any]:
        name, params, parts = equation.primitive.name, equation.params, self.parts
        parts += [equation.primitive, tuple(args), equation.ctx]
        if name == "jit" and is_written_in(params["jaxpr"], "cache.py"):  # cached, and very long
            parts.append(_Same(params["jaxpr"]))
        else:
            skipped = RESTATED.get(name, ())
            parts += [(k, _value(v, self.depth)) for k, v in params.items() if k not in skipped]
        if name in ("custom_jvp_call", "custom_vjp_call"):
            parts.append(_rule(equation, self.depth))
        return [(len(parts), i) for i in range(len(equation.outvars))]


def _jaxpr(jaxpr: Any, depth: int) -> _Key:
    if depth not in (known := _keys.setdefault(jaxpr, {})):
        walk = _Fingerprint(jaxpr, depth)
        results = walk.run(jaxpr, range(len(inputs(jaxpr))))
        known[depth] = _Key([*walk.parts, tuple(results)])
    return known[depth]


def canonical(jaxpr: Any) -> Any:
    """The first jaxpr still alive that computes the same: any cache can key on its identity."""
    key = _jaxpr(jaxpr, 0)
    with _lock:
        return _canonical.setdefault(key, jaxpr)
