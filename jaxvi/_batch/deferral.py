"""Compile what is seldom needed only once it is needed. Inside `jit` nobody can know that."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import Array

from jaxvi._jax.internals import get_opaque_trace_state, inside_jit
from jaxvi._jax.settings import own_settings

T = TypeVar("T")

_REMEMBERED = 256
_needed_more: dict[Any, None] = {}
_collector: contextvars.ContextVar[tuple[Any, list[Array]]] = contextvars.ContextVar("collector")


@contextlib.contextmanager
def deferring() -> Iterator[list[Array]]:
    """Calls in this very trace are `fast_only`. Each adds a flag: whether it must be redone."""
    flags: list[Array] = []
    token = _collector.set((get_opaque_trace_state(), flags))
    try:
        yield flags
    finally:
        _collector.reset(token)


def fast_first(attempt: Callable[..., tuple[T, Array]], key: Any, may_defer: bool) -> T:
    """The result of `attempt(fast_only=True)`, unless it says that it falls short, or once did."""
    trace, flags = _collector.get((None, []))
    if may_defer and trace is not None and trace == get_opaque_trace_state():
        result, falls_short = attempt(fast_only=True)
        flags.append(falls_short)
        return result
    with own_settings():
        if key not in _needed_more and not inside_jit():
            result, falls_short = attempt(fast_only=True)
            with contextlib.suppress(jax.errors.ConcretizationTypeError):  # as under `shard_map`
                if not falls_short:
                    return result
            if len(_needed_more) >= _REMEMBERED:
                _needed_more.clear()
            _needed_more[key] = None
    return attempt(fast_only=False)[0]
