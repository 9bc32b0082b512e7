"""Restate a function with kinks as a smooth one of x and of some excesses, for a minimiser.

max(a, b) becomes a + e, with e >= 0 complementary to e - (b - a). Unlike a weight on the pieces,
an excess is a function of x, so each side of a kink is one side of its pair.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.internals import opened
from jaxvi._trace.closures import Closed
from jaxvi._trace.interpreter import Interpreter, is_float, rebind
from jaxvi._trace.kinks import guards
from jaxvi._trace.squares import gathered


class _Varying(NamedTuple):
    value: Any


class _Splitter(Interpreter):
    tracked = _Varying

    def __init__(self, excesses: Array | None) -> None:
        self.excesses, self.used = excesses, 0
        self.leads: list[Array] = []
        self.guards: set[int] = set()

    def _larger(self, a: Any, b: Any) -> Array:
        a, b = jnp.where(a == -jnp.inf, b - 1, a), jnp.where(b == -jnp.inf, a - 1, b)
        self.leads.append(lead := b - a)
        if self.excesses is None:
            return jnp.maximum(a, b)
        self.used += lead.size
        own = self.excesses[self.used - lead.size : self.used]
        return a + own.reshape(lead.shape).astype(lead.dtype)

    def _largest(self, pieces: Array) -> Array:
        while (count := pieces.shape[-1]) > 1:
            first, second, odd = jnp.split(pieces, [count // 2, count - count % 2], -1)
            pieces = jnp.concatenate([self._larger(first, second), odd], -1)
        return pieces[..., 0]

    def run(self, body: Any, args: Sequence[Any]) -> list[Any]:
        self.guards |= guards(opened(body)[0])
        return super().run(body, args)

    def step(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        is_whole = equation.primitive.name in ("scan", "while", "cond")
        if id(equation) in self.guards or is_whole:
            return list(map(_Varying, rebind(equation, list(map(self.value, args)))))
        return super().step(equation, args)

    def apply(self, equation: Any, args: list[Any]) -> list[_Varying]:
        name, values = equation.primitive.name, list(map(self.value, args))
        larger, like = self._larger, equation.outvars[0].aval
        axes = equation.params.get("axes")
        rules: dict[str, Any] = {
            "max": larger,
            "min": lambda a, b: -larger(-a, -b),
            "abs": lambda a: larger(a, -a),
            "clamp": lambda low, a, high: -larger(-larger(low, a), -high),
            "reduce_max": lambda a: self._largest(gathered(a[..., None], axes, like)),
            "reduce_min": lambda a: -self._largest(gathered(-a[..., None], axes, like)),
        }
        if name in rules and is_float(equation.invars[0]):
            return [_Varying(rules[name](*values).astype(like.dtype))]
        return list(map(_Varying, rebind(equation, values)))


def split(fn: Closed, args: Sequence[Array], excesses: Array | None) -> tuple[Array, Array]:
    """`fn(*args)` with these excesses for the kinks in its last argument, and each one's b - a.

    With no excesses, it takes the true ones. A jump, a sort or a kink in a loop stays as it is.
    """
    splitter, (*fixed, y) = _Splitter(excesses), fn.operands(args)
    value = splitter.value(splitter.run(fn.jaxpr, [*fixed, _Varying(y)])[0])
    leads = [y[:0], *(lead.ravel().astype(y.dtype) for lead in splitter.leads)]
    return jnp.asarray(value, y.dtype), jnp.concatenate(leads)
