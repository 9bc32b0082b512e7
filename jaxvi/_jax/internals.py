"""Every private or unstable name of JAX that jaxvi uses, and what differs between versions.

Those imported below are JAX's interface for extensions, without which nothing runs. Any other is
looked up by `_optional`, and its absence costs only speed.
"""
# ruff: noqa: F401

import contextlib
import functools
import itertools
import os
import pkgutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental import sparse
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Primitive,
    Var,
    get_opaque_trace_state,
    jaxprs_in_params,
)
from jax.interpreters import batching, mlir, partial_eval

from jaxvi._jax import handler

TRIED = "0.10.", "0.11.", "0.12."  # versions of jaxlib
LARGEST_REDUCED = 4095  # entries; beyond, XLA hands a reduction to a library
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_streams = itertools.count(1)
_missing: list[str] = []


def _optional(path: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        _missing.append(path.replace(":", "."))
        return None


_abstractify = _optional("jax.api_util:shaped_abstractify")
_batched_device_put = _optional("jax._src.interpreters.pxla:batched_device_put")
_callback_sharding = _optional("jax._src.callback:_callback_op_sharding")
_DebugInfo = _optional("jax.extend.core:DebugInfo")
_emit_callback = _optional("jax._src.callback:emit_python_callback")
_execution_stream_id = _optional("jax._src.lib:xla_client.execution_stream_id")
_trace_context = _optional("jax._src.config:trace_context")
_trace_to_jaxpr = _optional("jax.interpreters.partial_eval:trace_to_jaxpr_dynamic")
_wrap_init = _optional("jax.extend.linear_util:wrap_init")
buffer_callback = _optional("jax.experimental.buffer_callback:buffer_callback")
ir = _optional("jax.extend.mlir.ir")
reset_cache = _optional("jax.experimental.compilation_cache.compilation_cache:reset_cache")
threefry = _optional("jax.extend.random:threefry_prng_impl")
unmapped_aval = _optional("jax.extend.core:unmapped_aval")


@functools.cache
def _is_tried(version: str) -> bool:
    if version.startswith(TRIED) and not _missing:
        return True
    if jax.default_backend() == "cpu":
        known = f"knows jaxlib {', '.join(known[:-1] for known in TRIED)}, not {version}"
        reason = f"finds no {', '.join(_missing)}" if _missing else known
        slower = "so on a CPU it takes a plain path, which is several times slower"
        warnings.warn(f"jaxvi {reason}, {slower}.", stacklevel=2)
    return False


def is_tried() -> bool:
    """Whether XLA's attributes and options, and JAX's optional names, may be used."""
    return _is_tried(jaxlib.__version__)


def compiler_options(
    wide: bool = False, is_large: bool = False, is_tiny: bool = False, device: Any = None
) -> dict[str, Any] | None:
    """For an outermost `jit` on this or the default device; `wide` asks for 512-bit vectors."""
    if not is_tried() or (device.platform if device else jax.default_backend()) != "cpu":
        return None
    # Left to itself XLA hands sums to a library too, which is slow on all but the last axis.
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT"}
    # Level 3 unrolls loops of up to 32 entries into scalar code: slower to compile, and to run.
    options["xla_backend_optimization_level"] = 2
    if wide:
        options["xla_cpu_prefer_vector_width"] = 512
    if is_tiny:  # it runs for microseconds, whatever LLVM makes of it
        options["xla_backend_optimization_level"] = 0
        options["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion,simplify-while-loops"
    if jaxlib.__version__.startswith("0.10.") and not is_large:
        # The older emitters compile a solve in 60% of the time. Only long scatters run slower.
        options["xla_cpu_use_fusion_emitters"] = False
    theirs = os.environ.get("XLA_FLAGS", "")  # the user's own choices stand
    return {name: value for name, value in options.items() if f"--{name}" not in theirs}


@functools.lru_cache(1024)
def plain_type(shape: tuple[int, ...], dtype: Any) -> Any:
    """That of an array. Call it outside any mesh, which it would keep."""
    return ShapedArray(shape, dtype)


def on_default_device(arrays: Sequence[np.ndarray]) -> list[Any]:
    """`device_put` in a third of the time. Else a sweep of small LCPs is 10 to 25% slower."""
    is_usual = is_tried() and jax.config.jax_default_device is None  # type: ignore[attr-defined]
    if not is_usual or any(array.dtype.kind == "V" for array in arrays):
        return jax.device_put(list(arrays))
    device, put = jax.local_devices()[0], _batched_device_put
    on_one = getattr(jax.sharding, "make_single_device_sharding", None)
    sharding = (on_one or jax.sharding.SingleDeviceSharding)(device)
    return [put(plain_type(a.shape, a.dtype), sharding, [a], [device], False) for a in arrays]


def has_streams() -> bool:
    """Whether `own_stream` has an effect."""
    return is_tried() and jax.config.read("jax_cpu_enable_async_dispatch")


def own_stream() -> contextlib.AbstractContextManager[Any]:
    """On a CPU, a call made within it runs beside the thread's earlier ones, not after them."""
    return _execution_stream_id(next(_streams))


@functools.cache
def _untraced() -> Any:
    with eval_context():
        return get_opaque_trace_state()


def inside_jit() -> bool:
    """There, even a constant is traced."""
    # The first test only saves the time of the second.
    return get_opaque_trace_state() != _untraced() and isinstance(jax.device_put(np.False_), Tracer)


def varying_of(aval: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` over which a value of this type varies."""
    return getattr(getattr(aval, "manual_axis_type", None), "varying", frozenset())


def wrap_key_like(bits: Any, like: Any) -> Any:
    return jax.random.wrap_key_data(bits, impl=like.dtype._impl)


def opened(body: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants, apart. From JAX 0.11 it holds them, and keeps tracers alive."""
    consts = list(getattr(body, "consts", ()))
    if hasattr(body, "with_consts"):
        return (body.with_consts([]) if consts else body), consts
    return getattr(body, "jaxpr", body), consts


def trace(fn: Callable[..., Any], args: Sequence[Any]) -> tuple[Any, list[Any], Any]:
    """The jaxpr of `fn` as it behaves now, its constants, and the structure of its result."""
    if not is_tried():
        # The new lambda keeps JAX from reusing a trace whose closure has since changed.
        traced, shapes = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*args)
        return *opened(traced), jax.tree.structure(shapes)
    # That goes through `jit`, which costs more than most of our traces do themselves.
    (leaves, structure), outputs = jax.tree.flatten(args), []

    def flat(*leaves: Any) -> list[Any]:
        results, found = jax.tree.flatten(fn(*jax.tree.unflatten(structure, leaves)))
        outputs.append(found)
        return results

    wrapped = _wrap_init(flat, debug_info=_DebugInfo("jaxvi", "function", None, None))
    types = list(map(_abstractify, leaves))
    jaxpr, _, consts = _trace_to_jaxpr(wrapped, types)
    return opened(jaxpr)[0], list(consts), outputs[0]


def inputs(jaxpr: Any) -> list[Any]:
    """The variables of the constants, then those of the arguments."""
    return [*jaxpr.constvars, *jaxpr.invars]


def rebuilt(jaxpr: Any, variables: Sequence[Any], equations: Sequence[Any], outs: Any) -> Any:
    """A jaxpr like this one, which takes all its inputs as arguments."""
    info = jaxpr.debug_info.with_unknown_names()
    parts = dict(invars=list(variables), eqns=list(equations), outvars=outs, debug_info=info)
    return jaxpr.replace(constvars=[], **parts)


def source_of(traced: Any) -> str:
    """The file and line of the function behind a jaxpr or a rule."""
    info = getattr(getattr(traced, "jaxpr", traced), "debug_info", None)
    return (getattr(info, "func_src_info", None) or "").partition(" at ")[2]


def is_written_in(traced: Any, file: str = "") -> bool:
    """Whether that function is jaxvi's own, from a file of this name."""
    path = source_of(traced).rpartition(":")[0]
    return path.startswith(_PACKAGE) and path.endswith(file)


def called_back(equation: Any) -> Any:
    """The Python function of a `pure_callback`, or None."""
    return getattr(equation.params.get("callback"), "callback_func", None)


@functools.cache
def _handler_name() -> str:
    jax.ffi.register_ffi_target(name := "jaxvi_callback", jax.ffi.pycapsule(handler.handler), "cpu")
    return name


def _can_be_stored(context: Any) -> bool:
    is_plain = all(handler.can_pass(aval.dtype) for aval in context.avals_in)
    is_here = tuple(context.module_context.platforms) == ("cpu",)
    return is_plain and is_here and partitioning(context) == "none"


def lower_as_callback(primitive: Primitive) -> None:
    """Compile it to a call of its `callback`, on NumPy arrays, which returns one.

    XLA's threads do not see `with jax.enable_x64`, and JAX would cut a result's numbers to 32 bits
    there. So the result travels as bytes.
    """

    def lowered(context: Any, *operands: Any, callback: Any, like: Any) -> Any:
        if callback.is_ours and _can_be_stored(context):
            call = jax.ffi.ffi_call(_handler_name(), like)
            fixed = functools.partial(call, handler.packed(callback.callback_func))
            return mlir.lower_fun(lambda *args: [fixed(*args)])(context, *operands)
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        raw = [ShapedArray((*like.shape, like.dtype.itemsize), np.uint8)]

        def fn(*arrays: np.ndarray) -> tuple[np.ndarray]:
            with jax.enable_x64(x64):
                result = np.ascontiguousarray(callback.callback_func(*arrays), like.dtype)
            return (result.reshape(-1).view(np.uint8).reshape(raw[0].shape),)

        sharding = _callback_sharding(context.module_context.axis_context, None, raw)
        options = dict(has_side_effect=False, returns_token=False, sharding=sharding)
        given = None, list(operands), context.avals_in, raw
        (result,), *_ = _emit_callback(context.replace(avals_out=raw), fn, *given, **options)
        typed = lambda octets: [jax.lax.bitcast_convert_type(octets, like.dtype)]
        return mlir.lower_fun(typed)(context.replace(avals_in=raw), result)

    mlir.register_lowering(primitive, lowered, cacheable=False)


def partitioning(context: Any) -> str:
    """How XLA will split the program over devices: "none", "automatic" or "other"."""
    axes = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        return "none" if axes.manual_axes >= set(axes.mesh.axis_names) else "other"
    if getattr(axes, "num_devices", None) == 1:
        return "none"
    return "automatic" if getattr(jax.config, "jax_use_shardy_partitioner", True) else "other"


def scan_sizes(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].unpack()
    return len(consts), len(carry)


def is_chosen_when_lowered(params: dict[str, Any]) -> bool:
    """Whether a `cond` has a branch for each platform."""
    return params.get("branches_platforms") is not None


def host_branch(params: dict[str, Any]) -> Any:
    """The one that such a `cond` takes on a CPU."""
    pairs = zip(params["branches"], params["branches_platforms"])
    return next(branch for branch, names in pairs if names is None or "cpu" in names)


def own_rule(equation: Any) -> Any:
    """The function by which JAX itself defines a primitive in simpler ones, or None."""
    if (name := equation.primitive.name).startswith("bcoo_"):
        return getattr(sparse.bcoo, f"_{name}_impl", None)
    return equation.primitive.to_lojax if name == "call_hi_primitive" else None


def bind(equation: Any, args: Sequence[Any]) -> list[Any]:
    """Apply one equation to new operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*args, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Those of loops, branches and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from all_equations(inner)


def primitive_names(body: Any) -> set[str]:
    return {equation.primitive.name for equation in all_equations(opened(body)[0])}


class Holder(Primitive):
    """A primitive that holds a jaxpr, and lowers all of it by itself."""

    multiple_results = True

    def is_high(self, *_: Any, **__: Any) -> bool:
        """Else JAX 0.12 asks it to restate an `einsum` or the like that lies within."""
        return False


def identity(name: str, batch: Callable[..., Any]) -> Any:
    """A primitive that passes its operand on, and has this rule under `vmap`."""
    primitive = Primitive(name)
    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, lambda _, x: [x])
    batching.primitive_batchers[primitive] = batch
    return primitive


_retyped = Primitive("retyped")
_retyped.def_abstract_eval(lambda x, sharding: x.update(sharding=sharding))
mlir.register_lowering(_retyped, lambda _, x, sharding: [x])


def _retyped_batch(args: Any, axes: Any, sharding: Any) -> tuple[Any, Any]:
    return retyped(args[0], sharding.mesh), axes[0]


batching.primitive_batchers[_retyped] = _retyped_batch


def retyped(x: Any, mesh: Any) -> Any:
    """The same numbers on each device, under the type of a value that `mesh` does not split."""
    return _retyped.bind(x, sharding=jax.NamedSharding(mesh, jax.P(*[None] * np.ndim(x))))


def names_an_axis(jaxpr: Any) -> bool:
    """Whether it refers to an axis of an enclosing `vmap`, as `lax.axis_index` does."""
    return any(type(effect).__name__ == "NamedAxisEffect" for effect in jaxpr.effects)


def jit_settings() -> Any:
    """A key for all the settings on which `jit` keys its own cache."""
    return _trace_context() if _trace_context else repr(jax.config.values)


def all_gathered(array: np.ndarray) -> Any:
    """That of each process of a `jax.distributed` job, stacked."""
    return pkgutil.resolve_name("jax.experimental.multihost_utils:process_allgather")(array)
