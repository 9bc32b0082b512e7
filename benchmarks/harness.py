"""Timing, side by side and after compilation."""

import contextlib
import dataclasses
import importlib
import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from benchmarks.datasets import DATA

Rows: TypeAlias = Iterator[dict[str, Any]]


class Skipped(Exception):
    """A benchmark that cannot run here."""


@dataclasses.dataclass(frozen=True)
class Settings:
    quick: bool
    dtype: str

    @property
    def tol(self) -> float:
        return 1e-8 if self.dtype == "float64" else 1e-4

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def cast(self, *arrays: Any) -> list[np.ndarray]:
        return [np.asarray(array, self.dtype) for array in arrays]


class Timing(NamedTuple):
    first: float  # the first call, compilation included
    best: float  # the fastest later one
    result: Any

    def columns(self, name: str) -> dict[str, float]:
        return {f"{name}_s": self.best, f"{name}_first_call_s": self.first}


def once(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def _best_of_a_turn(run: Callable[[], Any]) -> float:
    """A short run is repeated, since the threads of the one before may still be spinning."""
    times = [once(run)[0]]
    while sum(times) < 0.25:
        times.append(once(run)[0])
    return min(times)


def race(runs: dict[str, Callable[[], Any]], repeats: int = 7) -> dict[str, Timing]:
    """Time each in turn, round after round, so that a busy machine slows all alike."""
    firsts = {name: once(run) for name, run in runs.items()}
    rounds = [{name: _best_of_a_turn(run) for name, run in runs.items()} for _ in range(repeats)]
    return {
        name: Timing(first, min(r[name] for r in rounds), result)
        for name, (first, result) in firsts.items()
    }


def columns(timings: dict[str, Timing]) -> dict[str, float]:
    return {
        key: value
        for name, timing in timings.items()
        for key, value in timing.columns(name).items()
    }


def peer(name: str) -> Any:
    """The module, or None with a note."""
    try:
        return importlib.import_module(name)
    except ImportError:
        print(
            f"  note: {name} is not installed, so it is skipped (see the `bench` extra)",
            file=sys.stderr,
        )
        return None


def data_folder(name: str) -> Path:
    if not (DATA / name).is_dir():
        raise Skipped(f"../shared/data/{name} is absent")
    return DATA / name


def peak_gigabytes() -> float:
    """Of this process, which runs one benchmark alone."""
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )


def pin(cores: set[int]) -> None:
    """Keep every thread of this process on these cores."""
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)
