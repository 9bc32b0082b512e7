"""Objects that are made, used and dropped on a thread of their own.

SciPy's SuperLU frees a factor only on the Python thread state that made it, and each callback
from XLA gets a fresh one. So a factor that outlived its callback would never be freed.
"""

import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any


def _serve(make: Callable[[], Any], inbox: queue.SimpleQueue[Any]) -> None:
    kept = make()
    while (job := inbox.get()) is not None:
        task, outbox = job
        try:
            outbox.put((task(kept), None))
        except BaseException as error:  # its traceback would take the object to the caller
            outbox.put((None, error.with_traceback(None)))
        del job, task
    vars(kept).clear()  # it may refer to itself, and the collector runs on any thread


def _dismiss(inbox: queue.SimpleQueue[Any], thread: threading.Thread) -> None:
    inbox.put(None)
    if thread is not threading.current_thread():
        thread.join(10.0)


class Keeper:
    """Holds `make()` until the keeper itself is dropped, or the process ends."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        arguments = make, self._inbox
        thread = threading.Thread(target=_serve, args=arguments, name="jaxvi.factors", daemon=True)
        thread.start()
        weakref.finalize(self, _dismiss, self._inbox, thread)

    def run(self, task: Callable[[Any], Any]) -> Any:
        """The result of `task(the object)`."""
        outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._inbox.put((task, outbox))
        result, error = outbox.get()
        if error is not None:
            raise error
        return result
