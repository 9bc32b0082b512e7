"""`sweep`: check the arguments, trace the function, and plan the chunks."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxvi._jax.internals import inside_jit, plain_type
from jaxvi._jax.progress import shows_progress
from jaxvi._jax.pytree import PyTree, is_traced, require_callable
from jaxvi._jax.settings import free_transfers, without_mesh
from jaxvi._sweeps import hosts
from jaxvi._sweeps.cases import checked, is_key
from jaxvi._sweeps.checkpoints import folders_of_parts
from jaxvi._sweeps.choices import is_choice, merged, parts_of, texts_of
from jaxvi._sweeps.filling import Filling
from jaxvi._sweeps.program import Program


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
    options: Any = dict(chunk=chunk, devices=devices, progress=progress)
    cases, count = checked(cases)
    if not any(map(is_choice, jax.tree.leaves(cases))):
        return _prepared(fn, cases, count, checkpoint, **options)()
    places, fns, arrays = zip(*parts_of(fn, cases))
    folders: Any = [None] * len(places)
    if checkpoint is not None:
        folders = folders_of_parts(checkpoint, list(places), texts_of(cases, places))
    # All that is stored must be accepted before any part writes.
    parts = [_prepared(f, *checked(c), at, **options) for f, c, at in zip(fns, arrays, folders)]
    return merged(list(places), [finish() for finish in parts])


def _prepared(
    fn: Callable[[PyTree], PyTree],
    cases: PyTree,
    count: int,
    checkpoint: Any,
    chunk: int | None,
    devices: Any,
    progress: bool | None,
) -> Callable[[], PyTree]:
    """Read and check what is stored, and write nothing. The result runs the rest."""
    chosen, program = _local(devices), None
    if not inside_jit() and not any(map(is_traced, jax.tree.leaves(cases))):
        with without_mesh():
            program = Program(fn, jax.tree.map(_one_of, cases), chosen)
    if program is None or any(map(is_traced, program.closed.consts)):
        if checkpoint is not None:
            raise ValueError("A sweep inside `jit`, `vmap` or `grad` cannot write a `checkpoint`.")
        return lambda: jax.vmap(fn)(cases)
    with without_mesh(), free_transfers():
        if not count:
            return functools.partial(program.assemble, program.buffers(0))
        watched = checkpoint is not None or shows_progress(progress)
        size = int(chunk or program.chunk_for(-(-count // jax.process_count()), watched))
        filling = Filling(program, cases, count, hosts.agreed_chunk(min(size, count), count))
        if checkpoint is not None:
            with hosts.together():
                filling.resume(checkpoint, progress)

    def finish() -> PyTree:
        with without_mesh(), free_transfers():
            filling.finish(progress)
            return program.assemble(filling.buffers)

    return finish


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
