"""A short tour: a sweep of step-size schedules, a batch of markets, and a picture."""

import argparse
import importlib.util
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxvi
from jaxvi import examples, methods, schedules

_STEPS = 2000


def _timed_sweep(fn: Callable[[Any], jaxvi.Solution], cases: Any) -> tuple[jaxvi.Solution, float]:
    jaxvi.sweep(fn, cases)  # compiles
    start = time.perf_counter()
    return jaxvi.sweep(fn, cases), time.perf_counter() - start


def _schedules() -> tuple[dict[str, np.ndarray], jaxvi.Solution, np.ndarray]:
    example = examples.rosen_suzuki()
    cases = jaxvi.grid(scale=np.geomspace(0.01, 10, 32), exponent=np.linspace(0.55, 1, 32))

    def run(case: dict[str, Any]) -> jaxvi.Solution:
        method = methods.RelaxedSplitting(schedules.power(case["scale"], case["exponent"]))
        return jaxvi.solve(example.problem, example.start, method, max_steps=_STEPS)

    print(f"Rosen-Suzuki by relaxed-projection splitting: 1,024 schedules, {_STEPS:,} steps each")
    results, seconds = _timed_sweep(run, cases)
    errors = example.error(results.x)
    best = errors.argmin()
    print(f"  best schedule: {cases['scale'][best]:.3g} / (k + 1)^{cases['exponent'][best]:.3g}")
    print(f"  its error against the known solution: {errors[best]:.1e}")
    print(f"  throughput: {len(errors) / seconds:,.0f} schedules a second")
    return cases, results, errors


def _markets() -> None:
    factors = np.random.default_rng(0).uniform(0.5, 1.5, (4096, 10))
    factors[0] = 1
    print("Ten-firm Cournot markets by the default method: 4,096 sets of costs")
    results, seconds = _timed_sweep(
        lambda f: jaxvi.solve(examples.cournot(f).problem, np.ones(10)), factors
    )
    solved, worst = int(results.success.sum()), results.residual.max()
    print(f"  solved: {solved:,}, with residuals up to {worst:.1e}")
    print(f"  error of the one with a known solution: {examples.cournot().error(results.x[0]):.1e}")
    print(f"  throughput: {len(factors) / seconds:,.0f} markets a second")


def main() -> None:
    parser = argparse.ArgumentParser("python -m jaxvi", description=__doc__)
    parser.add_argument("--picture", default="jaxvi-demo.png", help="where to save the heat map")
    picture = parser.parse_args().picture
    jax.config.update("jax_enable_x64", True)
    cases, results, errors = _schedules()
    _markets()
    if importlib.util.find_spec("matplotlib") is None:
        print("No picture: that needs matplotlib, the extra `jaxvi[plot]`.")
        return
    ax = jaxvi.plot.heatmap(cases, results, errors, label="error in x")
    ax.set_title(f"Rosen-Suzuki after {_STEPS:,} steps", loc="left")
    ax.figure.savefig(picture, dpi=130)
    print(f"Saved the errors of all schedules as {picture}")


if __name__ == "__main__":
    main()
