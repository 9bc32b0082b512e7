"""`sweep`: plan the chunks, resume what is stored, and run the rest."""

import contextlib
import numbers
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import numpy as np

from jaxvi._jax.internals import inside_jit, plain_type
from jaxvi._jax.progress import progress_bar, shows_progress
from jaxvi._jax.pytree import PyTree, is_traced, require_callable
from jaxvi._jax.settings import free_transfers, without_mesh
from jaxvi._sweeps import hosts
from jaxvi._sweeps.cases import checked, digest, is_key
from jaxvi._sweeps.checkpoints import Folder, folders_of_parts
from jaxvi._sweeps.choices import is_choice, merged, parts_of, texts_of
from jaxvi._sweeps.program import Program, Range
from jaxvi._sweeps.workers import unsolved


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
        cases: a pytree of arrays with one leading axis. They may be memory-mapped. An array of
            objects or texts, such as methods, hands `fn` the object itself, and each is compiled.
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
    if any(map(is_choice, jax.tree.leaves(cases))):
        options: Any = dict(chunk=chunk, devices=devices, progress=progress)
        places, fns, arrays = zip(*parts_of(fn, cases))
        folders: Any = [None] * len(places)
        if checkpoint is not None:
            folders = folders_of_parts(checkpoint, list(places), texts_of(cases, places))
        each = zip(fns, arrays, folders)
        return merged(list(places), [sweep(f, c, checkpoint=at, **options) for f, c, at in each])
    chosen = _local(devices)
    program = None
    if not inside_jit() and not any(map(is_traced, jax.tree.leaves(cases))):
        with without_mesh():
            program = Program(fn, jax.tree.map(_one_of, cases), chosen)
    if program is None or any(map(is_traced, program.closed.consts)):
        if checkpoint is not None:
            raise ValueError("A sweep inside `jit`, `vmap` or `grad` cannot write a `checkpoint`.")
        return jax.vmap(fn)(cases)
    with without_mesh(), free_transfers():
        buffers = program.buffers(count)
        if count:
            watched = checkpoint is not None or shows_progress(progress)
            size = int(chunk or program.chunk_for(-(-count // jax.process_count()), watched))
            size = hosts.agreed_chunk(min(size, count), count)
            _fill(buffers, program, cases, count, size, progress, checkpoint)
        return program.assemble(buffers)


def _one_of(leaf: Any) -> Any:
    dtype = leaf.dtype if is_key(leaf) else jax.dtypes.canonicalize_dtype(leaf.dtype)
    return plain_type(leaf.shape[1:], dtype)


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


def _ranges(missing: np.ndarray, chunk: int) -> list[Range]:
    padded = np.concatenate([[False], missing, [False]])
    edges = (padded[1:] != padded[:-1]).nonzero()[0].tolist()
    gaps = zip(edges[::2], edges[1::2])
    return [(i, min(i + chunk, end)) for first, end in gaps for i in range(first, end, chunk)]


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

    def keep(start: int, stop: int, leaves: list[np.ndarray], places: Any = None) -> None:
        for place, leaf in zip(places or range(len(buffers)), leaves):
            buffers[place][start:stop] = leaf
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
                keep(*stored, folder.kept)
        run = program.runner(cases, chunk)
        if folder is not None and held.any():
            # One from the middle, since a first case is often a special one.
            probe = int(np.flatnonzero(held)[int(0.618 * held.sum())])
            again = run(probe, probe + 1)()
            if again is None:
                run = program.in_full.runner(cases, chunk)
                again = run(probe, probe + 1)()
            folder.require_agreement(program.structure, rows(probe, probe + 1), again or [], probe)
    if folder is not None:
        folder.tidy()
    jobs = _ranges(hosts.owners(held) < 0, chunk)[jax.process_index() :: jax.process_count()]

    postponed: list[Range] = []

    def finished() -> Generator[Range, None, None]:
        """Once one chunk needs the fall-backs, they are compiled for it and for the rest."""
        nonlocal run
        yield from (job for job in program.run_all(begin, jobs, chunk) if held[job[0]])
        if rest := sorted(postponed):
            postponed.clear()
            run = program.in_full.runner(cases, chunk)
            yield from program.in_full.run_all(begin, rest, chunk)

    def begin(job: Range) -> Callable[[], None]:
        pending = None if postponed else run(*job)
        return lambda: end(job, pending and pending())

    def end(job: Range, leaves: list[np.ndarray] | None) -> None:
        if leaves is None:
            postponed.append(job)
            return
        if folder is not None:
            folder.write(*job, leaves)
        keep(*job, leaves)

    with hosts.together(), contextlib.ExitStack() as stack:
        if folder is not None:
            folder.begin()
        bar, failed = None, None
        if shows_progress(progress) and jax.process_index() == 0:
            total = int(held.sum()) + sum(stop - start for start, stop in jobs)
            options = dict(total=total, initial=int(held.sum()), unit="case", desc="sweep")
            bar, failed = stack.enter_context(progress_bar(progress, **options)), failures(0, count)
        for start, stop in stack.enter_context(contextlib.closing(finished())):
            if failed is not None and bar is not None:
                failed = failed + failures(start, stop)
                bar.set_postfix(unsolved=int(failed), refresh=False)
            if bar is not None:
                bar.update(stop - start)
    owners = hosts.owners(held)
    if (owners < 0).any():
        raise RuntimeError(
            f"No process computed case {owners.argmin()}, so the sweep has no result."
        )
    hosts.share(buffers, owners)
