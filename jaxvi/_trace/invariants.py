"""Compute now the part of a function that does not depend on its arguments.

The Jacobian of g(Ax) multiplies A by the same seeds in every step, which can be most of a sparse
Newton step. XLA leaves that in the loop, since the result is larger than the operands.
"""

from collections.abc import Callable, Iterator, Set
from typing import Any, NamedTuple

import jax

from jaxvi._jax.internals import bind, names_an_axis, primitive_names
from jaxvi._trace.closures import Closed
from jaxvi._trace.walker import Walker

PRODUCTS = {"dot_general", "bcoo_dot_general", "conv_general_dilated", "scatter-add"}


class _Moving(NamedTuple):
    value: Any


class _Splitter(Walker):
    """With no `ready` results it collects them, and computes nothing that moves."""

    def __init__(self, names: Set[str] | None, ready: Iterator[list[Any]] | None = None) -> None:
        self.names, self.ready, self.found = names, ready, list[list[Any]]()

    def entered(self, equation: Any) -> Any:
        body = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
        return body if body and (self.names is None or primitive_names(body) & self.names) else None

    def apply(self, equation: Any, args: list[Any]) -> list[Any]:
        has_effects = equation.effects and not names_an_axis(equation)
        if has_effects or any(isinstance(arg, _Moving) for arg in args):
            if self.ready is None:
                return [_Moving(None)] * len(equation.outvars)
            return list(map(_Moving, bind(equation, list(map(_value, args)))))
        if self.names is not None and equation.primitive.name not in self.names:
            return bind(equation, args)
        if self.ready is not None:
            return next(self.ready)
        self.found.append(bind(equation, args))
        return self.found[-1]


def _value(arg: Any) -> Any:
    return arg.value if isinstance(arg, _Moving) else arg


def without_invariants(fn: Closed, names: Set[str] | None = None) -> Callable[..., Any]:
    """The same function, with its constant operations done now: those in `names`, or all."""
    ahead, count = _Splitter(names), len(fn.jaxpr.invars) - len(fn.consts)
    ahead.run(fn.jaxpr, [*fn.consts, *[_Moving(None)] * count])

    def rest(*args: Any) -> Any:
        operands = [*fn.consts, *map(_Moving, jax.tree.leaves(args))]
        results = _Splitter(names, iter(ahead.found)).run(fn.jaxpr, operands)
        return fn.outputs.unflatten(list(map(_value, results)))

    return rest
