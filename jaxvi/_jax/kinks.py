"""Restate a function with kinks as a smooth one of x and of weights on its pieces.

max(a, b) becomes t a + (1 - t) b, with t in [0, 1] complementary to b - a. A larger maximum has
weights in a simplex, and a norm |v| becomes q . v with q in the unit ball. Where the weights meet
their conditions the value is the function's own, and the gradient is a mix of its pieces'.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.internals import jaxprs_in_params
from jaxvi._jax.interpreter import Interpreter, is_float, rebind
from jaxvi._jax.smoothness import ROUGH, primitive_names
from jaxvi._jax.tracing import Closed

_TIE = 1e-6  # pieces this near, beside their size, count as tied


class Unliftable(Exception):
    """A kink inside a loop, a sort, or a jump."""


class Kink(NamedTuple):
    """An array of kinks of one kind. All fields but `lower` and `upper` are traced."""

    lower: Any  # of its unknowns
    upper: Any
    start: Array
    conditions: Array  # complementary to the unknowns; the last axis is one kink's
    gap: Array  # how far the weighted value is from the true one
    is_tied: Array
    switch: Array | None = None  # for a comparison, what is compared with 0


class _Term(NamedTuple):
    """A value that depends on x, and what it is made of along a last axis of `parts`."""

    value: Any
    kind: str = "plain"  # or "max", "hinge", "squares" or "test"
    parts: Any = None


def _kind(arg: Any) -> str:
    return arg.kind if isinstance(arg, _Term) else "constant"


class _Lifter(Interpreter):
    tracked = _Term

    def __init__(self, weights: Array | None, bumps: Sequence[Array] | None) -> None:
        self.weights, self.bumps, self.used = weights, bumps, 0
        self.kinks: list[Kink] = []
        self.lifted: dict[int, tuple[Any, Array]] = {}

    def _unknowns(self, shape: tuple[int, ...], start: Array) -> Array:
        if self.weights is None:
            return start
        self.used += math.prod(shape)
        return self.weights[self.used - math.prod(shape) : self.used].reshape(shape)

    def _add(self, value: Array, lower: Any, upper: Any, *fields: Any) -> Array:
        lower, upper = (np.broadcast_to(b, fields[0].shape).ravel() for b in (lower, upper))
        self.kinks.append(Kink(lower, upper, *fields))
        return value if self.bumps is None else value + self.bumps[len(self.kinks) - 1]

    def _either(self, lead: Array, size: Any, value_of: Any, switch: Array | None) -> Array:
        start = jnp.full((*lead.shape, 1), 0.5, lead.dtype)
        t = self._unknowns(start.shape, start)[..., 0]
        off = jnp.abs(t - (lead > 0))
        tied = (jnp.abs(lead) <= _TIE * size) | (off > _TIE)
        return self._add(
            value_of(t), 0, 1, start, -lead[..., None], off * jnp.abs(lead), tied, switch
        )

    def _largest(self, pieces: Array) -> Array:
        count, top = pieces.shape[-1], pieces.max(-1, keepdims=True)
        if count == 2:
            a, b = pieces[..., 0], pieces[..., 1]
            return self._either(a - b, jnp.abs(top[..., 0]), lambda t: b + t * (a - b), None)
        start = jnp.concatenate([jnp.full_like(pieces, 1 / count), top], -1)
        t, level = jnp.split(self._unknowns(start.shape, start), [count], -1)
        conditions = jnp.concatenate([level - pieces, 1 - t.sum(-1, keepdims=True)], -1)
        gap = (jnp.abs(t) * (top - pieces)).sum(-1) + jnp.abs(conditions[..., -1])
        tied = (top - pieces <= _TIE * jnp.abs(top)).sum(-1) > 1
        lower = np.append(np.zeros(count), -np.inf)
        value = (t * pieces).sum(-1)
        return self._add(
            value, lower, np.inf, start, conditions, gap, tied | (t.max(-1) < 1 - _TIE)
        )

    def _norm(self, v: Array) -> Array:
        length = jnp.sqrt((v * v).sum(-1, keepdims=True))
        start = jnp.concatenate([v / (length + 1), length + 1], -1)
        q, pull = jnp.split(self._unknowns(start.shape, start), [v.shape[-1]], -1)
        room = 1 - (q * q).sum(-1, keepdims=True)
        gap = jnp.abs(length[..., 0] - (q * v).sum(-1)) + jnp.maximum(-room[..., 0], 0)
        lower, conditions = (
            np.append(np.full(v.shape[-1], -np.inf), 0),
            jnp.concatenate([pull * q - v, room / 2], -1),
        )
        return self._add(
            (q * v).sum(-1), lower, np.inf, start, conditions, gap, length[..., 0] <= _TIE
        )

    def value(self, arg: Any) -> Any:
        """A maximum gets its weights only when it is used, so that nested ones become one."""
        if not isinstance(arg, _Term):
            return arg
        if arg.kind in ("plain", "squares"):
            return arg.value
        if id(arg.parts) not in self.lifted:
            is_test = arg.kind == "test"
            found = (
                self._either(arg.parts, 1, lambda t: t, arg.parts)
                if is_test
                else self._largest(arg.parts)
            )
            self.lifted[id(arg.parts)] = arg.parts, found
        return self.lifted[id(arg.parts)][1]

    def _pieces(self, arg: Any, like: Any) -> Array:
        is_max = isinstance(arg, _Term) and arg.kind in ("max", "hinge")
        pieces = arg.parts if is_max else jnp.asarray(self.value(arg), like.dtype)[..., None]
        return jnp.broadcast_to(pieces, (*like.shape, pieces.shape[-1]))

    def _maximum(self, args: Sequence[Any], like: Any, kind: str = "max") -> _Term:
        pieces = jnp.concatenate([self._pieces(arg, like) for arg in args], -1)
        return _Term(pieces.max(-1), kind, pieces)

    def _negated(self, arg: Any) -> _Term:
        return _Term(-self.value(arg))

    def _kinked(self, name: str, args: list[Any], params: Any, like: Any) -> Any:
        if name == "abs":
            return self._maximum(
                [_Term(self.value(args[0])), self._negated(args[0])], like, "hinge"
            )
        if name == "max":
            at_zero = any(
                isinstance(a, (float, np.ndarray, np.generic)) and not np.any(a) for a in args
            )
            is_simple = all(_kind(arg) not in ("max", "hinge") for arg in args)
            return self._maximum(args, like, "hinge" if at_zero and is_simple else "max")
        if name == "reduce_max":
            pieces = _gathered(self._pieces(args[0], args[0].value), params["axes"], like)
            return _Term(pieces.max(-1), "max", pieces)
        if name == "clamp":
            return self._kinked("min", [self._kinked("max", args[:2], {}, like), args[2]], {}, like)
        opposite = self._kinked(
            name.replace("min", "max"), list(map(self._negated, args)), params, like
        )
        return self._negated(opposite)

    def _squares(self, equation: Any, args: list[Any]) -> Any:
        """The numbers whose squares the result adds up, or None."""
        name, like = equation.primitive.name, equation.outvars[0].aval
        is_twice = len(args) == 2 and args[0] is args[1]
        if (
            name == "square"
            or (name == "integer_pow" and equation.params["y"] == 2)
            or (name == "mul" and is_twice)
        ):
            # A squared hinge has no kink.
            return (args[0].value if args[0].kind == "hinge" else self.value(args[0]))[..., None]
        if name == "dot_general" and is_twice and not like.shape:
            return self.value(args[0]).ravel() if args[0].value.ndim == 1 else None
        if not all(_kind(arg) == "squares" for arg in args):
            return None
        if name == "add":
            return jnp.concatenate(
                [jnp.broadcast_to(a.parts, (*like.shape, a.parts.shape[-1])) for a in args], -1
            )
        return (
            _gathered(args[0].parts, equation.params["axes"], like)
            if name == "reduce_sum"
            else None
        )

    def step(self, equation: Any, args: list[Any]) -> list[Any]:
        is_nested = equation.primitive.name in ("scan", "while", "cond")
        if not is_nested or not any(isinstance(arg, _Term) for arg in args):
            return super().step(equation, args)
        inside = set().union(*map(primitive_names, jaxprs_in_params(equation.params)))
        if inside & (ROUGH - {"lt"}) or (
            equation.primitive.name == "cond" and isinstance(args[0], _Term)
        ):
            raise Unliftable
        return list(map(_Term, rebind(equation, list(map(self.value, args)))))

    def apply(self, equation: Any, args: list[Any]) -> list[Any]:
        name, params, like = equation.primitive.name, equation.params, equation.outvars[0].aval
        true = [arg.value if isinstance(arg, _Term) else arg for arg in args]
        kind = _kind(args[0])
        if name in ("stop_gradient", "eq", "ne", "is_finite"):  # guards, as in logsumexp
            return rebind(equation, true)
        if name in ("max", "min", "abs", "clamp", "reduce_max", "reduce_min") and is_float(
            equation.outvars[0]
        ):
            return [self._kinked(name, args, params, like)]
        if name in ("gt", "ge", "lt", "le", "sign"):
            lead = self.value(args[0]) - (0 if name == "sign" else self.value(args[1]))
            test = _Term(rebind(equation, true)[0], "test", -lead if name[0] == "l" else lead)
            return [_Term(2 * self.value(test) - 1) if name == "sign" else test]
        if kind == "test" and name == "select_n":
            no, yes = map(self.value, args[1:])
            return [_Term(no + self.value(args[0]) * (yes - no))]
        if kind == "test" and name == "convert_element_type" and is_float(equation.outvars[0]):
            return [_Term(self.value(args[0]).astype(like.dtype))]
        if name == "convert_element_type" and like.dtype == true[0].dtype:
            return args
        if name in ROUGH or any(_kind(arg) == "test" for arg in args):
            raise Unliftable
        if name == "sqrt" and kind == "squares":
            return [_Term(self._norm(args[0].parts))]
        if (roots := self._squares(equation, args)) is not None:
            return [_Term((roots * roots).sum(-1), "squares", roots)]
        return list(map(_Term, rebind(equation, list(map(self.value, args)))))


def _gathered(parts: Array, axes: Sequence[int], like: Any) -> Array:
    """With these axes moved into the last."""
    return jnp.moveaxis(parts, axes, range(-len(axes) - 1, -1)).reshape(*like.shape, -1)


def weighted(
    fn: Closed,
    args: Sequence[Array],
    weights: Array | None = None,
    bumps: Sequence[Array] | None = None,
) -> tuple[Array, list[Kink]]:
    """`fn(*args)` with the kinks in its last argument replaced, and those kinks.

    `bumps` are added to the kinks' values, for the derivative in each.
    """
    lifter, (*fixed, y) = _Lifter(weights, bumps), fn.operands(args)
    return lifter.value(lifter.run(fn.jaxpr, [*fixed, _Term(y)])[0]), lifter.kinks


def kink_bounds(
    fn: Closed, args: Sequence[Any]
) -> list[tuple[np.ndarray, np.ndarray, tuple[int, ...]]] | None:
    """For each kink the bounds of its unknowns, and its shape; None if one cannot be lifted."""
    found: list[Any] = []
    try:
        jax.eval_shape(
            lambda *a: found.extend((k.lower, k.upper, k.gap.shape) for k in weighted(fn, a)[1]),
            *args,
        )
    except Unliftable:
        return None
    return found
