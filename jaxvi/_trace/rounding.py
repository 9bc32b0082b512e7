"""How far rounding moves a function's values, and whether they were lost altogether."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.directions import scattered
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._trace.closures import Closed
from jaxvi._trace.interpreter import Interpreter, is_float, rebind
from jaxvi._trace.walker import called

_SUMS = {"add", "add_any", "sub"}
_SHRINKING = {
    "mul",
    "div",
    "exp",
    "exp2",
    "pow",
    "integer_pow",
    "square",
    "logistic",
    "erfc",
    "rsqrt",
}
_SATURATING = {"tanh", "erf", "logistic", "expm1"}
_ROUNDED = (
    _SUMS
    | _SHRINKING
    | _SATURATING
    | {
        *("log", "log1p", "sqrt", "cbrt", "sin", "cos", "tan", "atan", "atan2", "sinh", "cosh"),
        *("reduce_sum", "cumsum", "dot_general"),
    }
)
_ABSORBED = 64  # times eps: so small a term has lost all but a digit in a sum


class _Moving(NamedTuple):
    value: Any


class _Arithmetic(Interpreter):
    """Passes the result of each rounded operation on x through `after`."""

    tracked = _Moving

    def track(self, value: Any) -> _Moving:
        return _Moving(value)

    def after(self, equation: Any, args: list[Any], out: Array) -> Array:
        raise NotImplementedError

    def apply(self, equation: Any, args: list[Any]) -> list[Any]:
        outs = rebind(equation, list(map(self.value, args)))
        if equation.primitive.name in _ROUNDED and is_float(equation.outvars[0]):
            outs = [self.after(equation, args, outs[0])]
        return list(map(_Moving, outs))

    def of(self, fn: Closed, x: Array) -> Array:
        *consts, x = fn.operands(x)
        return self.value(self.run(fn.jaxpr, [*consts, _Moving(x)])[0])


class _Shaken(_Arithmetic):
    """Every result is off by a relative error of its own, in proportion to `sizes`."""

    def __init__(self, sizes: Array) -> None:
        self.sizes, self.count = sizes, 0

    def after(self, equation: Any, args: list[Any], out: Array) -> Array:
        self.count += 1
        pattern = jnp.stack([scattered(out.size, out.dtype, 2 * self.count + k) for k in (0, 1)])
        errors = (self.sizes.astype(out.dtype)[:, None] * pattern).sum(0).reshape(out.shape)
        return out + jnp.where(jnp.isfinite(out), out, 0) * errors


class _Strict(_Arithmetic):
    """A result is NaN if it underflowed, overflowed, saturated or swallowed a term."""

    def entered(self, equation: Any) -> Any:
        return called(equation, rules=True)

    def after(self, equation: Any, args: list[Any], out: Array) -> Array:
        name, limits = equation.primitive.name, jnp.finfo(out.dtype)
        values, small = list(map(self.value, args)), _ABSORBED * limits.eps
        lost = jnp.isinf(out)
        if name in _SHRINKING:
            nonzero = (values[0] != 0) & (values[-1] != 0 if name == "mul" else True)
            lost |= nonzero & (jnp.abs(out) < limits.tiny / small)
        if name in _SATURATING:
            lost |= jnp.abs(jnp.abs(out) - 1) < small
        if name == "atan":
            lost |= jnp.abs(values[0]) * small > 1
        if name in _SUMS:
            for term in (arg.value for arg in args if isinstance(arg, _Moving)):
                lost |= (term != 0) & (jnp.abs(term) < small * jnp.abs(out))
        if name == "reduce_sum":
            sizes = jnp.where(values[0] == 0, jnp.inf, jnp.abs(values[0]))
            lost |= sizes.min(equation.params["axes"], initial=jnp.inf) < small * jnp.abs(out)
        out = jnp.where(lost, jnp.nan, out)
        return jnp.where((values[0] == 0) | (values[1] == 0), 0, out) if name == "mul" else out


class _Swallowing(_Arithmetic):
    """A sum of two terms that depend on x is NaN if one of them is lost in it."""

    def after(self, equation: Any, args: list[Any], out: Array) -> Array:
        if equation.primitive.name not in _SUMS or not all(isinstance(a, _Moving) for a in args):
            return out
        least = jnp.minimum(*(jnp.abs(arg.value) for arg in args))
        is_lost = (least > 0) & (least < _ABSORBED * jnp.finfo(out.dtype).eps * jnp.abs(out))
        return jnp.where(is_lost, jnp.nan, out)


def sensitivity(fn: Closed, x: Array) -> tuple[Array, Array]:
    """To first order, how `fn(x)` changes with relative errors in x; and in x and every step."""
    pattern = jnp.stack([scattered(x.size, x.dtype, seed) for seed in (0, 1)])

    def shaken(sizes: Array) -> Array:
        return _Shaken(sizes[2:]).of(fn, x + x * (sizes[:2, None] * pattern).sum(0))

    units = vary(jnp.eye(4, dtype=x.dtype), varying_axes(x))
    changes = jnp.abs(jax.vmap(lambda unit: jax.jvp(shaken, (0 * units[0],), (unit,))[1])(units))
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    return changes[:2].sum(0), changes.sum(0)


def is_lost(fn: Closed, x: Array) -> Array:
    """Which entries of `fn(x)` rest on a number that floating point could not hold."""
    return ~jnp.isfinite(_Strict().of(fn, x))


def swallows_a_term(fn: Closed, x: Array) -> Array:
    """Which entries of `fn(x)` rest on a sum in which a term is below the rounding of another."""
    return jnp.isnan(_Swallowing().of(fn, x))
