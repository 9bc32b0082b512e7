"""The folder in which the command and the Pyomo plug-in keep their compiled programs."""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Any

import jax
import platformdirs

from jaxvi._jax.internals import reset_cache

_MOST_BYTES = 2**29  # beyond it, the programs that have lain unused for longest go
# JAX has one cache for all threads, so the first to enter sets it, and the last restores it.
_lock, _restoration = threading.Lock(), contextlib.ExitStack()
_visits: list[None] = []


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()


def _own_folder() -> str | None:
    """None if the user has a folder for JAX, has turned its cache off, or cannot write."""
    values = jax.config.values
    if values["jax_compilation_cache_dir"] or not values["jax_enable_compilation_cache"]:
        return None
    if reset_cache is None:  # JAX would not notice the folder
        return None
    folder = platformdirs.user_cache_dir("jaxvi", appauthor=False)
    with contextlib.suppress(OSError):
        os.makedirs(folder, mode=0o700, exist_ok=True)  # a program may hold a model's data
    return folder if os.access(folder, os.W_OK) else None


@contextlib.contextmanager
def kept_on_disk() -> Iterator[None]:
    """Within it, a program that an earlier process compiled is only loaded."""
    with _lock:
        if not _visits and (folder := _own_folder()) is not None:
            ours = {
                "jax_compilation_cache_dir": folder,
                "jax_compilation_cache_max_size": _MOST_BYTES,
                "jax_persistent_cache_min_compile_time_secs": 0.0,
            }
            _restoration.callback(_configure, {name: jax.config.values[name] for name in ours})
            _configure(ours)
        _visits.append(None)
    try:
        yield
    finally:
        with _lock:
            _visits.pop()
            if not _visits:
                _restoration.close()
