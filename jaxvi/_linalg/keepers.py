"""Objects that are made and dropped on a thread of their own.

SciPy's SuperLU frees a factor only on the Python thread state that made it, and each callback
from XLA gets a fresh one. So a factor that outlived its callback would never be freed.
"""

import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any


def _serve(held: list[Any], inbox: queue.SimpleQueue[Any]) -> None:
    while (job := inbox.get()) is not None:
        make, outbox = job
        held.clear()  # first, so that two are never held at once
        try:
            held.append(make())
            outbox.put(None)
        except BaseException as error:  # its traceback would take objects to the caller
            outbox.put(error.with_traceback(None))
        del job, make
    held.clear()


def _dismiss(inbox: queue.SimpleQueue[Any], thread: threading.Thread) -> None:
    inbox.put(None)
    if thread is not threading.current_thread():
        thread.join(10.0)


class Keeper:
    """Holds one object until the keeper itself is dropped, or the process ends."""

    def __init__(self) -> None:
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._held: list[Any] = []
        arguments = self._held, self._inbox
        thread = threading.Thread(target=_serve, args=arguments, name="jaxvi.factors", daemon=True)
        thread.start()
        weakref.finalize(self, _dismiss, self._inbox, thread)

    def replace(self, make: Callable[[], Any]) -> None:
        """Hold `make()` from now on."""
        outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._inbox.put((make, outbox))
        if (error := outbox.get()) is not None:
            raise error

    @property
    def kept(self) -> Any:
        """For use on any thread, which must keep no reference to it."""
        return self._held[0]
