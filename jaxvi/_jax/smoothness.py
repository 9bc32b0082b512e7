"""Read from a function's jaxpr whether it has kinks, or is affine.

The answers steer the choice of method.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxvi._jax.internals import Literal, all_equations, jaxprs_in_params
from jaxvi._jax.interpreter import called
from jaxvi._jax.tracing import Closed, close


class Shape(enum.IntEnum):
    """How a value depends on the unknown. Each member includes those before it."""

    CONSTANT = 0
    AFFINE = 1
    SMOOTH = 2
    ROOTED = 3  # smooth but for square roots, as a norm is away from 0
    HINGE = 4  # a kink that squaring removes: |x| or max(x, 0)
    KINKED = 5


_KINKS = {"max", "min", "clamp", "reduce_max", "reduce_min", "sort", "top_k", "cummax", "cummin"}
_SWITCHES = {"lt", "le", "gt", "ge", "sign", "argmax", "argmin", "floor", "ceil", "round"}
#: These guard a formula, as in logsumexp, and leave its value alone.
GUARDS = {"stop_gradient", "eq", "ne", "is_finite"}
ROUGH = _KINKS | _SWITCHES | {"abs"}
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy"),
    *("reshape", "squeeze", "transpose", "rev", "broadcast_in_dim", "concatenate", "pad", "split"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add"),
    *("select_n", "pvary", "stack", "unstack", "tile", "optimization_barrier"),
}
ELEMENTWISE = frozenset(
    """
    abs add add_any and atan atan2 cbrt ceil clamp convert_element_type copy cos cosh div eq erf
    exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg
    not or pow pvary rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh
    """.split()  # noqa: SIM905
)
_BILINEAR = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"}
_OPAQUE = {"pure_callback", "io_callback", "ffi_call", "custom_vjp_call"}


def primitive_names(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in all_equations(jaxpr)}


def _is_hinge(equation: Any, given: Sequence[Shape]) -> bool:
    name = equation.primitive.name
    at_zero = any(
        isinstance(v, Literal) and not jnp.ndim(v.val) and v.val == 0 for v in equation.invars
    )
    return max(given) <= Shape.ROOTED and (name == "abs" or (name in ("max", "min") and at_zero))


def _outputs(equation: Any, given: list[Shape]) -> list[Shape]:
    name, worst = equation.primitive.name, max(given, default=Shape.CONSTANT)
    inner = list(jaxprs_in_params(equation.params))
    squared = name == "square" or (name == "integer_pow" and equation.params["y"] >= 2)
    result: Shape
    if worst == Shape.CONSTANT:
        result = worst
    elif name in GUARDS:
        result = Shape.CONSTANT
    elif called(equation) is not None:
        return _walk(inner[0], given)
    elif name == "custom_jvp_call" and primitive_names(inner[0]) & {"exp", "log1p"}:
        result = max(worst, Shape.SMOOTH)  # softplus and logaddexp, which use max for range
    elif name == "custom_jvp_call":
        return _walk(inner[0], given)
    elif inner and name not in _LINEAR:  # a scatter holds its sum as a jaxpr
        kinked = set().union(*map(primitive_names, inner)) & (_KINKS | {"abs", "cond"})
        result = Shape.KINKED if kinked or name == "cond" else max(worst, Shape.ROOTED)
    elif _is_hinge(equation, given):
        result = Shape.HINGE
    elif name in _KINKS or name in _SWITCHES or name == "abs":
        result = Shape.KINKED
    elif worst == Shape.HINGE:
        result = Shape.ROOTED if squared else Shape.KINKED
    elif name in ("sqrt", "pow"):
        result = max(worst, Shape.ROOTED)
    else:
        varying = sum(shape > Shape.CONSTANT for shape in given)
        scaled = (name in _BILINEAR and varying == 1) or (name == "div" and not given[1])
        result = worst if name in _LINEAR or scaled else max(worst, Shape.SMOOTH)
    return [result] * len(equation.outvars)


def _walk(jaxpr: Any, given: Sequence[Shape]) -> list[Shape]:
    shapes = dict(zip(jaxpr.invars[len(jaxpr.invars) - len(given) :], given))

    def read(atom: Any) -> Shape:
        return Shape.CONSTANT if isinstance(atom, Literal) else shapes.get(atom, Shape.CONSTANT)

    for equation in jaxpr.eqns:
        shapes.update(zip(equation.outvars, _outputs(equation, list(map(read, equation.invars)))))
    return list(map(read, jaxpr.outvars))


def shape_of(fn: Callable[[Any], Any], x: Any) -> Shape:
    """The roughest way in which any output of `fn` depends on its argument."""
    given = [Shape.AFFINE] * len(jax.tree.leaves(x))
    closed = fn if isinstance(fn, Closed) else close(fn, x)
    shape = max(_walk(closed.jaxpr, given), default=Shape.CONSTANT)
    return Shape.KINKED if shape == Shape.HINGE else shape


def has_tangents(jaxpr: Any) -> bool:
    """False if it calls back to the host, or has a derivative in reverse mode alone."""
    if any(e.primitive.name in _OPAQUE for e in jaxpr.eqns):
        return False
    ruled = ("custom_jvp_call", "custom_linear_solve")
    plain = (e for e in jaxpr.eqns if e.primitive.name not in ruled or called(e) is not None)
    nested = (jaxprs_in_params(e.params) for e in plain)
    return all(has_tangents(inner) for group in nested for inner in group)


def transposed(linear: Callable[[Any], Any], like: Any) -> Callable[[Any], Any]:
    """The transpose of a linear map; entry by entry if it holds a `while_loop`, which has none."""
    if is_transposable(linear, like):
        return lambda v: jax.vjp(linear, like)[1](v)[0]
    places = jnp.arange(like.size)
    return lambda v: jax.lax.map(lambda i: v @ linear((places == i).astype(like.dtype)), places)


def is_transposable(linear: Callable[[Any], Any], like: Any) -> bool:
    closed = close(linear, like)
    if "while" not in primitive_names(closed.jaxpr):
        return True
    try:
        jax.eval_shape(lambda v: jax.vjp(closed, v)[1](closed(v)), like)
    except (ValueError, NotImplementedError):
        return False
    return True
