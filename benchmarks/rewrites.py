"""What we rewrite for speed keeps a function's values and derivatives, and compiles in bounds."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.grammar import SIZE, random_function, sliced_game
from benchmarks.harness import Rows, Settings, peak_gigabytes
from jaxvi._batch.batching import run_instance
from jaxvi._jax.internals import compiler_options
from jaxvi._jax.machine import cores
from jaxvi._jax.mapping import Work
from jaxvi._trace.closures import Closed, close, describing
from jaxvi._trace.sparsity import jacobian_pattern
from jaxvi._trace.subgradients import close_safely

_BATCH = 16  # which is enough to go side by side


def _with_slopes(fn: Callable[[Any], Any]) -> Callable[[Any, Any], Any]:
    """The value, and the derivatives along v in both modes."""
    return lambda x, v: jnp.stack([*jax.jvp(fn, (x,), (v,)), jax.vjp(fn, x)[1](v)[0]])


def _in_kernels(fn: Closed, xs: Any, vs: Any) -> tuple[Any, Any]:
    """Through our compiler: one case alone, and all side by side."""
    both = close(_with_slopes(fn), xs[0], vs[0])
    kernel = lambda x, v: run_instance(lambda: both(x, v), Work(4 * SIZE, vector=SIZE))
    return kernel(xs[0], vs[0])[None], jax.vmap(kernel)(xs, vs)


def differences(
    seed: int, choices: Any = None, dtype: Any = "float64", **options: Any
) -> list[str]:
    """The fast paths that do not agree with JAX, one operation at a time, on a random function."""
    fn, rng = random_function(seed, choices), np.random.default_rng(seed)
    xs, vs = rng.normal(size=(2, _BATCH, SIZE)).astype(dtype)
    vs[1 : SIZE + 1] = np.eye(SIZE)
    expected = np.asarray(jax.vmap(_with_slopes(fn))(xs, vs))
    with describing(hoist=True):  # as `solve` traces it, with its numbers as data and ties broken
        traced = close_safely(fn, xs[0])
    alone, lanes = jax.jit(_in_kernels, compiler_options=options or None)(traced, xs, vs)
    noise = 1e4 * np.finfo(dtype).eps * (1 + np.abs(expected).max((1, 2), keepdims=True))
    pattern = jacobian_pattern(traced, xs[0]).toarray()
    holds = {
        "compiler": (np.abs(np.asarray(alone) - expected[0]) <= noise[0]).all(),
        "lanes": (np.abs(np.asarray(lanes) - expected) <= noise).all(),
        "sparsity": not expected[1 : SIZE + 1, 1].T[~pattern].any(),
    }
    return [path for path, agrees in holds.items() if not agrees]


def differing(seeds: Iterable[int], dtype: str) -> dict[int, list[str]]:
    """One in ten is optimised as usual. LLVM takes most of the time, and is not ours to test."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    options = lambda seed: compiler_options(is_tiny=seed % 10 > 0) or {}
    found = {seed: differences(seed, None, dtype, **options(seed)) for seed in seeds}
    return {seed: paths for seed, paths in found.items() if paths}


def differential(settings: Settings) -> Rows:
    """5,000 random functions through every fast path, beside plain JAX: none may differ."""
    count, found = settings.size(5000, 20), {}
    parts = [range(start, min(start + 250, count)) for start in range(0, count, 250)]
    with ProcessPoolExecutor(cores(), get_context("spawn"), max_tasks_per_child=1) as pool:
        for part in pool.map(differing, parts, [settings.dtype] * len(parts)):
            found |= part
    yield {"functions": count, "different": found}


def differs_as_a_kernel(seed: int, choices: Any = None, dtype: Any = "float64") -> bool:
    """Whether a random function's value or derivatives, written as C, differ from plain JAX's."""
    from jaxvi._kernel.batches import Kernel

    fn, rng = _with_slopes(random_function(seed, choices)), np.random.default_rng(seed)
    xs, vs = rng.normal(size=(2, _BATCH, SIZE)).astype(dtype)
    expected, closed = np.asarray(jax.vmap(fn)(xs, vs)), close(fn, xs[0], vs[0])
    kernel = Kernel.of(closed.jaxpr, [[False]] * len(closed.consts) + [[True]] * 2)
    platform = jax.default_backend().replace("gpu", "cuda")
    (found,) = jax.jit(lambda *args: kernel(platform, [_BATCH], *args))(*closed.consts, xs, vs)
    noise = 1e4 * np.finfo(dtype).eps * (1 + np.abs(expected).max((1, 2), keepdims=True))
    return not (np.abs(np.asarray(found) - expected) <= noise).all()


def kernel_differential(settings: Settings) -> Rows:
    """500 random functions as kernels, beside plain JAX: none may differ."""
    found = []
    for seed in (seeds := range(settings.size(500, 20))):
        found += [seed] * differs_as_a_kernel(seed, None, settings.dtype)
    yield {"functions": len(seeds), "different": found}


def _problem(name: str) -> tuple[Any, Any]:
    kind, number = name.split()
    if kind == "game":
        conditions, lower, upper = sliced_game(int(number))
        return jaxvi.mcp(conditions, lower, upper), np.ones_like(lower)
    return jaxvi.mcp(random_function(int(number)), -3.0, 3.0), np.ones(SIZE)


def _compilation(name: str, dtype: str, is_plain: bool) -> np.ndarray:
    command = [sys.executable, "-m", "benchmarks.rewrites", name, dtype]
    settings = os.environ | {"JAXVI_BACKEND": "portable" if is_plain else "auto"}
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=settings)
    return np.array(done.stdout.split(), float)


def compilation(settings: Settings) -> Rows:
    """A whole solve under jit, over the plain program: 200 random functions, and sliced games."""
    groups = {
        "games": [f"game {players}" for players in settings.size((2, 3, 4, 6, 8, 12), (4,))],
        "functions": [f"function {seed}" for seed in range(settings.size(200, 2))],
    }
    for group, names in groups.items():
        pairs = [
            [_compilation(name, settings.dtype, plain) for plain in (False, True)] for name in names
        ]
        seconds, memory = np.array([ours / plain for ours, plain in pairs]).T
        yield {
            "problems": group,
            "count": len(names),
            "median_time_ratio": np.median(seconds),
            "worst_time_ratio": seconds.max(),
            "worst_memory_ratio": memory.max(),
        }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", sys.argv[2] == "float64")
    (problem, start), began = _problem(sys.argv[1]), time.perf_counter()
    jax.jit(lambda x0: jaxvi.solve(problem, x0)).lower(start).compile()
    print(time.perf_counter() - began, peak_gigabytes())
