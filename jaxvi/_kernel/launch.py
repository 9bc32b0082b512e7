"""The call that stands for a kernel in a program. `vmap` gives it axes, and no more equations."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvi._jax.internals import (
    Holder,
    batching,
    buffer_callback,
    mlir,
    partial_eval,
    partitioning,
    rebuilt,
    unmapped_aval,
)
from jaxvi._jax.settings import own_settings
from jaxvi._kernel.batches import Kernel
from jaxvi._kernel.elements import Unsupported
from jaxvi._kernel.restated import in_plain_jax
from jaxvi._trace.closures import Closed, close
from jaxvi._trace.walker import LAUNCH

# `sizes` are those of the batch's axes, and `axes` says which of them each operand has.
_launch = Holder(LAUNCH)


@functools.cache
def _warn(reason: str) -> None:
    warnings.warn(f"A solve takes the portable program and no kernel: {reason}.", stacklevel=2)


def _gives_a_known_answer(platform: str) -> bool:
    """Square roots by counting, in more threads than a block has, with a factor that they share."""

    def root(factor: Any, number: Any) -> Any:
        whole = lax.while_loop(lambda k: (k + 1) ** 2 <= number, lambda k: k + 1, 0 * number)
        return factor * whole.astype(factor.dtype), whole**2 == number

    factor, numbers = np.float32(0.5), np.arange(100, dtype=np.int32)
    kernel = Kernel.of(close(root, factor, numbers[0]).jaxpr, [[False], [True]])
    given = jax.device_put((factor, numbers), jax.local_devices(backend=platform)[0])
    halves, are_squares = jax.jit(functools.partial(kernel.__call__, platform, [100]))(*given)
    return np.array_equal([2 * halves, are_squares], [numbers**0.5 // 1, numbers**0.5 % 1 == 0])


@functools.cache
def _fault(platform: str) -> str | None:
    if buffer_callback is None or unmapped_aval is None:
        return "this version of JAX cannot hand its buffers to one"
    try:
        with ThreadPoolExecutor(1) as apart:  # from the caller's trace, mesh and settings
            is_right = apart.submit(_gives_a_known_answer, platform).result()
    except (Unsupported, RuntimeError) as error:
        return str(error)
    return None if is_right else "a trial kernel gave a wrong answer"


def launched(compute: Closed) -> Any:
    """`compute()`, as one kernel for all of a batch; or None, with a warning, if it cannot be."""
    operands, platform = compute.operands(()), jax.default_backend().replace("gpu", "cuda")
    axes = ((),) * len(operands)
    try:
        if fault := _fault(platform):
            raise Unsupported(fault)
        Kernel.of(compute.jaxpr, axes)
    except Unsupported as reason:
        return _warn(str(reason))
    results = _launch.bind(*operands, jaxpr=compute.jaxpr, sizes=(), axes=axes)
    return compute.outputs.unflatten(results)


def _lowered(context: Any, *operands: Any, jaxpr: Any, sizes: Any, axes: Any) -> Any:
    platform, *others = context.platforms or context.module_context.platforms
    try:
        if others or not all(isinstance(size, int) for size in sizes):
            raise Unsupported("the program is being exported for any size or several platforms")
        if partitioning(context) != "none":  # each device would be given the whole batch
            raise Unsupported("XLA splits the batch; use `shard_map`, `sweep` or explicit axes")
        if fault := _fault(platform):
            raise Unsupported(fault)
        if 0 not in sizes:
            run = functools.partial(Kernel.of(jaxpr, axes).__call__, platform, sizes)
            return mlir.lower_fun(own_settings()(run))(context, *operands)
    except Unsupported as reason:
        _warn(str(reason))
    return mlir.lower_fun(own_settings()(in_plain_jax))(
        context, *operands, jaxpr=jaxpr, sizes=sizes, axes=axes
    )


def _batched(args: Any, places: Any, *, jaxpr: Any, sizes: Any, axes: Any) -> Any:
    size = next(arg.shape[place] for arg, place in zip(args, places) if place is not None)
    args = [a if place is None else jnp.moveaxis(a, place, 0) for a, place in zip(args, places)]
    axes = tuple((place is not None, *own) for place, own in zip(places, axes))
    results = _launch.bind(*args, jaxpr=jaxpr, sizes=(size, *sizes), axes=axes)
    return results, [0] * len(results)


def _types(*_: Any, jaxpr: Any, sizes: Any, axes: Any) -> list[Any]:
    widened = lambda like, size: unmapped_aval(size, 0, like)
    return [functools.reduce(widened, sizes[::-1], variable.aval) for variable in jaxpr.outvars]


def _pruned(used: list[bool], *rest: Any) -> Any:
    equation = rest[-1]  # newer versions of JAX pass more before it
    jaxpr = equation.params["jaxpr"]
    kept = rebuilt(jaxpr, jaxpr.invars, jaxpr.eqns, [*compress(jaxpr.outvars, used)])
    params, outputs = equation.params | {"jaxpr": kept}, [*compress(equation.outvars, used)]
    fewer = equation if all(used) else equation.replace(outvars=outputs, params=params)
    return [any(used)] * len(equation.invars), fewer if any(used) else None


_launch.def_impl(in_plain_jax)
_launch.def_abstract_eval(_types)
batching.primitive_batchers[_launch] = _batched
partial_eval.dce_rules[_launch] = _pruned
mlir.register_lowering(_launch, _lowered, cacheable=False)
