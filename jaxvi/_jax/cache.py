"""`jit` for arguments that mix arrays with functions, without stale closures.

JAX keys its cache on a function's identity. If a global or a closed-over value changes between
two calls, it would solve the old problem and certify the answer. So an entry is reused only
while everything that the functions can reach is as it was when they were traced.
"""

import collections
import contextlib
import dis
import functools
import threading
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxvi._jax.pytree import is_array, is_traced

_CAPACITY = 64
_LIBRARIES = {"jax", "jaxlib", "jaxvi", "numpy", "scipy", "builtins", "threading", "logging"}
_entries: collections.OrderedDict[Any, tuple[Any, list[Any]]]
_entries = collections.OrderedDict()
_lock = threading.Lock()


class _Same:
    """Equal to another wrapper of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType, only_globals: bool) -> tuple[str, ...]:
    """The global names that the code reads; or those and the attributes."""
    read = [
        i.argval for i in dis.get_instructions(code) if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    ]
    nested = (_names(c, only_globals) for c in code.co_consts if isinstance(c, types.CodeType))
    return tuple(sorted(set(read if only_globals else code.co_names).union(*nested)))


def _from_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _function_inputs(fn: types.FunctionType) -> Iterator[Any]:
    for cell in fn.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    if _from_library(fn.__globals__.get("__name__")):
        return
    yield from (*(fn.__defaults__ or ()), fn.__kwdefaults__)
    names = _names(fn.__code__, True)
    for value in (fn.__globals__[name] for name in names if name in fn.__globals__):
        if not isinstance(value, types.ModuleType):
            yield value
        elif not _from_library(value.__name__):
            yield from (vars(value).get(name) for name in _names(fn.__code__, False))


def _reachable(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        return list(_function_inputs(value))
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, (list, tuple)):
        return list(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [value.node_data(), *value.children()]
    if isinstance(value, type):
        if _from_library(value.__module__):
            return []
        members = [v for k, v in vars(value).items() if k == "__call__" or k[:2] != "__"]
        return [*members, *value.__bases__]
    if isinstance(value, types.ModuleType):
        return []
    slots = [getattr(value, name, None) for name in getattr(type(value), "__slots__", ())]
    return [type(value), *getattr(value, "__dict__", {}).values(), *slots]


def _fingerprint(root: Any) -> list[Any]:
    """What `root` can read, in a form that compares equal only if none of it changed."""
    marks: list[Any] = []
    seen, pending = {}, [root]
    while pending:
        value = pending.pop()
        if value is None or isinstance(value, (bool, int, float, str, bytes, np.generic)):
            marks.append(repr(value))
        elif isinstance(value, np.ndarray):
            marks.append((value.shape, value.dtype, zlib.crc32(value.tobytes())))
        elif isinstance(value, jax.Array):
            marks.append(_Same(value))
        elif id(value) not in seen:
            seen[id(value)] = value
            marks.append(_Same(getattr(value, "__code__", type(value))))
            pending.extend(_reachable(value))
    return marks


def hashable(leaf: Any) -> Any:
    try:
        return type(leaf), leaf, hash(leaf)
    except TypeError:
        return _Same(leaf)


def _reads_tracer(marks: list[Any]) -> bool:
    return any(is_traced(getattr(mark, "value", None)) for mark in marks)


def inside_jit() -> bool:
    """There, even a constant is traced."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    # The first test only saves the time of the second.
    return get_opaque_trace_state() != outside and is_traced(jax.device_put(np.False_))


def compiler_options() -> dict[str, Any] | None:
    """For an outermost `jit`. In jaxlib 0.10, XLA's older CPU emitters compile a solve in 60% of
    the time, and it runs as fast."""
    older = jaxlib.__version__.startswith("0.10.") and jax.default_backend() == "cpu"
    return {"xla_cpu_use_fusion_emitters": False} if older else None


@contextlib.contextmanager
def remembered(key: Any, watched: Any, build: Callable[[], Any]) -> Iterator[Any]:
    """What `build` gave for this key before, unless anything that `watched` can read changed."""
    with _lock:
        entry = _entries.get(key)
    value = entry[0] if entry is not None and entry[1] == _fingerprint(watched) else build()
    yield value
    # Taken afterwards, since tracing may itself change a closure (a counter, a memo).
    marks = _fingerprint(watched)
    if not _reads_tracer(marks):
        with _lock:
            _entries[key] = value, marks
            _entries.move_to_end(key)
            if len(_entries) > _CAPACITY:
                _entries.popitem(last=False)


def call_compiled(fn: Callable[..., Any], *args: Any, **fixed: Any) -> Any:
    """`fn(*args, **fixed)` under `jit`. Numbers in `args` are traced; all else is static."""
    leaves, structure = jax.tree.flatten(args)
    traced = [is_array(leaf) or type(leaf) in (int, float) for leaf in leaves]
    others = [None if moves else leaf for leaf, moves in zip(leaves, traced)]
    key = fn, structure, tuple(traced), tuple(map(hashable, others)), tuple(fixed.items())

    def rebuilt(numbers: list[Any]) -> Any:
        given = iter(numbers)
        merged = [next(given) if moves else leaf for leaf, moves in zip(others, traced)]
        precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
        with jax.default_matmul_precision(precision):  # a GPU would use TF32 for float32
            return fn(*jax.tree.unflatten(structure, merged), **fixed)

    rebuilt.__name__ = fn.__name__.strip("_")
    watched = structure, others
    numbers = [leaf for leaf, moves in zip(leaves, traced) if moves]
    outermost = not any(map(is_traced, numbers)) and not _reads_tracer(_fingerprint(watched))
    outermost = outermost and not inside_jit()
    build = lambda: jax.jit(rebuilt, compiler_options=compiler_options() if outermost else None)
    with remembered((key, outermost), watched, build) as compiled:
        return compiled(numbers)
