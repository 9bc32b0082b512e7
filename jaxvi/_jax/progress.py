"""Long compilations and long runs, as the person who waits for them sees them."""

import contextlib
import gc
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_PATIENCE = 4.0  # seconds of silent compiling
_QUIET_SECONDS = 2.0  # a sweep shorter than this shows no bar unless asked to


def is_watched() -> bool:
    """Whether a person sees what is written to the standard error."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def announced(wanted: bool = True) -> Iterator[None]:
    """Say that we are compiling, if it takes long and somebody is waiting."""
    message = "jaxvi: compiling. Later calls with the same shapes start at once."
    timer = threading.Timer(_PATIENCE, lambda: print(message, file=sys.stderr, flush=True))
    timer.daemon = True
    if wanted and is_watched():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Tracing makes a million objects that all live on, and looking them over takes a sixth."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def shows_progress(progress: bool | None) -> bool:
    return is_watched() if progress is None else bool(progress)


def progress_bar(progress: bool | None, **options: Any) -> Any:
    """A context with a bar, or with None. By default it shows after a while, if watched."""
    if not shows_progress(progress):
        return contextlib.nullcontext()
    # In a notebook, importing it loads the widgets, or warns that there are none.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm  # noqa: PLC0415

    return tqdm(delay=0 if progress else _QUIET_SECONDS, **options)
