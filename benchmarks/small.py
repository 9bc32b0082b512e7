"""Batches of small problems, beside the specialised solvers."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings, Skipped, columns, peer, race
from jaxvi import examples


def monotone_lcps(settings: Settings, batch: int, n: int) -> list[np.ndarray]:
    rng = np.random.default_rng(n)
    A, S = rng.normal(size=(2, batch, n, n))
    M = A @ A.transpose(0, 2, 1) / n + (S - S.transpose(0, 2, 1)) / n**0.5 + 0.1 * np.eye(n)
    return settings.cast(M, rng.normal(size=(batch, n)))


def _solve_lcp(case: Any) -> jax.Array:
    return jaxvi.solve(jaxvi.lcp(*case)).x


def lemke_in_numba() -> Any:
    numba, optimize = peer("numba"), peer("quantecon.optimize")
    if not (numba and optimize):
        return None
    lcp_lemke = optimize.lcp_lemke

    @numba.njit(parallel=True)
    def run(M: np.ndarray, q: np.ndarray) -> np.ndarray:
        out = np.empty_like(q)
        for i in numba.prange(len(q)):
            out[i] = lcp_lemke(M[i], q[i]).z
        return out

    return run


def lcp(settings: Settings) -> Rows:
    """4,096 monotone LCPs, beside quantecon's Lemke in a Numba prange."""
    lemke, speedups = lemke_in_numba(), []
    for n in settings.size((8, 16, 32, 64), (8,)):
        M, q = cases = tuple(monotone_lcps(settings, settings.size(4096, 256), n))
        on_device, doubles = jax.device_put(cases), [v.astype(float) for v in cases]
        mapped = jax.jit(jax.vmap(_solve_lcp))
        runs = {
            "sweep": lambda c=on_device: jaxvi.sweep(_solve_lcp, c),
            "vmap": lambda c=on_device, f=mapped: f(c),
        }
        times = race(runs | ({"lemke": lambda c=doubles: lemke(*c)} if lemke else {}))
        results = [np.asarray(timing.result) for timing in times.values()]
        worst = max(np.abs(np.minimum(x, np.einsum("bij,bj->bi", M, x) + q)).max() for x in results)
        row = {"n": n, **columns(times), "worst_residual": worst}
        if lemke:
            speedups.append(times["lemke"].best / times["sweep"].best)
            row["our_speedup"] = speedups[-1]
        yield row
    if speedups:
        yield {"geometric_mean_speedup": np.exp(np.mean(np.log(speedups)))}


def cournot_factors(settings: Settings) -> np.ndarray:
    return settings.cast(
        np.random.default_rng(0).uniform(0.5, 1.5, (settings.size(4096, 256), 10))
    )[0]


def cournot_outputs(factors: jax.Array) -> jax.Array:
    tol = 1e-8 if factors.dtype == np.float64 else None
    return jaxvi.solve(examples.cournot(factors).problem, jnp.ones_like(factors), tol=tol).x


def cournot_by_optimistix(optimistix: Any, tol: float) -> Any:
    def equations(x: jax.Array, factors: jax.Array) -> jax.Array:
        value = examples.cournot(factors).problem.operator(x)
        return jnp.hypot(x, value) - x - value

    # Its test is on the last step, so the root of the tolerance gives the accuracy asked for.
    solver = optimistix.Newton(rtol=tol**0.5, atol=tol**0.5)
    return lambda f: optimistix.root_find(equations, solver, jnp.ones_like(f), f, throw=False).value


def cournot(settings: Settings) -> Rows:
    """4,096 ten-firm Cournot games, beside Optimistix's Newton on Fischer-Burmeister."""
    factors, optimistix = cournot_factors(settings), peer("optimistix")
    operator = lambda x, f: examples.cournot(f).problem.operator(x)
    mapped = jax.jit(jax.vmap(cournot_outputs))
    runs = {"sweep": lambda: jaxvi.sweep(cournot_outputs, factors), "vmap": lambda: mapped(factors)}
    if optimistix:
        theirs = jax.jit(jax.vmap(cournot_by_optimistix(optimistix, settings.tol)))
        runs["optimistix"] = lambda: theirs(factors)
    jax.block_until_ready(jax.jit(jnp.linalg.inv)(jnp.eye(2)))  # start-up is no one's compile time
    times = race(runs)
    for name, timing in times.items():
        residual = np.abs(
            np.minimum(timing.result, jax.vmap(operator)(timing.result, factors))
        ).max()
        yield {"solver": name, **timing.columns("batch"), "worst_residual": residual}
    if optimistix:
        ours, other = times["sweep"], times["optimistix"]
        yield {"our_speedup": other.best / ours.best, "first_call_ratio": ours.first / other.first}


def straggler(settings: Settings) -> Rows:
    """The LCPs of size 16 under plain vmap, with and without one that has no solution."""
    M, q = monotone_lcps(settings, settings.size(4096, 256), 16)
    hard_M, hard_q = M.copy(), q.copy()
    hard_M[100, 0], hard_q[100, 0] = 0, -1
    easy, hard, mapped = (
        jax.device_put((M, q)),
        jax.device_put((hard_M, hard_q)),
        jax.jit(jax.vmap(_solve_lcp)),
    )
    times = race({"without": lambda: mapped(easy), "with": lambda: mapped(hard)})
    yield {**columns(times), "ratio": times["with"].best / times["without"].best}


def uneven(settings: Settings) -> Rows:
    """Extragradient on LCPs of size 6 that differ widely in their steps, as drawn and sorted."""
    rng, batch = np.random.default_rng(0), settings.size(4096, 256)
    A, shifts = rng.normal(size=(batch, 6, 6)), 10 ** rng.uniform(-2, 0, (batch, 1, 1))
    cases = settings.cast(A @ A.mT / 6 + shifts * np.eye(6), rng.normal(size=(batch, 6)))
    method = jaxvi.methods.Extragradient()
    mapped = jax.jit(jax.vmap(lambda case: jaxvi.solve(jaxvi.lcp(*case), method=method).steps))
    steps = np.asarray(mapped(cases))
    in_order = [part[np.argsort(steps)] for part in cases]
    times = race({"drawn": lambda: mapped(cases), "sorted": lambda: mapped(in_order)})
    yield {
        **columns(times),
        "slowest_of_64_over_mean": steps.reshape(-1, 64).max(1).mean() / steps.mean(),
        "ratio": times["drawn"].best / times["sorted"].best,
    }


def slow_few(settings: Settings) -> Rows:
    """Extragradient on LCPs of which one in 256 takes about 20 times the steps of the others."""
    M, q = monotone_lcps(settings, settings.size(4096, 512), 16)
    even = M + np.eye(16, dtype=M.dtype), q
    mixed = [part.copy() for part in even]
    mixed[0][::256], mixed[1][::256] = np.diag(np.geomspace(0.01, 1, 16)), -1
    even, mixed, method = *jax.device_put((even, tuple(mixed))), jaxvi.methods.Extragradient()
    mapped = jax.jit(jax.vmap(lambda case: jaxvi.solve(jaxvi.lcp(*case), method=method).steps))
    times = race({"even": lambda: mapped(even), "mixed": lambda: mapped(mixed)})
    a_step = {name: timing.best / timing.result.sum() for name, timing in times.items()}
    yield {
        **columns(times),
        "slow_over_usual_steps": times["mixed"].result[::256].mean() / times["even"].result.mean(),
        "cost_over_sum_of_steps": a_step["mixed"] / a_step["even"],
    }


def polish(settings: Settings) -> Rows:
    """A search in float32 and a polish in float64, beside float64 alone."""
    if settings.dtype != "float64":
        raise Skipped("it compares with float64")
    lcps, ones = monotone_lcps(settings, settings.size(4096, 256), 16), np.ones(10)
    batches = {
        "Pivoting": (lambda c: jaxvi.lcp(*c), lcps, np.zeros(16)),
        "Newton": (lambda c: examples.cournot(c).problem, cournot_factors(settings), ones),
        "Extragradient": (lambda c: jaxvi.lcp(*c), lcps, np.zeros(16)),
    }
    in_dtype = lambda dtype, tree: jax.tree.map(
        lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree
    )
    for name, (problem, cases, x0) in batches.items():
        run = functools.partial(jaxvi.solve, method=getattr(jaxvi.methods, name)())
        alone = lambda case, problem=problem, run=run, x0=x0: run(problem(case), x0)

        def mixed(case: Any, problem: Any = problem, run: Any = run, x0: Any = x0) -> Any:
            rough = run(problem(in_dtype("f4", case)), in_dtype("f4", x0))
            return run(problem(case), in_dtype("f8", rough))

        ways, cases = {"alone": alone, "mixed": mixed}, jax.device_put(cases)
        times = race({k: functools.partial(jax.jit(jax.vmap(v)), cases) for k, v in ways.items()})
        yield {
            "method": name,
            **{f"float64_steps_{k}": timing.result.steps.mean() for k, timing in times.items()},
            "mixed_over_alone": times["mixed"].best / times["alone"].best,
        }


def batch_size(settings: Settings) -> Rows:
    """Throughput against batch size, for LCPs of size 16."""
    mapped = jax.jit(jax.vmap(_solve_lcp))
    for batch in settings.size((4, 40, 400, 4000, 40_000), (10, 100)):
        cases = jax.device_put(tuple(monotone_lcps(settings, batch, 16)))
        times = race(
            {"sweep": lambda c=cases: jaxvi.sweep(_solve_lcp, c), "vmap": lambda c=cases: mapped(c)}
        )
        yield {"batch": batch, **columns(times)}
