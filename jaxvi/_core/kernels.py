"""Compile a small loop into one CPU kernel.

XLA runs a loop on a CPU as a list of kernels, and on a handful of numbers their dispatch costs
ten times their work. It can also emit a whole call as one function, but does so by itself only
for the tiniest loops. Its emitter for that lacks library calls, so we ask only for programs made
of operations known to be safe.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from jaxvi._core.tracing import Closed, close

T = TypeVar("T")

_LARGEST = 4095  # entries of an array; beyond, XLA hands reductions to a library
_SAFE = frozenset(
    """
    abs add add_any and argmax argmin broadcast_in_dim clamp concatenate cond convert_element_type
    copy cos custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq exp expm1
    gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or
    pad platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev
    rsqrt scan select_n sign sin slice split sqrt square squeeze stack stop_gradient sub tanh
    transpose unstack while xla_metadata_value xor
    """.split()  # noqa: SIM905
)


def _is_safe(equation: Any) -> bool:
    if any(
        math.prod(getattr(v.aval, "shape", ())) > _LARGEST
        for v in (*equation.invars, *equation.outvars)
    ):
        return False
    if equation.primitive.name == "dot_general":  # products with a vector need no library
        return min(v.aval.ndim for v in equation.invars) <= 1
    if equation.primitive.name not in _SAFE:
        __import__("os").environ.get("DBG") and print("unsafe", equation.primitive.name)
    return equation.primitive.name in _SAFE and all(map(fits, jaxprs_in_params(equation.params)))


def fits(jaxpr: Any) -> bool:
    return all(map(_is_safe, jaxpr.eqns))


def has_kernel(jaxpr: Any) -> bool:
    """Whether `as_one_kernel` took effect in it, outside branches."""
    inner = (
        j for e in jaxpr.eqns if e.primitive.name == "while" for j in jaxprs_in_params(e.params)
    )
    return any(e.params.get("name") == "one_kernel" for e in jaxpr.eqns) or any(
        map(has_kernel, inner)
    )


@jax.jit
def one_kernel(closed: Closed) -> Any:
    def marked() -> Any:
        # The mark goes on the call through its outputs, any of which may prove unused.
        results = jax.jit(lambda c: c())(closed)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return lax.platform_dependent(cpu=marked, default=closed)


def as_one_kernel(compute: Callable[[], T]) -> T:
    """`compute()`, as one kernel if it is small and plain. It must not be differentiated."""
    closed = close(compute)
    return one_kernel(closed) if fits(closed.jaxpr) else closed()
