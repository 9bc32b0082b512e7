"""A function of one case, compiled for a chunk of cases on the local devices."""

import functools
import math
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxvi._batch.deferral import deferring
from jaxvi._jax import machine
from jaxvi._jax.internals import (
    compiler_options,
    has_streams,
    jit_settings,
    on_default_device,
    primitive_names,
    wrap_key_like,
)
from jaxvi._jax.machine import cores
from jaxvi._jax.mapping import OWN_AXIS
from jaxvi._jax.progress import announced
from jaxvi._jax.pytree import PyTree
from jaxvi._jax.settings import changed_to
from jaxvi._sweeps.cases import is_key, on_host
from jaxvi._sweeps.workers import Begin, at_once, in_threads
from jaxvi._trace.closures import Closed, bytes_needed, close, describing

Range: TypeAlias = tuple[int, int]
#: Waits for a chunk's results. They are None if a solve among them needs its fall-backs.
Pending: TypeAlias = Callable[[], list[np.ndarray] | None]

_CPU_CHUNK = 2048  # beyond this, a chunk's fixed cost no longer shows
_CPU_MEMORY = 2**27  # bytes for one chunk on one core
_WATCHED_CHUNKS = 32  # at least, when someone waits for progress or checkpoints
_PASSED = 256  # entries
_BRIEF = 0.01  # seconds of a sweep, beyond which the waking of threads does not show
_CHEAP = 1000  # operations, each loop's counted once, below which XLA does not run a call apart
_LIBM = "pow", "exp", "log", "sin", "cos", "tan", "atan"


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """On a CPU, JAX can adopt such an array without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + 64, np.uint8)
    start = -room.ctypes.data % 64
    return room[start : start + size].view(dtype).reshape(shape)


def _traced(fn: Callable[[PyTree], PyTree], case: PyTree, fast_only: bool) -> Closed:
    """The results of one case, and flags that say whether a `fast_only` solve fell short in it."""

    def flagged(case: PyTree) -> tuple[PyTree, list[Any]]:
        if not fast_only:
            return fn(case), []
        with deferring() as flags:
            return fn(case), flags

    with describing(hoist=False):
        return close(flagged, case)


class _Known(NamedTuple):
    """What is kept of a program from one sweep to the next."""

    bytes_needed: int
    split: Any  # the sharding of the cases
    shared: Any  # and of the constants
    executables: dict[int, Any]  # by size of chunk
    seconds: dict[int, float]  # of the last sweep, for the sizes that can do without threads


@functools.lru_cache(64)
def _known(jaxpr: Any, devices: tuple[Any, ...], settings: Any) -> _Known:
    mesh = Mesh(np.array(devices), ("cases",))
    split, shared = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["cases"], []))
    return _Known(bytes_needed(jaxpr), split, shared, {}, {})


class Program:
    """Traced for every sweep, so that it is never stale; compiled once for each size of chunk."""

    def __init__(
        self,
        fn: Callable[[PyTree], PyTree],
        case: PyTree,
        devices: tuple[Any, ...],
        fast_only: bool = True,
    ) -> None:
        self.closed, self.devices = _traced(fn, case, fast_only), devices
        self.fn, self.case = fn, case
        self.known = _known(self.closed.jaxpr, devices, jit_settings())
        given = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(case))
        self.bytes_a_case = self.known.bytes_needed + 2 * given
        self.structure = self.closed.outputs.children()[0]
        self.results = self.closed.results[: self.structure.num_leaves]
        self.on_cpu = devices[0].platform == "cpu"
        # XLA runs a loop on one core, so the others are reached from threads. On an
        # accelerator a second thread overlaps the transfers with the work.
        self.workers = max(1, cores() // len(devices)) if self.on_cpu else 2

    @functools.cached_property
    def in_full(self) -> "Program":
        """The same with the fall-backs."""
        return Program(self.fn, self.case, self.devices, fast_only=False)

    def chunk_for(self, count: int, watched: bool) -> int:
        """As large as fits in memory, and such that all workers get equal shares."""
        memory = min(_CPU_MEMORY, machine.memory() // (8 * cores()))
        if not self.on_cpu:
            memory = (self.devices[0].memory_stats() or {}).get("bytes_limit", 2**32) // 8
        most = _CPU_CHUNK if self.on_cpu else 2**20
        each = min(max(1, memory // max(self.bytes_a_case, 1)), most)
        rounds = -(-count // (each * len(self.devices) * self.workers))
        chunks = rounds * self.workers if self.on_cpu or rounds > 1 else 1
        return -(-count // max(chunks, _WATCHED_CHUNKS * (watched and self.on_cpu), 1))

    def buffers(self, count: int) -> list[np.ndarray]:
        """Room on the host for the results of so many cases."""
        stored = [jax.eval_shape(jax.random.key_data, r) if is_key(r) else r for r in self.results]
        return [_aligned_zeros((count, *r.shape), r.dtype) for r in stored]

    def assemble(self, buffers: list[np.ndarray]) -> PyTree:
        """The results as JAX arrays, which on a CPU share the buffers' memory."""
        pairs = zip(on_default_device(buffers), self.results)
        leaves = [wrap_key_like(leaf, like) if is_key(like) else leaf for leaf, like in pairs]
        return self.structure.unflatten(leaves)

    def _shared(self, const: Any) -> Any:
        """A small one costs less to pass from the host with every chunk."""
        is_small = self.on_cpu and np.size(const) <= _PASSED and not is_key(const)
        is_here = getattr(const, "is_fully_addressable", True)
        if is_small and is_here and not jax.typeof(const).weak_type:
            return np.asarray(const, jax.typeof(const).dtype)
        return jax.device_put(const, self.known.shared)

    def _compiled(self, batch: Any, consts: Any, parts: list[np.ndarray]) -> Any:
        shared, split = self.known.shared, self.known.split
        if len(self.devices) > 1:
            specs = shared.spec, split.spec
            batch = jax.shard_map(
                batch, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
            )
        jitted = jax.jit(batch, in_shardings=(shared, split), out_shardings=split)
        # Wide vectors speed up pivoting by a sixth, but slow down code that calls libm by more.
        wide = not any(name.startswith(_LIBM) for name in primitive_names(self.closed.jaxpr))
        options = compiler_options(wide, device=self.devices[0])
        with announced():
            return jitted.lower(consts, parts).compile(options)

    def _may_block(self, executable: Any) -> bool:
        """Whether XLA may run it for long in the caller's thread, alone and deaf to Ctrl-C."""
        if not self.on_cpu or len(self.devices) > 1 or not has_streams():
            return True
        names = primitive_names(self.closed.jaxpr)
        is_cheap = (executable.cost_analysis() or {}).get("flops", 0) < _CHEAP
        return any("callback" in n or (is_cheap and n in ("while", "scan")) for n in names)

    def run_all(
        self, begin: Begin[Range], jobs: Sequence[Range], chunk: int
    ) -> Generator[Range, None, None]:
        """Do the jobs, and yield each when it is done."""
        seconds, started = self.known.seconds, time.perf_counter()
        if seconds.get(chunk, math.inf) < _BRIEF and len(jobs) <= self.workers:
            yield from at_once(begin, jobs)
        else:
            yield from in_threads(begin, jobs, self.workers)
        if chunk in seconds:
            seconds[chunk] = time.perf_counter() - started

    def runner(self, cases: PyTree, chunk: int) -> Callable[[int, int], Pending]:
        """A function, safe in any thread, that begins a range of at most `chunk` cases."""
        size = -(-chunk // len(self.devices)) * len(self.devices)
        leaves = jax.tree.leaves(cases)
        hosted = [on_host(leaf) for leaf in leaves]
        dtypes = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in hosted]
        x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        consts = tuple(map(self._shared, self.closed.consts))

        def piece(start: int, stop: int) -> list[np.ndarray]:
            # A short range is filled up with its last case, so that one shape serves all.
            rows: Any = slice(start, stop)
            if stop - start < size:
                rows = np.minimum(np.arange(start, start + size), stop - 1)
            return [leaf[rows].astype(dtype, copy=False) for leaf, dtype in zip(hosted, dtypes)]

        def batch(consts: Any, parts: list[Any]) -> list[Any]:
            as_key = lambda bits, like: jax.random.wrap_key_data(
                bits, impl=jax.random.key_impl(like)
            )
            parts = [as_key(p, v) if is_key(v) else p for p, v in zip(parts, leaves)]
            fn = self.closed.changed(consts=consts)
            results = jax.tree.leaves(jax.vmap(fn, axis_name=OWN_AXIS)(parts))
            return [jax.random.key_data(r) if is_key(r) else r for r in results]

        if size not in self.known.executables:
            self.known.executables[size] = self._compiled(batch, consts, piece(0, 1))
            if not self._may_block(self.known.executables[size]):
                self.known.seconds[size] = math.inf
        executable = self.known.executables[size]

        def run(start: int, stop: int) -> Pending:
            with changed_to([(jax.enable_x64, x64)]):  # a context holds for one thread only
                pending = executable(consts, piece(start, stop))

            def results() -> list[np.ndarray] | None:
                # Unlike a conversion, this wait heeds Ctrl-C.
                outs = [np.asarray(r.block_until_ready())[: stop - start] for r in pending]
                count = len(self.results)
                return None if any(flag.any() for flag in outs[count:]) else outs[:count]

            return results

        return run
