"""Choose between two programs by the platform that they are compiled for."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxvi._jax.internals import Primitive, batching, mlir, unmapped_aval
from jaxvi._jax.settings import own_settings
from jaxvi._jax.tracing import close

T = TypeVar("T")

# A call that is traced only when it is lowered. Batching a whole solve takes seconds, which a
# program for the CPU should not spend on a branch that it will drop.
_deferred = Primitive("deferred_call")
_deferred.multiple_results = True
_deferred.def_impl(lambda *args, fn, outputs: fn(*args))
_deferred.def_abstract_eval(lambda *args, fn, outputs: outputs)
mlir.register_lowering(_deferred, mlir.lower_fun(_deferred.impl, multiple_results=True))


def _batched(args: Any, axes: Any, *, fn: Any, outputs: Any) -> Any:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes) if axis is not None)
    outputs = tuple(unmapped_aval(size, 0, output) for output in outputs)
    return _deferred.bind(*args, fn=jax.vmap(fn, tuple(axes)), outputs=outputs), [0] * len(outputs)


batching.primitive_batchers[_deferred] = _batched


def by_platform(cpu: Callable[..., T], accelerator: Callable[..., T], *args: Any) -> T:
    """`cpu(*args)` or `accelerator(*args)`. Neither may close over a tracer. No derivative."""
    on_cpu, (leaves, structure) = close(cpu, *args), jax.tree.flatten(args)
    outputs = tuple(on_cpu.results)

    @own_settings()
    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(accelerator(*jax.tree.unflatten(structure, leaves)))

    elsewhere = lambda: on_cpu.outputs.unflatten(_deferred.bind(*leaves, fn=flat, outputs=outputs))
    return lax.platform_dependent(cpu=lambda: on_cpu(*args), default=elsewhere)


def is_on_cpu() -> bool:
    return jax.default_backend() == "cpu"
