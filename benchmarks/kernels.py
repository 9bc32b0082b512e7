"""Whole solves as one function: what NVRTC makes of them, and exported C beside DAQP."""

import ctypes
import dataclasses
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

import jaxvi
from benchmarks.harness import Rows, Settings, Skipped, peer
from benchmarks.many_rows import drawn
from jaxvi import methods, sets

_SYSTEMS = "ParallelHalfspaces", "CyclicHalfspaces"
_AFFINE = "Pivoting", "ActiveSet"
_ON_ROWS = "RelaxedSplitting", "ExplicitProjection", "RelaxedProjection", "ActiveSet"
METHODS = sorted(set(methods.__all__) - {"Chain", "Method", "Pace", "Report", "default"})


def instances(name: str, count: int, n: int, dtype: Any) -> tuple[dict[str, Any], np.ndarray]:
    """Strongly monotone problems round planted solutions, and those. The first has a NaN.

    Some bounds bind, and some of those with a multiplier of 0. The exact methods get mixed units.
    """
    rng = np.random.default_rng(n)
    A, S = rng.normal(size=(2, count, n, n)) / n**0.5
    M, x = A @ A.mT / 2 + (S - S.mT) / 4 + np.eye(n), rng.normal(size=(count, n)).clip(0, 2) / 2
    force = (x == 0) * rng.normal(size=x.shape).clip(0)
    if name in (*_AFFINE, "Newton", "InteriorPoint"):
        units = 10 ** rng.uniform(-3, 3, (count, 1))
        M, force = M * units[..., None], force * units
    cases = {"M": M, "x": x.copy(), "force": force, "G": rng.normal(size=(count, 3 * n, n))}
    cases["force"][0, 0] = np.nan
    return {key: value.astype(dtype) for key, value in cases.items()}, x


def solver(name: str) -> Callable[[dict[str, Any]], jaxvi.Solution]:
    """That method alone, on one of those instances."""
    inner = {"Restarted": methods.Extragradient(), "Averaged": methods.Extragradient()}
    inner |= {"FromOptax": optax.sgd(0.1, momentum=0.3), "ProjectedGradient": 0.1}
    method = getattr(methods, name)(*[inner[name]] if name in inner else [])

    def run(case: dict[str, Any]) -> jaxvi.Solution:
        M, x, force, G = case["M"], case["x"], case["force"], case["G"]
        curved = lambda y: M @ (y - x + (y - x) ** 3 / 10) + force
        operator = jaxvi.Affine(M, force - M @ x) if name in _AFFINE else curved
        feasible = sets.Box(0.0, 2.0)
        if name in _ON_ROWS:
            rows = sets.Polyhedron(G, G @ x + 0.5)
            ball = sets.Sublevel(lambda y: y @ y - x @ x - 1)
            feasible = sets.Intersection(feasible, rows if name == "ActiveSet" else ball)
        problem: Any = jaxvi.VI(operator, feasible)
        if name in _SYSTEMS:
            problem = jaxvi.System([problem, problem])
        if name == "OuterApproximation":
            problem = jaxvi.Inclusion(operator, feasible)
        steps = None if name in _AFFINE else 3000
        return jaxvi.solve(problem, 0 * x + 0.5, method, max_steps=steps, fallback=False)

    return run


def kernel_text(fn: Callable[..., Any], cases: Any) -> str:
    """That of the kernel for a batch. JAXVI_BACKEND must ask for one."""
    from jaxvi._jax.internals import all_equations
    from jaxvi._kernel.batches import Kernel

    equations = all_equations(jax.make_jaxpr(jax.vmap(fn))(cases).jaxpr)
    (params,) = (each.params for each in equations if each.primitive.name == "launch")
    return Kernel.of(params["jaxpr"], params["axes"]).text


def registers_of(text: str, architecture: str) -> dict[str, float]:
    from jaxvi._kernel.compilers import cubin

    started, log = time.perf_counter(), cubin(text, architecture)[1]
    figures = {
        "registers": r"(\d+) registers",
        "spilled_bytes": r"(\d+) bytes spill stores",
        "local_bytes": r"(\d+) bytes stack frame",
    }
    found = {name: max(map(int, re.findall(rule, log))) for name, rule in figures.items()}
    return found | {"nvrtc_s": time.perf_counter() - started}


def rosen_suzuki(case: dict[str, Any]) -> jaxvi.Solution:
    """The main method, with its certificate."""
    example = jaxvi.examples.rosen_suzuki()
    method = methods.RelaxedSplitting(jaxvi.schedules.power(case["scale"], case["exponent"]))
    start = example.start.astype(case["scale"].dtype)
    return jaxvi.solve(example.problem, start, method, max_steps=2000)


def registers(settings: Settings) -> Rows:
    """Each method's kernel as NVRTC compiles it for an H100, which needs no device."""
    from benchmarks.splitting import schedule_cases

    if not peer("cuda.bindings"):
        raise Skipped("NVRTC is not installed")
    os.environ["JAXVI_BACKEND"] = "kernel"
    text = kernel_text(rosen_suzuki, schedule_cases(settings, 2))
    yield {"method": "RelaxedSplitting on Rosen-Suzuki"} | registers_of(text, "sm_90")
    for name in settings.size(METHODS, METHODS[:1]):
        for n in (4, 16) if name != "Ellipsoid" else (3,):
            text = kernel_text(solver(name), instances(name, 2, n, settings.dtype)[0])
            yield {"method": name, "n": n} | registers_of(text, "sm_90")


_LOOP = """
#include "tick.h"
int ticks(int count, const double *q, double *x, double *y, double *found) {
  int32_t status, failed = 0;
  for (int k = 0; k < count; k++) {
    tick(q + 10 * k, x, y, x, y, &status);
    failed += status != 0;
    for (int i = 0; i < 10; i++) found[10 * k + i] = x[i];
  }
  return failed;
}
"""


def _built_loop(M: Any, q: Any, G: Any, h: Any, flags: str) -> tuple[Any, jaxvi.Solution]:
    problem = lambda q: jaxvi.VI(jaxvi.Affine(M, q), sets.Polyhedron(G, h))
    first = jaxvi.solve(problem(q))

    def tick(q: Any, x: Any, y: Any) -> Any:
        last = dataclasses.replace(first, x=x, multipliers=first.multipliers._replace(inequality=y))
        found = jaxvi.solve(problem(q), last)
        return found.x, found.multipliers.inequality, found.status

    with tempfile.TemporaryDirectory() as folder:
        jaxvi.export_c(tick, (q, first.x, first.multipliers.inequality), folder, "tick")
        Path(folder, "loop.c").write_text(_LOOP)
        command = f"cc -std=c99 {flags} -shared -fPIC tick.c loop.c -o loop.so -lm"
        subprocess.run(command.split(), cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/loop.so").ticks, first


def exported_loop(settings: Settings) -> Rows:
    """Exported C with its fall-backs, in a warm loop of 10 unknowns and 30 rows, beside DAQP."""
    if settings.dtype != "float64" or not (daqp := peer("daqp")):
        raise Skipped("it needs float64 and DAQP")
    for flags in settings.size(("-O2", "-O2 -march=native"), ("-O2",)):
        for is_tight in (False, True):
            M, q, G, h = (part[0] for part in drawn(10, 30, 1, is_tight))
            qs = q + 0.02 * q.std() * np.random.default_rng(0).normal(size=(200, 10)).cumsum(0)
            (ticks, first), found = _built_loop(M, qs[0], G, h, flags), np.zeros((199, 10))
            ours, theirs = [], []
            for _ in range(300):  # in turns, so that a busy machine slows both alike
                arrays = qs[1:], np.array(first.x), np.array(first.multipliers.inequality), found
                pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
                started, failed = time.perf_counter(), ticks(199, *pointers)
                ours.append((time.perf_counter() - started) / 199)
                model = daqp.Model()
                model.setup(M, qs[0], G, h, np.full(30, -1e30), np.zeros(30, np.intc), is_avi=True)
                results = [(model.update(f=q), model.solve())[1] for q in qs][1:]
                theirs.append(np.mean([result[3]["solve_time"] for result in results]))
            yield {
                "flags": flags,
                "tight": is_tight,
                "failed": failed,
                "difference": np.abs(found[-1] - results[-1][0]).max(),
                "jaxvi_s": min(ours),
                "daqp_s": min(theirs),
                "our_speedup": min(theirs) / min(ours),
            }
