"""Run chunks side by side, and show how far they are."""

import atexit
import os
import queue
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from jaxvi._form.solution import Solution
from jaxvi._jax.internals import own_stream
from jaxvi._jax.pytree import PyTree

T = TypeVar("T")
#: Begins a job, and returns a function that waits for its end.
Begin: TypeAlias = Callable[[T], Callable[[], None]]

# The inboxes of threads with nothing to do. They are kept, since the system is slow to move a new
# thread to a core of its own: a short sweep would run on one.
_idle: list[queue.SimpleQueue[Any]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _serve(inbox: queue.SimpleQueue[Any]) -> None:
    while True:
        task, ended = inbox.get()
        task()
        del task  # it holds a sweep's cases and results
        _idle.append(inbox)
        ended.set()


def _in_thread(task: Callable[[], None]) -> threading.Event:
    """Run a task that raises nothing in a thread. The event is set when it has ended."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = queue.SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="jaxvi.sweep", daemon=True).start()
    inbox.put((task, ended := threading.Event()))
    return ended


def at_once(begin: Begin[T], jobs: Sequence[T]) -> Generator[T, None, None]:
    """Do a few brief jobs, each in a stream. Threads slow a sweep of small LCPs by 10 to 18%."""
    ends = []
    for job in jobs:
        with own_stream():
            ends.append(begin(job))
    for job, end in zip(jobs, ends):
        end()
        yield job


def in_threads(begin: Begin[T], jobs: Sequence[T], count: int) -> Generator[T, None, None]:
    """Do the jobs, and yield each when it is done.

    After an error the chunks under way are finished, so that they are not lost, and no other is
    begun. Ctrl-C does not wait for them: a running XLA call cannot be interrupted.
    """
    pending, finished = iter(jobs), queue.SimpleQueue[Any]()
    lock, stopped = threading.Lock(), threading.Event()

    def take_jobs() -> None:
        while not stopped.is_set():
            with lock:
                job = next(pending, None)
            if job is None:
                return
            try:
                begin(job)()
                finished.put(job)
            except BaseException as error:
                stopped.set()
                finished.put(error)

    ends: list[threading.Event] = []
    try:
        ends.extend(_in_thread(take_jobs) for _ in range(min(count, len(jobs))))
        for _ in jobs:
            if isinstance(outcome := _next(finished), BaseException):
                _wait(ends, 10.0)
                raise outcome
            yield outcome
    except KeyboardInterrupt:
        # A thread that comes back from XLA while Python shuts down would abort the process.
        atexit.register(_wait, ends, 1.0)
        raise
    finally:
        stopped.set()


def _next(finished: Any) -> Any:
    while True:
        try:
            return finished.get(timeout=0.2)  # a wait with no end would block Ctrl-C on Windows
        except queue.Empty:
            continue


def _wait(ends: Sequence[threading.Event], seconds: float) -> None:
    for ended in ends:
        ended.wait(seconds / len(ends))


def unsolved(results: PyTree) -> np.ndarray | None:
    """Which cases hold a `Solution` that is not SOLVED; None if the results hold none."""
    nodes = jax.tree.leaves(results, is_leaf=lambda node: isinstance(node, Solution))
    failures = [~node.success for node in nodes if isinstance(node, Solution)]
    return np.any([f.any(tuple(range(1, f.ndim))) for f in failures], axis=0) if failures else None
