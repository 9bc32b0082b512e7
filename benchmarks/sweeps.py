"""What `sweep` itself gains and costs."""

import contextlib
import io
import os
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings, Skipped, columns, once, pin, race
from benchmarks.splitting import schedule_cases, schedule_runner


def cores(settings: Settings) -> Rows:
    """The sweep of schedules on one core and on two."""
    if (
        not hasattr(os, "sched_getaffinity")
        or len(available := sorted(os.sched_getaffinity(0))) < 2
    ):
        raise Skipped("it needs two cores, and Linux to pin them")
    cases, run = schedule_cases(settings, settings.size(64, 32)), schedule_runner()

    def on(count: int) -> Any:
        pin(set(available[:count]))
        return jaxvi.sweep(run, cases, chunk=512)

    times = race({"two": lambda: on(2), "one": lambda: on(1)}, 3)
    yield {**columns(times), "speedup": times["one"].best / times["two"].best}


def fixed_cost(settings: Settings) -> Rows:
    """A sweep of two cases: of a function that does nothing, of an LCP, and of Rosen-Suzuki."""
    cases = tuple(settings.cast(np.stack([np.eye(8)] * 2), -np.ones((2, 8))))
    schedules = {name: values[:2] for name, values in schedule_cases(settings, 2).items()}
    run = schedule_runner()
    runs = {
        "nothing": lambda: jaxvi.sweep(lambda case: case[1], cases),
        "lcp": lambda: jaxvi.sweep(lambda case: jaxvi.solve(jaxvi.lcp(*case)).x, cases),
        "schedules": lambda: jaxvi.sweep(run, schedules),
    }
    yield columns(race(runs))


def overhead(settings: Settings) -> Rows:
    """A sweep of ten seconds or more, with and without progress and checkpoints."""
    cases, run = schedule_cases(settings, settings.size(256, 32)), schedule_runner()

    def watched() -> Any:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            return jaxvi.sweep(run, cases, progress=True, checkpoint=folder)

    times = race({"plain": lambda: jaxvi.sweep(run, cases, progress=False), "watched": watched}, 1)
    yield {**columns(times), "ratio": times["watched"].best / times["plain"].best}


def million(settings: Settings) -> Rows:
    """A million LCPs of size 8, built from seeds, with every whole Solution kept."""

    def run(seed: jax.Array) -> jaxvi.Solution:
        draws = jax.random.normal(jax.random.key(seed), (17, 8), settings.dtype)
        A, S, q = draws[:8], draws[8:16], draws[16]
        return jaxvi.solve(jaxvi.lcp(A @ A.T / 8 + (S - S.T) / 8**0.5 + 0.1 * jnp.eye(8), q))

    seconds, results = once(lambda: jaxvi.sweep(run, np.arange(settings.size(10**6, 10**4))))
    yield {"cases": len(results.x), "solved": results.success.sum(), "first_call_s": seconds}
