"""The one call into `_cpu/`, which only makes a given program faster."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxvi._jax.callbacks import call_back
from jaxvi._jax.mapping import Work, in_groups, most_for_lapack

T = TypeVar("T")

_NUMBERS = 2**27  # that a tile holds at once
_IS_THERE = os.path.isdir(os.path.join(os.path.dirname(__file__), os.pardir, "_cpu"))


def is_portable() -> bool:
    if (backend := os.environ.get("JAXVI_BACKEND") or "auto") not in ("auto", "portable"):
        raise ValueError(f'JAXVI_BACKEND must be "portable" or "auto", got {backend!r}.')
    return backend == "portable" or not _IS_THERE


def is_host_near() -> bool:
    """Whether a library on the host can be called with no transfer."""
    return not is_portable() and jax.default_backend() == "cpu"


def faster(portable: Callable[..., T], *args: Any, **hints: Any) -> T:
    """`portable(*args)`, with no derivative. No function may close over a tracer.

    The `hints` are those of `_cpu.faster`: other ways, in plain JAX, to compute the same.
    """
    if is_portable():
        return portable(*args)
    from jaxvi import _cpu  # noqa: PLC0415

    return _cpu.faster(portable, args, **hints)


def mapped(fn: Callable[..., T], args: Any, batched: Any, size: int, work: Work, **hints: Any) -> T:
    """`vmap(fn)` over the leaves flagged in `batched`, in tiles that fit in memory."""
    tile = max(_NUMBERS // work.numbers, 1) if work.numbers else size
    by = lambda tile: lambda *args: in_groups(fn, args, batched, size, tile)

    def portable(*args: Any) -> T:
        if (most := most_for_lapack(work)) >= tile:
            return by(tile)(*args)
        return lax.platform_dependent(*args, cpu=by(most), default=by(tile))

    hints = {"instead": fn, **hints, "batch": (tuple(batched), size, work), "is_batch": True}
    return faster(portable, *args, **hints)


def where_fusion_is_wide(fn: Callable[..., T], otherwise: Callable[..., T], *args: Any) -> T:
    """`fn(*args)` where a kernel can have many results. XLA's for a CPU recomputes all for each."""
    return lax.platform_dependent(*args, cpu=otherwise, default=fn)


def on_host(fn: Callable[..., Any], like: Any, *args: Any, who: str, instead: str) -> Any:
    """`fn(*args)` on NumPy arrays, one instance at a time. Its result is of the type `like`."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise ValueError(
            f"{who} runs on the host, but JAX has no CPU backend here. Add it, as in "
            f"JAX_PLATFORMS=cuda,cpu, or {instead}."
        ) from None
    return call_back(fn, like, *args)
