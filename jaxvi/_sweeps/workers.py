"""Run chunks from threads, and show how far they are."""

import atexit
import queue
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxvi._form.solution import Solution
from jaxvi._jax.pytree import PyTree

T = TypeVar("T")


def in_threads(work: Callable[[T], Any], jobs: Sequence[T], count: int) -> Generator[T, None, None]:
    """Do the jobs, and yield each when it is done.

    After an error the chunks under way are finished, so that they are not lost, and no other is
    begun. Ctrl-C does not wait for them: a running XLA call cannot be interrupted.
    """
    pending, finished = iter(jobs), queue.SimpleQueue[Any]()
    lock, stopped = threading.Lock(), threading.Event()

    def serve() -> None:
        while not stopped.is_set():
            with lock:
                job = next(pending, None)
            if job is None:
                return
            try:
                work(job)
                finished.put(job)
            except BaseException as error:
                stopped.set()
                finished.put(error)

    threads = [threading.Thread(target=serve, daemon=True) for _ in range(min(count, len(jobs)))]
    try:
        for thread in threads:
            thread.start()
        for _ in jobs:
            if isinstance(outcome := _next(finished), BaseException):
                _wait(threads, 10.0)
                raise outcome
            yield outcome
    except KeyboardInterrupt:
        # A thread that comes back from XLA while Python shuts down would abort the process.
        atexit.register(_wait, threads, 1.0)
        raise
    finally:
        stopped.set()


def _next(finished: Any) -> Any:
    while True:
        try:
            return finished.get(timeout=0.2)  # a wait with no end would block Ctrl-C on Windows
        except queue.Empty:
            continue


def _wait(threads: Sequence[threading.Thread], seconds: float) -> None:
    for thread in threads:
        if thread.is_alive():
            thread.join(seconds / len(threads))


def unsolved(results: PyTree) -> np.ndarray | None:
    """Which cases hold a `Solution` that is not SOLVED; None if the results hold none."""
    nodes = jax.tree.leaves(results, is_leaf=lambda node: isinstance(node, Solution))
    failures = [~node.success for node in nodes if isinstance(node, Solution)]
    return np.any([f.any(tuple(range(1, f.ndim))) for f in failures], axis=0) if failures else None
