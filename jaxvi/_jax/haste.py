"""Compile what is seldom needed only once it is needed. Inside `jit` nobody can know that."""

import contextlib
import contextvars
import gc
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import Array

from jaxvi._jax.internals import get_opaque_trace_state, inside_jit
from jaxvi._jax.settings import own_settings

T = TypeVar("T")

_PATIENCE = 4.0  # seconds of silent compiling
_QUIET_SECONDS = 2.0  # a sweep shorter than this shows no bar unless asked to
_REMEMBERED = 256
_needed_more: dict[Any, None] = {}
_collector: contextvars.ContextVar[tuple[Any, list[Array]]] = contextvars.ContextVar("collector")


@contextlib.contextmanager
def postponing() -> Iterator[list[Array]]:
    """Calls in this very trace are hasty, and each adds a flag: whether it must be done again."""
    flags: list[Array] = []
    token = _collector.set((get_opaque_trace_state(), flags))
    try:
        yield flags
    finally:
        _collector.reset(token)


def hasty_first(attempt: Callable[..., tuple[T, Array]], key: Any, may_postpone: bool) -> T:
    """The result of `attempt(hasty=True)`, unless it says that it falls short, or once did."""
    trace, flags = _collector.get((None, []))
    if may_postpone and trace is not None and trace == get_opaque_trace_state():
        result, falls_short = attempt(hasty=True)
        flags.append(falls_short)
        return result
    with own_settings():
        if key not in _needed_more and not inside_jit():
            result, falls_short = attempt(hasty=True)
            with contextlib.suppress(jax.errors.ConcretizationTypeError):  # as under `shard_map`
                if not falls_short:
                    return result
            if len(_needed_more) >= _REMEMBERED:
                _needed_more.clear()
            _needed_more[key] = None
    return attempt(hasty=False)[0]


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
