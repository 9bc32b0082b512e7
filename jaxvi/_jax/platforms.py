"""Choose between two programs by the platform, and hand the CPU's to our compiler."""

import contextlib
import functools
from collections.abc import Callable
from itertools import compress
from typing import Any, TypeVar

import jax

from jaxvi._jax.compiler.emission import emit
from jaxvi._jax.compiler.translation import Unsupported, translated
from jaxvi._jax.haste import uncollected
from jaxvi._jax.internals import (
    Primitive,
    batching,
    eval_jaxpr,
    may_tune,
    mlir,
    partial_eval,
    partitioning,
    rebuilt,
)
from jaxvi._jax.settings import own_settings
from jaxvi._jax.tracing import close

T = TypeVar("T")

# It holds the CPU's jaxpr, and a function that is traced only if it is lowered for another
# platform. Batching a whole solve takes seconds, which a program for the CPU should not spend.
_either = Primitive("by_platform")
_either.multiple_results = True


def _on_cpu(*args: Any, jaxpr: Any, elsewhere: Any = None) -> list[Any]:
    return eval_jaxpr(jaxpr, (), *args)


def _elsewhere(*args: Any, jaxpr: Any, elsewhere: Any) -> list[Any]:
    with own_settings():
        return elsewhere(*args)


def _bind(cpu: Callable[..., Any], elsewhere: Callable[..., list[Any]], args: Any) -> Any:
    closed, count = close(cpu, *args), len(jax.tree.leaves(args))
    rest = lambda *operands: elsewhere(*operands[len(operands) - count :])
    return closed.outputs.unflatten(
        _either.bind(*closed.operands(args), jaxpr=closed.jaxpr, elsewhere=rest)
    )


def _batched(args: Any, axes: Any, *, jaxpr: Any, elsewhere: Any) -> Any:
    cpu = jax.vmap(functools.partial(_on_cpu, jaxpr=jaxpr), tuple(axes))
    return _bind(cpu, jax.vmap(elsewhere, tuple(axes)), args), [0] * len(jaxpr.outvars)


def _pruned(used: list[bool], *rest: Any) -> Any:
    """Only the results: the two programs may need different operands."""
    equation = rest[-1]  # newer versions of JAX pass more before it
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    jaxpr, elsewhere = equation.params["jaxpr"], equation.params["elsewhere"]
    if not all(used):
        params = {
            "jaxpr": rebuilt(jaxpr, jaxpr.invars, jaxpr.eqns, [*compress(jaxpr.outvars, used)]),
            "elsewhere": lambda *args: [*compress(elsewhere(*args), used)],
        }
        equation = equation.replace(outvars=[*compress(equation.outvars, used)], params=params)
    return [True] * len(equation.invars), equation


@uncollected()
def _lowered(context: Any, *operands: Any, jaxpr: Any, elsewhere: Any) -> Any:
    if may_tune() and partitioning(context) != "other":
        with contextlib.suppress(Unsupported):
            return emit(context, translated(jaxpr), operands)
    return mlir.lower_fun(_on_cpu)(context, *operands, jaxpr=jaxpr)


_either.def_impl(lambda *args, **params: (_on_cpu if is_on_cpu() else _elsewhere)(*args, **params))
_either.def_effectful_abstract_eval(
    lambda *args, jaxpr, elsewhere: ([variable.aval for variable in jaxpr.outvars], jaxpr.effects)
)
batching.primitive_batchers[_either] = _batched
partial_eval.dce_rules[_either] = _pruned
mlir.register_lowering(_either, mlir.lower_fun(_elsewhere))
mlir.register_lowering(_either, _lowered, platform="cpu")


def by_platform(cpu: Callable[..., T], accelerator: Callable[..., T], *args: Any) -> T:
    """`cpu(*args)` or `accelerator(*args)`. Neither may close over a tracer. No derivative."""
    structure = jax.tree.structure(args)
    return _bind(
        cpu, lambda *flat: jax.tree.leaves(accelerator(*jax.tree.unflatten(structure, flat))), args
    )


def compiled(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, which on a CPU goes through our compiler. The same limits hold."""
    return functools.partial(by_platform, fn, fn)


def is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"
