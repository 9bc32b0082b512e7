"""Kinked problems in plain `jax.numpy` with no option given, beside CVXPY with Clarabel."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings, peer, race
from jaxvi import sets


def chained_lq(x: Any, xp: Any = jnp) -> Any:
    u, w = x[:-1], x[1:]
    return xp.sum(-u - w + xp.maximum(0, xp.square(u) + xp.square(w) - 1))


def objectives(n: int) -> dict[str, tuple[Callable[..., Any], np.ndarray]]:
    """Each with its start. They take `jax.numpy` or `cvxpy` for their second argument."""
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(n, n // 5)), rng.normal(size=n // 5)
    b, signal = A @ truth + rng.laplace(size=n), np.repeat(rng.normal(size=n // 50), 100)
    margins, noisy = np.sign(b)[:, None] * A, signal + 0.3 * rng.normal(size=2 * n)
    index = np.arange(1.0, n + 1)
    return {
        "chained_lq": (chained_lq, np.full(n, -0.5)),
        "maxq": (lambda x, xp=jnp: xp.max(xp.square(x)), np.where(index <= n / 2, index, -index)),
        "deviations": (lambda x, xp=jnp: xp.sum(xp.abs(A @ x - b)), 0 * truth),
        "hinge": (
            lambda x, xp=jnp: xp.sum(xp.maximum(1 - margins @ x, 0)) + xp.sum(xp.square(x)) / 2,
            0 * truth,
        ),
        "denoising": (
            lambda x, xp=jnp: xp.sum(xp.square(x - noisy)) / 2 + xp.sum(xp.abs(x[1:] - x[:-1])),
            0 * noisy,
        ),
    }


SETS = {
    "everything": (sets.Reals(), lambda cp, x: []),
    "box": (sets.Box(-0.5, 0.5), lambda cp, x: [x >= -0.5, x <= 0.5]),
    "simplex": (sets.Simplex(), lambda cp, x: [x >= 0, cp.sum(x) == 1]),
    "ball": (sets.Ball(2.0), lambda cp, x: [cp.norm(x) <= 2]),
}


def _by_clarabel(cp: Any, problem: Any) -> float:
    """Its solver's seconds alone."""
    return min(
        problem.solve(cp.CLARABEL, warm_start=False) * 0 + problem.solver_stats.solve_time
        for _ in range(2)
    )


def kinked(settings: Settings, only: Any = None) -> Rows:
    """Five large problems on four sets."""
    cp, ratios = peer("cvxpy"), []
    for name, (f, start) in objectives(settings.size(1000, 100)).items():
        for where, (feasible, constraints) in list(SETS.items())[: settings.size(4, 1)]:
            if only and not {name, where} <= set(only):
                continue
            run = functools.partial(
                jaxvi.solve, jaxvi.VI(jaxvi.Subdifferential(f), feasible), *settings.cast(start)
            )
            timing = race({"": run}, 2)[""]
            row = {
                "name": name,
                "set": where,
                "solved": timing.result.success,
                "steps": timing.result.steps,
                **timing.columns("jaxvi"),
            }
            if cp:
                x = cp.Variable(len(start))
                seconds = _by_clarabel(
                    cp, theirs := cp.Problem(cp.Minimize(f(x, cp)), constraints(cp, x))
                )
                ratios.append(timing.best / seconds)
                error = (f(timing.result.x) - theirs.value) / max(1, abs(theirs.value))
                row.update(clarabel_s=seconds, ratio=ratios[-1], error=error)
            yield row
            jax.clear_caches()
    if ratios:
        yield {"geometric_mean_ratio": np.exp(np.mean(np.log(ratios)))}


def kinked_growth(settings: Settings) -> Rows:
    """Chained LQ with ten times the unknowns."""
    problem, sizes = (
        jaxvi.VI(jaxvi.Subdifferential(chained_lq)),
        settings.size((1000, 10_000), (100, 1000)),
    )
    small, big = race(
        {n: functools.partial(jaxvi.solve, problem, np.full(n, -0.5)) for n in sizes}, 3
    ).values()
    yield {"solved": small.result.success & big.result.success, "ratio": big.best / small.best}


def kinked_batch(settings: Settings) -> Rows:
    """256 lassos and quantile regressions of 30 x 10, with gradients, beside Clarabel."""
    cp, rng = peer("cvxpy"), np.random.default_rng(0)
    As, bs = settings.cast(
        *(rng.normal(size=(settings.size(256, 8), *s)) for s in ((30, 10), (30,)))
    )
    losses = {
        "lasso": lambda r, x, xp: xp.sum(xp.square(r)) / 2 + 2 * xp.sum(xp.abs(x)),
        "quantile": lambda r, x, xp: xp.sum(xp.maximum(0.3 * r, -0.7 * r)),
    }
    for name, loss in losses.items():

        def size(A: Any, b: Any, loss: Any = loss) -> Any:
            found = jaxvi.solve(
                jaxvi.VI(jaxvi.Subdifferential(lambda x: loss(A @ x - b, x, jnp))), 0 * A[0]
            )
            return found.x @ found.x, found.success

        both = jax.jit(lambda case, size=size: jax.grad(size, 1, has_aux=True)(*case))
        timing = race({"": functools.partial(jaxvi.sweep, both, (As, bs))})[""]
        row = {"name": name, "solved": timing.result[1].mean(), **timing.columns("jaxvi")}
        if cp:
            y = cp.Variable(10)
            seconds = sum(
                _by_clarabel(cp, cp.Problem(cp.Minimize(loss(A @ y - b, y, cp))))
                for A, b in zip(As, bs)
            )
            row.update(clarabel_s=seconds, our_speedup=seconds / timing.best)
        yield row
