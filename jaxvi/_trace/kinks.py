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

from jaxvi._jax.internals import jaxprs_in_params, opened, primitive_names
from jaxvi._jax.pytree import is_traced
from jaxvi._trace.closures import Closed
from jaxvi._trace.formulas import is_hypot
from jaxvi._trace.interpreter import Interpreter, is_float, rebind
from jaxvi._trace.smoothness import GUARDS, ROUGH
from jaxvi._trace.squares import (
    LAYOUTS,
    carried_parts,
    gathered,
    is_square,
    parts_of_square,
    spread,
)

_TIE = 1e-6  # pieces this near, beside their size, count as tied
_SUMS = {"add", "reduce_sum", *LAYOUTS}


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
    kind: str = "plain"  # or "max", "hinge", "positive", "squares" or "test"
    parts: Any = None


def _kind(arg: Any) -> str:
    return arg.kind if isinstance(arg, _Term) else "constant"


def _true(arg: Any) -> Any:
    return arg.value if isinstance(arg, _Term) else arg


def guards(jaxpr: Any) -> set[int]:
    """The equations that pass no slope on, such as those that find the shift of a softmax."""
    needed, found = set(map(id, jaxpr.outvars)), set()
    for equation in reversed(jaxpr.eqns):
        if equation.primitive.name in GUARDS or needed.isdisjoint(map(id, equation.outvars)):
            found.add(id(equation))
        else:
            needed.update(map(id, equation.invars))
    return found


class _Lifter(Interpreter):
    tracked = _Term

    def __init__(self, weights: Array | None, bumps: Sequence[Array] | None) -> None:
        self.weights, self.bumps, self.used = weights, bumps, 0
        self.kinks: list[Kink] = []
        self.guards: set[int] = set()
        self.lifted: dict[int, tuple[Any, Array]] = {}

    def _unknowns(self, shape: tuple[int, ...], start: Array) -> Array:
        if self.weights is None:
            return start
        self.used += math.prod(shape)
        own = self.weights[self.used - math.prod(shape) : self.used]
        return own.reshape(shape).astype(start.dtype)

    def _add(self, value: Array, lower: Any, upper: Any, *fields: Any) -> Array:
        lower, upper = (np.broadcast_to(b, fields[0].shape).ravel() for b in (lower, upper))
        self.kinks.append(Kink(lower, upper, *fields))
        if self.bumps is None:
            return value
        return value + self.bumps[len(self.kinks) - 1].astype(value.dtype)

    def _either(self, lead: Array, size: Any, value_of: Any, switch: Array | None) -> Array:
        start = jnp.full((*lead.shape, 1), 0.5, lead.dtype)
        t = self._unknowns(start.shape, start)[..., 0]
        off = jnp.abs(t - (lead > 0))
        tied = (jnp.abs(lead) <= _TIE * size) | (off > _TIE)
        gap = off * jnp.abs(lead)
        return self._add(value_of(t), 0, 1, start, -lead[..., None], gap, tied, switch)

    def _largest(self, pieces: Array) -> Array:
        count, top = pieces.shape[-1], pieces.max(-1, keepdims=True)
        if count == 2:
            a, b = pieces[..., 0], pieces[..., 1]
            a, b = jnp.where(a == -jnp.inf, b - 1, a), jnp.where(b == -jnp.inf, a - 1, b)
            return self._either(a - b, jnp.abs(top[..., 0]), lambda t: b + t * (a - b), None)
        start = jnp.concatenate([jnp.full_like(pieces, 1 / count), top], -1)
        t, level = jnp.split(self._unknowns(start.shape, start), [count], -1)
        is_masked = pieces == -jnp.inf
        below = lambda height: jnp.where(is_masked, 1, height - pieces)
        conditions = jnp.concatenate([below(level), 1 - t.sum(-1, keepdims=True)], -1)
        gap = (jnp.abs(t) * below(top)).sum(-1) + jnp.abs(conditions[..., -1])
        tied = (top - pieces <= _TIE * jnp.abs(top)).sum(-1) > 1
        lower = np.append(np.zeros(count), -np.inf)
        value = (t * jnp.where(is_masked, 0, pieces)).sum(-1)
        is_shared = tied | (t.max(-1) < 1 - _TIE)
        return self._add(value, lower, np.inf, start, conditions, gap, is_shared)

    def _norm(self, v: Array) -> Array:
        length = jnp.sqrt((v * v).sum(-1, keepdims=True))
        start = jnp.concatenate([v / (length + 1), length + 1], -1)
        q, pull = jnp.split(self._unknowns(start.shape, start), [v.shape[-1]], -1)
        room = 1 - (q * q).sum(-1, keepdims=True)
        gap = jnp.abs(length[..., 0] - (q * v).sum(-1)) + jnp.maximum(-room[..., 0], 0)
        lower = np.append(np.full(v.shape[-1], -np.inf), 0)
        conditions = jnp.concatenate([pull * q - v, room / 2], -1)
        at_tip = length[..., 0] <= _TIE
        return self._add((q * v).sum(-1), lower, np.inf, start, conditions, gap, at_tip)

    def value(self, arg: Any) -> Any:
        """A maximum gets its weights only when it is used, so that nested ones become one."""
        if not isinstance(arg, _Term):
            return arg
        if arg.kind in ("plain", "positive", "squares"):
            return arg.value
        if id(arg.parts) not in self.lifted:
            is_test = arg.kind == "test"
            parts = arg.parts
            found = self._either(parts, 1, lambda t: t, parts) if is_test else self._largest(parts)
            self.lifted[id(arg.parts)] = arg.parts, found
        return self.lifted[id(arg.parts)][1]

    def _pieces(self, arg: Any, like: Any) -> Array:
        is_max = isinstance(arg, _Term) and arg.kind in ("max", "hinge")
        pieces = arg.parts if is_max else jnp.asarray(self.value(arg), like.dtype)[..., None]
        return spread(pieces, like)

    def _maximum(self, args: Sequence[Any], like: Any, kind: str = "max") -> _Term:
        pieces = jnp.concatenate([self._pieces(arg, like) for arg in args], -1)
        return _Term(pieces.max(-1), kind, pieces)

    def _negated(self, arg: Any) -> _Term:
        return _Term(-self.value(arg))

    def _kinked(self, name: str, args: list[Any], params: Any, like: Any) -> Any:
        if name == "abs" and jnp.iscomplexobj(args[0].value):
            z = self.value(args[0])
            return _Term(self._norm(jnp.stack([z.real, z.imag], -1)))
        if name == "abs":
            both = [_Term(self.value(args[0])), self._negated(args[0])]
            return self._maximum(both, like, "hinge")
        if name == "max":
            literals = (a for a in args if isinstance(a, (float, np.ndarray, np.generic)))
            at_zero = any(not np.any(a) for a in literals)
            is_simple = all(_kind(arg) not in ("max", "hinge") for arg in args)
            return self._maximum(args, like, "hinge" if at_zero and is_simple else "max")
        if name == "reduce_max":
            pieces = gathered(self._pieces(args[0], args[0].value), params["axes"], like)
            return _Term(pieces.max(-1), "max", pieces)
        if name == "clamp":
            return self._kinked("min", [self._kinked("max", args[:2], {}, like), args[2]], {}, like)
        negated = list(map(self._negated, args))
        opposite = self._kinked(name.replace("min", "max"), negated, params, like)
        return self._negated(opposite)

    def _squares(self, equation: Any, args: list[Any]) -> Any:
        """The numbers whose squares the result adds up, or None."""
        if is_square(equation, args):
            return parts_of_square(equation, self._base(args[0]))
        parts = [arg.parts for arg in args if _kind(arg) == "squares"]
        constants = [arg for arg in args if _kind(arg) == "constant"]
        is_inverse = equation.primitive.name == "div" and _kind(args[0]) == "constant"
        if len(parts) + len(constants) < len(args) or is_inverse:
            return None
        return carried_parts(equation, parts, constants)

    def _base(self, arg: _Term) -> Array:
        """For a power above 1, which takes the kink out of a hinge."""
        return arg.value if arg.kind == "hinge" else self.value(arg)

    def _power(self, base: _Term, exponent: Any) -> Array:
        """Of a hinge or of squares. An exponent that is data may or may not leave a kink."""
        is_hinge = base.kind == "hinge"
        is_kink = exponent <= 1 if is_hinge else exponent == 0.5
        if not is_traced(is_kink) and not np.any(is_kink):
            return base.value**exponent
        if is_hinge:
            return jnp.where(is_kink, self.value(base), base.value) ** exponent
        smooth = jnp.where(is_kink, 1, base.value) ** exponent
        return jnp.where(is_kink, self._norm(base.parts), smooth)

    def run(self, body: Any, args: Sequence[Any]) -> list[Any]:
        self.guards |= guards(opened(body)[0])
        return super().run(body, args)

    def step(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        if id(equation) in self.guards:
            return rebind(equation, list(map(_true, args)))
        if not any(isinstance(arg, _Term) for arg in args):
            return super().step(equation, args)
        if is_hypot(equation):
            sides = jnp.stack(jnp.broadcast_arrays(*map(self.value, args)), -1)
            return [_Term(self._norm(sides.astype(equation.outvars[0].aval.dtype)))]
        if equation.primitive.name not in ("scan", "while", "cond"):
            return super().step(equation, args)
        inside = set().union(*map(primitive_names, jaxprs_in_params(equation.params)))
        branches = equation.primitive.name == "cond" and isinstance(args[0], _Term)
        if inside & (ROUGH - {"lt"}) or branches:
            raise Unliftable
        return list(map(_Term, rebind(equation, list(map(self.value, args)))))

    def apply(self, equation: Any, args: list[Any]) -> list[Any]:
        name, params, like = equation.primitive.name, equation.params, equation.outvars[0].aval
        true, kind = list(map(_true, args)), _kind(args[0])
        adds_positives = name in _SUMS and set(map(_kind, args)) == {"positive"}
        if (name == "exp" and is_float(equation.outvars[0])) or adds_positives:
            return [_Term(rebind(equation, list(map(self.value, args)))[0], "positive")]
        if name == "abs" and kind == "positive":  # as in logsumexp
            return args
        is_kink = name in ("max", "min", "abs", "clamp", "reduce_max", "reduce_min")
        if is_kink and is_float(equation.outvars[0]):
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
        if name == "pow" and kind in ("hinge", "squares") and _kind(args[1]) == "constant":
            return [_Term(self._power(*args).astype(like.dtype))]
        if (roots := self._squares(equation, args)) is not None:
            bases = [self._base(arg) if isinstance(arg, _Term) else arg for arg in args]
            return [_Term(rebind(equation, bases)[0], "squares", roots)]
        if name == "integer_pow" and params["y"] > 2:
            return list(map(_Term, rebind(equation, [self._base(args[0])])))
        return list(map(_Term, rebind(equation, list(map(self.value, args)))))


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
    value = lifter.value(lifter.run(fn.jaxpr, [*fixed, _Term(y)])[0])
    # The function may compute in another precision, as it does with data of its own.
    cast = lambda v: v.astype(y.dtype) if v.dtype.kind == "f" else v
    return jax.tree.map(cast, (jnp.asarray(value), lifter.kinks))


def kink_bounds(
    fn: Closed, args: Sequence[Any]
) -> list[tuple[np.ndarray, np.ndarray, tuple[int, ...]]] | None:
    """For each kink the bounds of its unknowns, and its shape; None if one cannot be lifted."""
    found: list[Any] = []
    try:
        note = lambda *a: found.extend((k.lower, k.upper, k.gap.shape) for k in weighted(fn, a)[1])
        jax.eval_shape(note, *args)
    except Unliftable:
        return None
    return found
