"""Know a few functions of JAX by what they compute. A user's may bear any name."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._jax.internals import all_equations, is_written_in, opened, primitive_names
from jaxvi._trace.fingerprints import traced_rule
from jaxvi._trace.walker import Walker, called

_rectifiers: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


class _Formula(Walker):
    """An elementwise function as nested tuples, which are the same at any shape."""

    def __init__(self, ignores_order: bool = False) -> None:
        self.ignores_order = ignores_order  # of the axes, which `vmap` turns round and back

    def constant(self, value: Any, aval: Any) -> Any:
        return object() if aval.shape else float(np.asarray(value).real)

    def entered(self, equation: Any) -> Any:
        return called(equation, rules=True)

    def apply(self, equation: Any, args: list[Any]) -> list[Any]:
        name, params, out = equation.primitive.name, equation.params, equation.outvars[0].aval
        if name == "broadcast_in_dim":
            axes = [*params["broadcast_dimensions"]]
            is_same = type(args[0]) is float or axes == [*range(out.ndim - len(axes), out.ndim)]
        elif name == "convert_element_type":
            is_same = out.dtype in (np.float32, np.float64)
        else:
            is_same = name == "pvary" or (name == "transpose" and self.ignores_order)
        return args if is_same else [(name, params.get("y"), *args)] * len(equation.outvars)

    def of(self, body: Any) -> list[Any]:
        return self.run(body, [f"argument {i}" for i in range(len(opened(body)[0].invars))])


def _call_of(fn: Callable[..., Any], count: int, dtype: Any = np.float32) -> Any:
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return jax.make_jaxpr(fn)(*[np.zeros((), dtype)] * count).eqns[0]


def _with_rule(equation: Any) -> Any:
    rule = traced_rule(equation)
    return _Formula().of(called(equation, rules=True)), rule and _Formula(True).of(rule)


@functools.cache
def _rectifier_formulas() -> list[Any]:
    return [_with_rule(_call_of(fn, 1)) for fn in (jax.nn.relu, jax.nn.relu6)]


def is_own_derivative(equation: Any) -> bool:
    """Whether a custom rule only says what happens at kinks: ours for ties, or a rectifier's."""
    if equation.primitive.name != "custom_jvp_call":
        return False
    if is_written_in(body := equation.params["call_jaxpr"], "subgradients.py"):
        return True
    if (jaxpr := opened(body)[0]) not in _rectifiers:
        may_be = primitive_names(jaxpr) <= {"jit", "max", "min", "pvary"}
        _rectifiers[jaxpr] = may_be and _with_rule(equation) in _rectifier_formulas()
    return _rectifiers[jaxpr]


def _rules_in(body: Any) -> int:
    return sum(e.primitive.name.startswith("custom_") for e in all_equations(opened(body)[0]))


@functools.cache
def _hypot(is_double: bool) -> Any:
    return called(_call_of(jnp.hypot, 2, np.float64 if is_double else np.float32))


def is_hypot(equation: Any) -> bool:
    """Whether it computes the root of the sum of its two operands' squares, as `jnp.hypot` does."""
    if (body := called(equation)) is None or len(equation.invars) != 2:
        return False
    own = _hypot(any(v.aval.dtype == np.float64 for v in equation.outvars))
    is_like = len(body.eqns) <= 2 * len(own.eqns) + 8 and _rules_in(body) == _rules_in(own)
    return is_like and _Formula().of(body) == _Formula().of(own)
