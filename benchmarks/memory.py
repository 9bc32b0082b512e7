"""A process can run any number of solves, and of different problems, in steady memory."""

import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxvi
from benchmarks.harness import Rows, Settings, Skipped, peak_gigabytes


def resident_megabytes() -> float:
    if not (status := Path("/proc/self/status")).exists():
        raise Skipped("the size of a process is read from /proc")
    gc.collect()
    return int(status.read_text().partition("VmRSS:")[2].split()[0]) / 1e3


def drift(side: int) -> Callable[[Any], jaxvi.Solution]:
    """Transport and reaction on a grid: unsymmetric, and too wide for a band."""
    line = sp.diags_array([-1.5, 2.1, -0.5], offsets=[-1, 0, 1], shape=(side, side))
    operator = jaxvi.Affine(sp.kronsum(line, line))
    rates = lambda source: lambda x: operator(x) + x**3 - source
    return lambda source: jaxvi.solve(jaxvi.VI(rates(source)), jnp.zeros(side**2, source.dtype))


def leak(settings: Settings) -> Rows:
    """2,000 unsymmetric sparse solves in each way, and the growth after the first ten."""
    solve, count = drift(45), settings.size(2000, 30)
    (sources,), success = settings.cast(np.linspace(0.5, 2, count)), lambda s: solve(s).success
    ways: dict[str, Callable[[Any], Any]] = {
        "jit": lambda some, one=jax.jit(success): [bool(one(source)) for source in some],  # noqa: B008
        "eager": lambda some: [bool(success(source)) for source in some],
        "sweep": lambda some: jaxvi.sweep(success, some, chunk=5),
    }
    for way, run in ways.items():
        run(sources[:10])
        before, solved = resident_megabytes(), np.all(run(sources[10:]))
        yield {"way": way, "solved": solved, "growth_mb": resident_megabytes() - before}


def many_problems(settings: Settings) -> Rows:
    """200 different small problems in one process, each compiled for itself."""
    forms, solved = (jnp.tanh, jnp.sinh, jnp.arctan, jnp.expm1), 0
    for k in range(count := settings.size(200, 4)):
        operator = lambda x, k=k: forms[k % 4](x) + x + x.mean() - 1
        (start,) = settings.cast(np.zeros(2 + k // 4))
        solved += int(jaxvi.solve(jaxvi.mcp(operator), start).success)
        if k + 1 in (count // 2, count):
            yield {"problems": k + 1, "solved": solved, "resident_mb": resident_megabytes()}
    yield {"peak_gigabytes": peak_gigabytes()}
