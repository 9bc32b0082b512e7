"""Which outputs of a function are convex, by the rules of disciplined convex programming.

Signs and exponents are data, so the answer is computed by the program, for each entry.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._trace.closures import close
from jaxvi._trace.interpreter import Interpreter, is_float, rebind
from jaxvi._trace.smoothness import LINEAR
from jaxvi._trace.squares import is_square
from jaxvi._trace.walker import called


class Curvature(NamedTuple):
    """For each entry, what it may have. In the walk these are counts, which linear maps add up."""

    up: Any  # a part that curves upwards
    down: Any
    high: Any  # a part that is no polynomial of degree 2
    loose: Any  # a part that is no square of something affine, so that its root is no norm

    @property
    def bent(self) -> Any:
        return self.up + self.down

    def negated(self) -> "Curvature":
        return Curvature(self.down, self.up, self.high, 1 + 0 * self.loose)


class _Value(NamedTuple):
    value: Any
    marks: Curvature


def _rising(inner: Curvature, is_convex: bool) -> Curvature:
    """After a function that never falls, and is convex or else concave."""
    one = 1 + 0 * inner.up
    return Curvature(one, inner.down, one, one) if is_convex else Curvature(inner.up, one, one, one)


def _power(base: Curvature, exponent: Any) -> Curvature:
    """A power that is not whole is defined only where its base is not negative."""
    one, is_whole = 1 + 0 * base.up, exponent % 1 == 0
    is_convex = jnp.where(
        is_whole, (exponent > 0) & (exponent % 2 == 0), (exponent - 1) * exponent > 0
    )
    is_norm, is_root = (exponent == 0.5) & (base.loose == 0), (exponent > 0) & (exponent < 1)
    up = jnp.where(is_root & ~is_norm, base.up, one)
    down = jnp.where(is_norm, 0, jnp.where(is_convex, base.bent, one))
    higher = jnp.where(exponent == 2, base.bent, one)
    return Curvature(up, down, higher, higher)


_RISING = {"exp": True, "exp2": True, "expm1": True, "log": False, "log1p": False}


class _Reader(Interpreter):
    tracked = _Value

    def track(self, value: Any) -> _Value:
        zero = jnp.zeros(jnp.shape(value), jnp.float32)
        return _Value(value, Curvature(zero, zero, zero, zero + (value < 0)))

    def entered(self, equation: Any) -> Any:
        return called(equation, rules=True)

    def step(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        if equation.primitive.name in ("while", "cond") and any(map(self._moves, args)):
            return self.apply(equation, args)  # pieces that are convex need not join up so
        return super().step(equation, args)

    def _moves(self, arg: Any) -> bool:
        return isinstance(arg, _Value)

    def _through(self, equation: Any, args: list[Any], marks: list[Any]) -> list[Curvature]:
        """The equation applied to each count. An operand with no marks is passed as it is."""

        def one(field: int) -> list[Array]:
            own = lambda a, m, v: a if m is None else m[field].astype(v.aval.dtype)
            counts = rebind(equation, list(map(own, args, marks, equation.invars)))
            return [jnp.minimum(count, 1).astype(jnp.float32) for count in counts]

        return [Curvature(*fields) for fields in zip(*map(one, range(len(Curvature._fields))))]

    def _scaled(self, equation: Any, args: list[Any]) -> Curvature:
        """A product with a constant, whose negative entries turn the curvature round."""
        place = [*map(self._moves, args)].index(True)
        own, factor = args[place].marks, args[1 - place]

        def part(sign: int, marks: Curvature) -> Curvature:
            is_part = (sign * factor > 0).astype(jnp.result_type(factor))
            given = [marks if i == place else None for i in (0, 1)]
            if equation.primitive.name == "div":
                return Curvature(*(count * is_part.astype(count.dtype) for count in marks))
            return self._through(equation, [is_part, is_part], given)[0]

        return jax.tree.map(jnp.add, part(1, own), part(-1, own.negated()))

    def _marks(self, equation: Any, args: list[Any]) -> list[Curvature] | None:
        name, moving = equation.primitive.name, [*map(self._moves, args)]
        floats = [*map(is_float, equation.invars)]
        if not all(map(is_float, equation.outvars)) or any(m > f for m, f in zip(moving, floats)):
            return None
        marks: list[Any] = [m.marks if f else None for m, f in zip(self._all_tracked(args), floats)]
        first, second = marks[0], marks[-1]
        if name == "neg":
            return [first.negated()]
        if name == "sub":
            return [jax.tree.map(jnp.add, first, second.negated())]
        if name in LINEAR:
            return self._through(equation, args, marks)
        if name in ("mul", "dot_general", "div") and sum(moving) == 1:
            return [self._scaled(equation, args)] if moving[0] or name != "div" else None
        if is_square(equation, args):
            ones = [jnp.ones_like(args[0].value)] * 2
            given = [_power(first, 2), None] if name == "dot_general" else None
            return self._through(equation, ones, given) if given else [_power(first, 2)]
        if name in ("mul", "dot_general"):
            ones = [jnp.ones_like(arg.value) for arg in args]
            left = self._through(equation, ones, [first._replace(high=first.bent), None])[0]
            right = self._through(equation, ones, [None, second._replace(high=second.bent)])[0]
            one = 1 + 0 * left.up
            return [Curvature(one, one, left.high + right.high, one)]
        if name in ("integer_pow", "sqrt") or (name == "pow" and not moving[1]):
            return [_power(first, args[1] if name == "pow" else equation.params.get("y", 0.5))]
        if name == "abs":
            return [_rising(first, True)._replace(down=first.bent)]
        if name in ("max", "min"):
            return [_rising(jax.tree.map(jnp.add, first, second), name == "max")]
        if name in ("reduce_max", "reduce_min"):
            summed = jax.tree.map(lambda count: count.sum(equation.params["axes"]), first)
            return [_rising(summed, name == "reduce_max")]
        return [_rising(first, _RISING[name])] if name in _RISING else None

    def apply(self, equation: Any, args: list[Any]) -> list[_Value]:
        values = rebind(equation, list(map(self.value, args)))
        marks = self._marks(equation, args) or [Curvature(1.0, 1.0, 1.0, 1.0)] * len(values)
        shaped = lambda value: (
            lambda count: jnp.zeros(jnp.shape(value), jnp.float32) + jnp.float32(count)
        )
        return [_Value(v, jax.tree.map(shaped(v), own)) for v, own in zip(values, marks)]


def curvature_of(fn: Callable[[Array], Array], x: Array) -> Curvature:
    """Flags for each output. Where one is False, that holds at every x at which `fn` is defined."""
    closed, reader, zero = close(fn, x), _Reader(), jnp.zeros(x.shape, jnp.float32)
    *fixed, _ = closed.operands((x,))
    results = reader.run(closed.jaxpr, [*fixed, _Value(x, Curvature(zero, zero, zero, zero + 1))])
    return jax.tree.map(lambda count: count > 0, reader._all_tracked(results)[0].marks)
