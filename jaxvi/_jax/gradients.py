"""`jax.grad(f)` at a third of the cost of its trace, which every call outside `jit` pays."""

import types
from collections.abc import Callable
from typing import Any

import jax

from jaxvi._jax.internals import all_equations, may_tune
from jaxvi._jax.tracing import Closed, close


def _placeholder(x: Any) -> Any:
    return x


def _fills(fn: Any, model: Any, found: list[Any]) -> bool:
    """Whether `fn` is `model` in all that it closes over, but for what is `found` in one place."""
    if model is _placeholder:
        found.append(fn)
        return True
    if not isinstance(model, types.FunctionType):
        return fn is model
    if not isinstance(fn, types.FunctionType) or fn.__code__ is not model.__code__:
        return False
    cells = zip(fn.__closure__ or (), model.__closure__ or ())
    return all(_fills(own.cell_contents, other.cell_contents, found) for own, other in cells)


_MODEL = jax.grad(_placeholder)
_gradient = jax.jit(lambda f, x: jax.grad(f)(x), inline=True)


def _is_plain(f: Closed) -> bool:
    """A rule of the user's may read anything, and JAX words the errors of its own `grad` best."""
    is_scalar = jax.tree_util.treedef_is_leaf(f.outputs) and [r.shape for r in f.results] == [()]
    has_rule = any(e.primitive.name.startswith("custom") for e in all_equations(f.jaxpr))
    return is_scalar and not has_rule and not f.jaxpr.effects


def with_cached_gradient(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The same function. If it is `jax.grad(f)`, f is traced anew but differentiated only once."""
    is_wrapped = type(fn) is jax.tree_util.Partial and not fn.args and not fn.keywords
    found: list[Any] = []
    if not may_tune() or not _fills(fn.func if is_wrapped else fn, _MODEL, found):  # type: ignore[attr-defined]
        return fn
    return lambda x: _gradient(f, x) if _is_plain(f := close(found[0], x)) else fn(x)
