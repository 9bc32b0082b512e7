"""Re-evaluate a function so that JAX's derivative of it is a true subgradient.

JAX differentiates `max` and `min` by testing operands for bitwise equality with the result.
XLA may compute an operand twice with different rounding, and the gradient is then 0. Here one
comparison chooses a branch and the derivative follows it. Roots also get a finite slope at 0,
so that the gradient of a norm is 0 there, not NaN.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from jaxvi._jax.tracing import Closed, close


def _choose(wins: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    return jnp.where(wins(a, b) | jnp.isnan(a), a, b)


def _reduce(locate: Callable[..., Array], x: Array, *, axes: Sequence[int], **_: Any) -> Array:
    kept = [size for axis, size in enumerate(x.shape) if axis not in axes]
    x = jnp.moveaxis(x, axes, range(len(kept), x.ndim))
    x = x.reshape(*kept, math.prod(x.shape[len(kept) :]))
    chosen = jnp.arange(x.shape[-1]) == locate(x, axis=-1, keepdims=True)
    return jnp.where(chosen, x, 0).sum(-1)


def _steep_at_zero(root: Callable[[Array], Array], x: Array, at_zero: Array) -> Array:
    # The slope is huge rather than 0, which would make 0 look like a minimum of x - sqrt(x).
    slope = jnp.finfo(x.dtype).eps ** -2
    return jnp.where(at_zero, slope * x, root(jnp.where(at_zero, 1, x)))


def _power(x: Array, y: Array) -> Array:
    return _steep_at_zero(lambda base: base**y, x, (x == 0) & (y > 0) & (y < 1))


_RULES: dict[str, Callable[..., Array]] = {
    "max": partial(_choose, jnp.greater_equal),
    "min": partial(_choose, jnp.less_equal),
    "reduce_max": partial(_reduce, jnp.argmax),
    "reduce_min": partial(_reduce, jnp.argmin),
    "clamp": lambda low, x, high: jnp.where(x < low, low, jnp.where(x > high, high, x)),
    "sqrt": lambda x, **_: _steep_at_zero(jnp.sqrt, x, x == 0),
    "pow": _power,
}


def _has_rule(equation: Any) -> bool:
    if equation.primitive.name not in _RULES:
        return False
    floating = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
    return floating and equation.invars[0].aval.size > 0


def _needs_rules(jaxpr: Any) -> bool:
    return any(
        _has_rule(equation) or any(map(_needs_rules, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _rewritten(body: Any) -> Any:
    """The body of a loop or a branch, with the rules applied."""
    if not _needs_rules(body.jaxpr):
        return body
    return jax.make_jaxpr(lambda *args: _evaluate(body.jaxpr, [*body.consts, *args]))(
        *body.in_avals
    )


def _apply(equation: Any, args: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, dict(equation.params)
    if _has_rule(equation):
        result = _RULES[name](*map(jnp.asarray, args), **params)
        return [result.astype(equation.outvars[0].aval.dtype)]
    if name in ("jit", "remat2", "checkpoint"):
        inner = params["jaxpr"]
        return _evaluate(getattr(inner, "jaxpr", inner), [*getattr(inner, "consts", ()), *args])
    if name == "scan":
        params["jaxpr"] = _rewritten(params["jaxpr"])
    elif name == "cond":
        params["branches"] = tuple(map(_rewritten, params["branches"]))
    result = equation.primitive.bind(*args, **equation.primitive.get_bind_params(params))
    return list(result) if equation.primitive.multiple_results else [result]


def _evaluate(jaxpr: Any, args: Sequence[Any]) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], args, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            values.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars)))))
    return list(map(read, jaxpr.outvars))


def close_safely(fn: Callable[..., Any], *args: Any) -> Closed:
    """Like `close`, for a function whose derivative must be right at and near its kinks."""
    plain = close(fn, *args)
    if not _needs_rules(plain.jaxpr):
        return plain

    def safe(*inputs: Any) -> Any:
        leaves = [*plain.consts, *jax.tree.leaves(inputs)]
        return plain.outputs.unflatten(_evaluate(plain.jaxpr, leaves))

    return close(safe, *args)


def subgradient(f: Callable[[Any], Array], x: Any, name: str) -> Any:
    """One element of the subdifferential of the scalar function `f` at `x`."""
    safe = close_safely(f, x)
    shapes = [v.aval.shape for v in safe.jaxpr.outvars]
    if shapes != [()]:
        shape = safe.outputs.unflatten(shapes)
        raise ValueError(f"{name} must return a scalar, got shape {shape}.")
    return jax.grad(lambda y: safe(y) * 1.0)(x)
