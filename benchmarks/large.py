"""One large problem at a time, with no method named."""

import functools
from typing import Any
from unittest import mock

import jax
import numpy as np
import scipy.optimize

import jaxvi
from benchmarks.harness import Rows, Settings, columns, once, race
from jaxvi import examples, methods, sets


def _obstacle(settings: Settings, sparse: bool) -> Rows:
    n = settings.size(316, 40)

    def volume(height: jax.Array) -> tuple[jax.Array, jaxvi.Solution]:
        solution = jaxvi.solve(
            examples.obstacle(n, height, sparse).problem, np.zeros((n, n), settings.dtype)
        )
        return solution.x.mean(), solution

    compile_s, both = once(jax.jit(jax.value_and_grad(volume, has_aux=True)).lower(0.3).compile)
    seconds, ((value, solution), slope) = once(lambda: both(0.3))
    step = 1e-5 if settings.dtype == "float64" else 1e-2
    difference = (both(0.3 + step)[0][0] - value) / step
    yield {
        "n": n,
        "solved": solution.success,
        "steps": solution.steps,
        "compile_s": compile_s,
        "with_gradient_s": seconds,
        "gradient_error": abs(slope / difference - 1),
    }


def obstacle(settings: Settings) -> Rows:
    """The obstacle problem on a 316 x 316 grid, as a function, with its gradient."""
    return _obstacle(settings, False)


def sparse_obstacle(settings: Settings) -> Rows:
    """The same as a sparse matrix."""
    return _obstacle(settings, True)


def sun(settings: Settings) -> Rows:
    """Sun's problem at 100,000 and 1,000,000 unknowns."""
    cases = {f"n_{n}": examples.sun(n) for n in settings.size((10**5, 10**6), (10**3, 10**4))}
    times = race(
        {
            k: functools.partial(jaxvi.solve, e.problem, *settings.cast(e.start))
            for k, e in cases.items()
        },
        3,
    )
    small, big = times.values()
    yield {
        **columns(times),
        "solved": small.result.success & big.result.success,
        "ratio": big.best / small.best,
    }


def matrix_game(settings: Settings) -> Rows:
    """A 1000 x 1000 standard normal matrix game, beside HiGHS on its linear program."""
    n = settings.size(1000, 100)
    A, start = settings.cast(np.random.default_rng(0).normal(size=(n, n)), np.full(n, 1 / n))
    game = jaxvi.minimax(
        jax.tree_util.Partial(lambda A, x, y: x @ A @ y, A), sets.Simplex(), sets.Simplex()
    )
    ours = race({"jaxvi": lambda: jaxvi.solve(game, (start, start))}, 1)["jaxvi"]
    x, y = ours.result.x
    yield {
        **ours.columns("jaxvi"),
        "solved": ours.result.success,
        "duality_gap": (x @ A).max() - (A @ y).min(),
    }
    program = np.eye(n + 1)[n], np.c_[A.T, -np.ones(n)], np.zeros(n), [np.r_[np.ones(n), 0]], [1]
    for method in ("highs-ipm", "highs-ds"):
        seconds, result = once(
            functools.partial(
                scipy.optimize.linprog, *program, [(0, None)] * n + [(None, None)], method
            )
        )
        yield {
            "peer": method,
            "peer_s": seconds,
            "value_difference": abs(result.fun - x @ A @ y),
            "our_speedup": seconds / ours.best,
        }


def crossover(settings: Settings) -> Rows:
    """Where the defaults change method: HpHard as an LCP, and Sun's problem."""

    def timed(example: Any, method: Any, dense_limit: int = 400) -> float:
        with (
            mock.patch("jaxvi._thresholds.DENSE", dense_limit),
            mock.patch("jaxvi._thresholds.ANALYSED", 0),
        ):
            run = jax.jit(lambda p, x0: jaxvi.solve(p, x0, method), keep_unused=True)
            timing = race({"": lambda: run(example.problem, *settings.cast(example.start))}, 3)[""]
        return timing.best if timing.result.success else np.inf

    for n in settings.size((100, 200, 400, 800), (50,)):
        lcp, first_order = examples.hphard(n), methods.Restarted(methods.Extragradient())
        row = {
            "n": n,
            "lcp_pivoting_s": timed(lcp, methods.Pivoting()),
            "lcp_newton_s": timed(lcp, methods.Newton()),
        }
        row["lcp_first_order_s"] = timed(lcp, first_order)
        for name, limit in (("dense", n), ("krylov", 0)):
            jax.clear_caches()
            row[f"sun_{name}_s"] = timed(examples.sun(n), methods.Newton(), limit)
        yield row
