"""`sweep`: plan the chunks, resume what is stored, and run the rest."""

import contextlib
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxvi._jax.cache import hashable, inside_jit, remembered
from jaxvi._jax.pytree import PyTree, is_traced, require_callable
from jaxvi._sweeps import hosts
from jaxvi._sweeps.cases import checked, digest, is_key
from jaxvi._sweeps.checkpoints import Folder, agree
from jaxvi._sweeps.program import Program
from jaxvi._sweeps.workers import in_threads, progress_bar, shows_progress, unsolved


def sweep(
    fn: Callable[[PyTree], PyTree],
    cases: PyTree,
    *,
    chunk: int | None = None,
    devices: Sequence[Any] | int | None = None,
    progress: bool | None = None,
    checkpoint: Any = None,
) -> PyTree:
    """What `jax.vmap(fn)(cases)` returns, computed in chunks on every core and device.

    Under `jax.distributed`, call it with the same arguments in every process: they share the
    work, and each gets all results. Inside `jit` or `grad` it is plain `vmap`.

    Args:
        fn: a function of one case.
        cases: a pytree of arrays with one leading axis. They may be memory-mapped.
        chunk: the cases in one compiled call. By default it is chosen to fit in memory.
        devices: the devices to use, or how many; by default all local ones.
        progress: whether to show a bar. By default a long sweep shows one in a terminal or
            a notebook.
        checkpoint: a folder in which finished chunks are kept. The same call resumes from it.

    >>> def solve_one(case):
    ...     return jaxvi.solve(jaxvi.VI(lambda x: case["a"] * x - case["b"]), 0.0)
    >>> print(jaxvi.sweep(solve_one, jaxvi.grid(a=[1.0, 2.0], b=[4.0, 6.0])).x.round(6))
    [4. 6. 2. 3.]
    """
    require_callable("fn", fn)
    if chunk is not None and (not isinstance(chunk, numbers.Integral) or chunk < 1):
        raise ValueError(f"`chunk` must be a positive whole number, got {chunk!r}.")
    cases, count = checked(cases)
    case = jax.tree.map(_one_of, cases)
    chosen = _local(devices)
    key = hashable(fn), jax.tree.structure(case), *jax.tree.leaves(case), chosen, _settings()
    with remembered(key, fn, lambda: Program(fn, case, chosen)) as program:
        inputs = [*program.closed.consts, *jax.tree.leaves(cases)]
    if inside_jit() or any(map(is_traced, inputs)):
        if checkpoint is not None:
            raise ValueError("A sweep inside `jit`, `vmap` or `grad` cannot write a `checkpoint`.")
        return jax.vmap(fn)(cases)
    buffers = program.buffers(count)
    if count:
        watched = checkpoint is not None or shows_progress(progress)
        size = min(
            int(chunk or program.chunk_for(-(-count // jax.process_count()), watched)), count
        )
        _fill(buffers, program, cases, count, size, progress, checkpoint)
    return program.assemble(buffers)


def _one_of(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if is_key(leaf) else jax.dtypes.canonicalize_dtype(leaf.dtype)
    return jax.ShapeDtypeStruct(leaf.shape[1:], dtype)


def _settings() -> tuple[Any, ...]:
    return tuple(
        getattr(jax.config, name) for name in ("jax_enable_x64", "jax_default_matmul_precision")
    )


def _local(devices: Any) -> tuple[Any, ...]:
    local = jax.local_devices()
    if devices is None:
        return tuple(local)
    if isinstance(devices, numbers.Integral):
        chosen = local[: int(devices)] if 0 < int(devices) <= len(local) else []
    else:
        given = devices if isinstance(devices, (Sequence, np.ndarray)) else [devices]
        chosen = [d for d in given if getattr(d, "process_index", None) == jax.process_index()]
    if not chosen:
        raise ValueError(
            f"`devices` must be some of {local}, or how many of them; got {devices!r}."
        )
    return tuple(chosen)


def _ranges(missing: np.ndarray, chunk: int) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).tolist()
    gaps = zip(edges[::2], edges[1::2])
    return [
        (start, min(start + chunk, end))
        for first, end in gaps
        for start in range(first, end, chunk)
    ]


def _fill(
    buffers: list[np.ndarray],
    program: Program,
    cases: PyTree,
    count: int,
    chunk: int,
    progress: bool | None,
    checkpoint: Any,
) -> None:
    held, folder = np.zeros(count, bool), None

    def keep(start: int, stop: int, leaves: list[np.ndarray]) -> None:
        for buffer, leaf in zip(buffers, leaves):
            buffer[start:stop] = leaf
        held[start:stop] = True

    def rows(start: int, stop: int) -> list[np.ndarray]:
        return [buffer[start:stop] for buffer in buffers]

    def failures(start: int, stop: int) -> np.ndarray | None:
        failed = unsolved(program.structure.unflatten(rows(start, stop)))
        return None if failed is None else np.sum(failed & held[start:stop])

    with hosts.together():
        if checkpoint is not None:
            folder = Folder.for_sweep(checkpoint, digest(cases), program.structure, buffers, count)
            for stored in folder.chunks():
                keep(*stored)
        run = program.runner(cases, chunk)
        if folder is not None and held.any():
            # One from the middle, since a first case is often a special one.
            probe = int(np.flatnonzero(held)[int(0.618 * held.sum())])
            if not agree(program.structure, rows(probe, probe + 1), run(probe, probe + 1)):
                raise folder.refusal(f"another computation (case {probe} now has another result)")
    if folder is not None:
        folder.tidy()
    jobs = _ranges(hosts.owners(held) < 0, chunk)[jax.process_index() :: jax.process_count()]

    def work(job: tuple[int, int]) -> None:
        leaves = run(*job)
        if folder is not None:
            folder.write(*job, leaves)
        keep(*job, leaves)

    with hosts.together(), contextlib.ExitStack() as stack:
        if folder is not None:
            folder.begin()
        bar, failed = None, None
        if shows_progress(progress) and jax.process_index() == 0:
            total = int(held.sum()) + sum(stop - start for start, stop in jobs)
            bar, failed = (
                stack.enter_context(progress_bar(progress, total, int(held.sum()))),
                failures(0, count),
            )
        for start, stop in stack.enter_context(
            contextlib.closing(in_threads(work, jobs, program.workers))
        ):
            if failed is not None and bar is not None:
                failed = failed + failures(start, stop)
                bar.set_postfix(unsolved=int(failed), refresh=False)
            if bar is not None:
                bar.update(stop - start)
    if jax.process_count() > 1:
        hosts.share(buffers, hosts.owners(held))
