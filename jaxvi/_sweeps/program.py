"""A function of one case, compiled for a chunk of cases on the local devices."""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxvi._jax.cache import compiler_options
from jaxvi._jax.kernels import TRIED
from jaxvi._jax.pytree import PyTree
from jaxvi._jax.smoothness import primitive_names
from jaxvi._jax.tracing import Closed, close
from jaxvi._sweeps.cases import is_key, on_host

_CPU_CHUNK = 2048  # beyond this, a chunk's fixed cost no longer shows
_CPU_MEMORY = 2**27  # bytes for one chunk on one core
_WATCHED_CHUNKS = 32  # at least, when someone waits for progress or checkpoints
_LIBM = "pow", "exp", "log", "sin", "cos", "tan", "atan"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _size(variable: Any) -> int:
    aval = variable.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _largest(jaxpr: Any) -> int:
    """The bytes of the largest intermediate. A solve runs in tiles, which bound its own."""
    inner = [
        j
        for e in jaxpr.eqns
        if e.primitive.name != "custom_vmap_call"
        for j in jaxprs_in_params(e.params)
    ]
    return max([0, *(_size(v) for e in jaxpr.eqns for v in e.outvars), *map(_largest, inner)])


def _options(jaxpr: Any, on_cpu: bool) -> dict[str, Any] | None:
    """Wide vectors speed up pivoting by a sixth, but slow down code that calls libm by more."""
    calls_libm = any(name.startswith(_LIBM) for name in primitive_names(jaxpr))
    wide = on_cpu and jaxlib.__version__.startswith(TRIED) and not calls_libm
    usual = compiler_options()
    return {**(usual or {}), "xla_cpu_prefer_vector_width": 512} if wide else usual


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """On a CPU, JAX can adopt such an array without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + 64, np.uint8)
    start = -room.ctypes.data % 64
    return room[start : start + size].view(dtype).reshape(shape)


class Program:
    """Traced once; compiled once for each size of chunk."""

    def __init__(
        self, fn: Callable[[PyTree], PyTree], case: PyTree, devices: Sequence[Any]
    ) -> None:
        self.closed, self.devices = close(fn, case), devices
        jaxpr = self.closed.jaxpr
        ends = [*jaxpr.invars[len(jaxpr.invars) - len(jax.tree.leaves(case)) :], *jaxpr.outvars]
        self.bytes_a_case = 4 * _largest(jaxpr) + 2 * sum(map(_size, ends))
        self.structure = self.closed.outputs
        self.results = [v.aval for v in self.closed.jaxpr.outvars]
        mesh = Mesh(np.array(devices), ("cases",))
        self.split, self.shared = (NamedSharding(mesh, PartitionSpec(*s)) for s in (["cases"], []))
        self.on_cpu = devices[0].platform == "cpu"
        # XLA runs a loop on one core, so the others are reached from threads. On an
        # accelerator a second thread overlaps the transfers with the work.
        self.workers = max(1, cores() // len(devices)) if self.on_cpu else 2
        self._executables: dict[int, Any] = {}

    @functools.cached_property
    def _on_devices(self) -> Closed:
        return jax.device_put(self.closed, self.shared)

    def chunk_for(self, count: int, watched: bool) -> int:
        """As large as fits in memory, and such that all workers get equal shares."""
        memory = _CPU_MEMORY
        if not self.on_cpu:
            memory = (self.devices[0].memory_stats() or {}).get("bytes_limit", 2**32) // 8
        each = min(
            max(1, memory // max(self.bytes_a_case, 1)), _CPU_CHUNK if self.on_cpu else 2**20
        )
        rounds = -(-count // (each * len(self.devices) * self.workers))
        chunks = rounds * self.workers if self.on_cpu or rounds > 1 else 1
        return -(-count // max(chunks, _WATCHED_CHUNKS * (watched and self.on_cpu), 1))

    def buffers(self, count: int) -> list[np.ndarray]:
        """Room on the host for the results of so many cases."""
        stored = [jax.eval_shape(jax.random.key_data, r) if is_key(r) else r for r in self.results]
        return [_aligned_zeros((count, *r.shape), r.dtype) for r in stored]

    def assemble(self, buffers: list[np.ndarray]) -> PyTree:
        """The results as JAX arrays. It empties `buffers` on the way, to hold each only once."""
        leaves = []
        for result in self.results:
            leaf = jax.device_put(buffers.pop(0))
            leaves.append(
                jax.random.wrap_key_data(leaf, impl=result.dtype._impl) if is_key(result) else leaf
            )
        return self.structure.unflatten(leaves)

    def runner(self, cases: PyTree, chunk: int) -> Callable[[int, int], list[np.ndarray]]:
        """A function, safe in any thread, from a range of at most `chunk` cases to its results."""
        size = -(-chunk // len(self.devices)) * len(self.devices)
        leaves = jax.tree.leaves(cases)
        hosted = [on_host(leaf) for leaf in leaves]
        dtypes = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in hosted]
        x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        closed = self._on_devices

        def piece(start: int, stop: int) -> list[np.ndarray]:
            # A short range is filled up with its last case, so that one shape serves all.
            rows: Any = np.minimum(np.arange(start, start + size), stop - 1)
            rows = slice(start, stop) if stop - start == size else rows
            return [leaf[rows].astype(dtype, copy=False) for leaf, dtype in zip(hosted, dtypes)]

        def batch(closed: Closed, parts: list[Any]) -> list[Any]:
            parts = [
                jax.random.wrap_key_data(p, impl=jax.random.key_impl(v)) if is_key(v) else p
                for p, v in zip(parts, leaves)
            ]
            results = jax.tree.leaves(jax.vmap(closed)(parts))
            return [jax.random.key_data(r) if is_key(r) else r for r in results]

        if size not in self._executables:
            mapped: Any = batch
            if len(self.devices) > 1:
                specs = self.shared.spec, self.split.spec
                mapped = jax.shard_map(
                    batch, mesh=self.split.mesh, in_specs=specs, out_specs=specs[1], check_vma=False
                )
            jitted = jax.jit(
                mapped, in_shardings=(self.shared, self.split), out_shardings=self.split
            )
            options = _options(self.closed.jaxpr, self.on_cpu)
            self._executables[size] = jitted.lower(closed, piece(0, 1)).compile(options)
        executable = self._executables[size]

        def run(start: int, stop: int) -> list[np.ndarray]:
            with jax.enable_x64(x64):  # a setting made by a context holds for one thread only
                return [
                    np.asarray(r)[: stop - start] for r in executable(closed, piece(start, stop))
                ]

        return run
