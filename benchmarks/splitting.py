"""Relaxed-projection splitting on Rosen-Suzuki, beside the same algorithm written by hand."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings, columns, peer, race
from jaxvi import examples, methods

STEPS = 2000


def _by_hand(compiled: Callable[[Any], Any]) -> Any:
    """The paper's method on scalars, with the Slater point 0, where c = -5."""

    @compiled
    def cut(a: float, b: float, c: float, d: float) -> tuple[float, ...]:
        first = a * a + b * b + c * c + d * d + a - b + c - d - 8
        second = a * a + 2 * b * b + c * c + 2 * d * d - a - d - 10
        third = 2 * a * a + b * b + c * c + 2 * a - b - d - 5
        if first >= second and first >= third:
            return first, 2 * a + 1, 2 * b - 1, 2 * c + 1, 2 * d - 1
        if second >= third:
            return second, 2 * a - 1, 4 * b, 2 * c, 4 * d - 1
        return third, 4 * a + 2, 2 * b - 1, 2 * c, -1.0

    @compiled
    def run(scale: float, exponent: float) -> tuple[float, ...]:
        z0 = z1 = z2 = z3 = x0 = x1 = x2 = x3 = total = 0.0
        for k in range(STEPS):
            step = scale / (k + 1.0) ** exponent
            y0, y1, y2, y3 = z0, z1, z2, z3
            value, n0, n1, n2, n3 = cut(y0, y1, y2, y3)
            g0 = g1 = g2 = g3 = limit = 0.0
            gg = 1.0
            while value > 0:
                g0, g1, g2, g3 = n0, n1, n2, n3
                gg, limit = (
                    g0 * g0 + g1 * g1 + g2 * g2 + g3 * g3,
                    g0 * y0 + g1 * y1 + g2 * y2 + g3 * y3 - value,
                )
                d0, d1, d2, d3 = z0 - y0, z1 - y1, z2 - y2, z3 - y3
                gd, dd = (
                    g0 * d0 + g1 * d1 + g2 * d2 + g3 * d3,
                    d0 * d0 + d1 * d1 + d2 * d2 + d3 * d3,
                )
                a, b = max(value + gd, 0.0) / gg, 0.0
                if dd - a * gd > 0:
                    a = value / (gg - gd * gd / dd)
                    b = 1 - a * gd / dd
                y0, y1, y2, y3 = (
                    z0 - a * g0 - b * d0,
                    z1 - a * g1 - b * d1,
                    z2 - a * g2 - b * d2,
                    z3 - a * g3 - b * d3,
                )
                value, n0, n1, n2, n3 = cut(y0, y1, y2, y3)
                if value * math.sqrt(y0 * y0 + y1 * y1 + y2 * y2 + y3 * y3) <= step * (value + 5):
                    break
            y0, y1 = y0 - step * (2 * y0 - 5), y1 - step * (2 * y1 - 5)
            y2, y3 = y2 - step * (4 * y2 - 21), y3 - step * (2 * y3 + 7)
            a = max(g0 * y0 + g1 * y1 + g2 * y2 + g3 * y3 - limit, 0.0) / gg
            z0, z1, z2, z3 = y0 - a * g0, y1 - a * g1, y2 - a * g2, y3 - a * g3
            total += step
            share = step / total
            x0, x1, x2, x3 = (
                x0 + share * (z0 - x0),
                x1 + share * (z1 - x1),
                x2 + share * (z2 - x2),
                x3 + share * (z3 - x3),
            )
        return x0, x1, x2, x3

    return run


def in_numba(numba: Any) -> Any:
    one = _by_hand(numba.njit)

    @numba.njit(parallel=True)
    def run(scales: np.ndarray, exponents: np.ndarray) -> np.ndarray:
        out = np.empty((len(scales), 4))
        for i in numba.prange(len(scales)):
            out[i, 0], out[i, 1], out[i, 2], out[i, 3] = one(scales[i], exponents[i])
        return out

    return run


def schedule_cases(settings: Settings, side: int) -> dict[str, np.ndarray]:
    scales, exponents = settings.cast(np.geomspace(0.02, 1, side), np.linspace(0.55, 1, side))
    return jaxvi.grid(scale=scales, exponent=exponents)


def schedule_runner(**options: bool) -> Callable[[dict[str, Any]], jaxvi.Solution]:
    example = examples.rosen_suzuki()

    def run(case: dict[str, Any]) -> jaxvi.Solution:
        method = methods.RelaxedSplitting(
            jaxvi.schedules.power(case["scale"], case["exponent"]), **options
        )
        return jaxvi.solve(
            example.problem,
            example.start.astype(case["scale"].dtype),
            method,
            tol=0,
            max_steps=STEPS,
        )

    return run


def schedules(settings: Settings) -> Rows:
    """Rosen-Suzuki under 1,024 schedules of 2,000 steps."""
    cases = schedule_cases(settings, settings.size(32, 8))
    count, pairs = len(cases["scale"]), list(zip(*(v.tolist() for v in cases.values())))[::16]
    paper, defaults, loop = (
        schedule_runner(normalize=False, restart=False),
        schedule_runner(),
        _by_hand(lambda f: f),
    )
    runs = {
        "sweep": lambda: jaxvi.sweep(paper, cases),
        "defaults": lambda: jaxvi.sweep(defaults, cases),
        "python_floats": lambda: np.array([loop(*pair) for pair in pairs]),
        "python_numpy": lambda: np.array([_numpy_loop(*pair) for pair in pairs[:4]]),
    }
    if numba := peer("numba"):
        compiled = in_numba(numba)
        runs["numba"] = lambda: compiled(cases["scale"], cases["exponent"])
    times = race(runs)
    ours, x = times["sweep"].best / count, np.asarray(times["sweep"].result.x)
    yield {"schedules": count, **columns(times)}
    for name, timing in list(times.items())[2:]:
        theirs = timing.result
        difference = np.abs(theirs - x[:: 1 if name == "numba" else 16][: len(theirs)]).max(1)
        yield {
            "peer": name,
            "our_speedup": timing.best / len(theirs) / ours,
            "median_difference": np.median(difference),
        }


def _numpy_loop(scale: float, exponent: float) -> np.ndarray:
    """The same on small arrays, as such a loop is usually written."""
    squares = np.array([[1.0, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    linear, limits = (
        np.array([[1.0, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]]),
        np.array([8.0, 10, 5]),
    )
    slopes, offsets = np.array([2.0, 2, 4, 2]), np.array([-5.0, -5, -21, 7])
    z, x, total = np.zeros(4), np.zeros(4), 0.0
    for k in range(STEPS):
        step, y, g = scale / (k + 1) ** exponent, z, None
        while (values := squares @ y**2 + linear @ y - limits).max() > 0:
            value, row = values.max(), values.argmax()
            if g is not None and value * np.linalg.norm(y) <= step * (value + 5):
                break
            g, d = 2 * squares[row] * y + linear[row], z - y
            limit, a, b = g @ y - value, max(value + g @ d, 0) / (g @ g), 0.0
            if d @ d > a * (g @ d):
                a = value / (g @ g - (g @ d) ** 2 / (d @ d))
                b = 1 - a * (g @ d) / (d @ d)
            y = z - a * g - b * d
        z = y - step * (slopes * y + offsets)
        if g is not None:
            z = z - max(g @ z - limit, 0) / (g @ g) * g
        total += step
        x = x + step / total * (z - x)
    return x
