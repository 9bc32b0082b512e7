"""Take the costly part of a loop's step that is the same in every step out of the loop.

The Jacobian of g(Ax) multiplies A by the same seeds each time, which can be most of a sparse
Newton step. XLA leaves that in the loop, since the result is larger than the operands.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

from jaxvi._jax.internals import bind
from jaxvi._jax.interpreter import Interpreter
from jaxvi._jax.smoothness import primitive_names
from jaxvi._jax.tracing import close

C = TypeVar("C")

_COSTLY = {"dot_general", "bcoo_dot_general", "conv_general_dilated", "scatter-add"}


class _Moving(NamedTuple):
    value: Any


class _Splitter(Interpreter):
    """With no `ready` results it collects them, and computes nothing that moves."""

    tracked = _Moving

    def __init__(self, ready: Iterator[list[Any]] | None = None) -> None:
        self.ready, self.found = ready, list[list[Any]]()

    def step(self, equation: Any, args: list[Any]) -> list[Any]:
        name, count = equation.primitive.name, len(equation.outvars)
        if name == "jit" and primitive_names(equation.params["jaxpr"].jaxpr) & _COSTLY:
            return self.run(equation.params["jaxpr"], args)
        if equation.effects or any(isinstance(arg, _Moving) for arg in args):
            if self.ready is None:
                return [_Moving(None)] * count
            return list(map(_Moving, bind(equation, list(map(self.value, args)))))
        if name not in _COSTLY:
            return bind(equation, args)
        if self.ready is not None:
            return next(self.ready)
        self.found.append(bind(equation, args))
        return self.found[-1]


def without_invariants(step: Callable[[C], C], carry: C) -> Callable[[C], C]:
    """The same step, whose products of constants are computed now."""
    closed, ahead = close(step, carry), _Splitter()
    ahead.run(closed.jaxpr, [*closed.consts, *[_Moving(None)] * len(jax.tree.leaves(carry))])

    def rest(carry: C) -> C:
        inside = _Splitter(iter(ahead.found))
        results = inside.run(closed.jaxpr, [*closed.consts, *map(_Moving, jax.tree.leaves(carry))])
        return closed.outputs.unflatten(list(map(inside.value, results)))

    return rest
