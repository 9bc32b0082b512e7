"""The cores and memory that this process may use, in a container too, and its device's."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax

_GROUPS, _OWN = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _folders(controller: str) -> Iterator[Path]:
    """Those of this process's control group and its parents, in either version's layout."""
    for line in _words(_OWN) or ["0::/"]:
        _, controllers, name = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for root in {_GROUPS / controllers, _GROUPS / controller}:
                yield from (root / part for part in (group, *group.parents))


@functools.cache
def _quota() -> float:
    shares = [math.inf]
    for folder in _folders("cpu"):
        words = _words(folder / "cpu.max")
        words = words or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(map(str.isdigit, words)):
            shares.append(math.ceil(int(words[0]) / int(words[1])))
    return min(shares)


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(max(1, min(count or 1, _quota())))


@functools.cache
def memory() -> int:
    """In bytes."""
    pages = lambda: os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [pages() if hasattr(os, "sysconf") else 2**36]
    for folder in _folders("memory"):
        words = _words(folder / "memory.max") + _words(folder / "memory.limit_in_bytes")
        limits += [int(word) for word in words if word.isdigit()]
    return min(limits)


def device_memory() -> int:
    """In bytes, on the device that JAX computes on. One that does not say shares the host's."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    is_named = chosen is None or isinstance(chosen, str)
    device = jax.local_devices(backend=chosen)[0] if is_named else chosen
    return (device.memory_stats() or {}).get("bytes_limit") or memory()
