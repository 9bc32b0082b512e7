"""The first-order methods: what a step costs, and how many evaluations each needs."""

from typing import Any

import jax
import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings, columns, race
from jaxvi import examples, methods, sets

NAMES = (
    "Extragradient",
    "Popov",
    "ForwardBackwardForward",
    "ForwardReflectedBackward",
    "ReflectedGradient",
    "GoldenRatio",
    "AnchoredExtragradient",
)


def step_cost(settings: Settings) -> Rows:
    """Steps on a dense 4,000 x 4,000 Affine, over their matrix-vector products alone."""
    n, steps, rng = settings.size(4000, 500), 200, np.random.default_rng(0)
    M, q = jax.device_put(
        settings.cast(np.eye(n) + rng.normal(size=(n, n)) / n**0.5 / 2, rng.normal(size=n))
    )
    products = jax.jit(
        lambda M, q, count: jax.lax.fori_loop(0, count, lambda _, x: M @ x / 2 + q, q)
    )
    for method, each in ((methods.Extragradient(), 2), (methods.GoldenRatio(), 1)):
        solver = lambda m=method: jaxvi.solve(jaxvi.lcp(M, q), None, m, tol=0, max_steps=steps)
        times = race(
            {"steps": solver, "products": lambda each=each: products(M, q, each * steps)}, 2
        )
        yield {
            "method": type(method).__name__,
            **columns(times),
            "ratio": times["steps"].best / times["products"].best,
        }


def _problems() -> dict[str, tuple[Any, Any]]:
    rng = np.random.default_rng(0)
    payoff, A, b = rng.normal(size=(50, 50)), rng.normal(size=(60, 100)) / 8, rng.normal(size=60)
    game = jaxvi.minimax(lambda x, y: x @ payoff @ y, sets.Simplex(), sets.Simplex())
    stated = {
        "hphard": examples.hphard(100, simplex=True),
        "sun": examples.sun(1000),
        "cournot": examples.cournot(),
    }
    return {name: (e.problem, e.start) for name, e in stated.items()} | {
        "lasso": (jaxvi.Inclusion(jaxvi.Affine(A.T @ A, -A.T @ b), jaxvi.l1(0.2)), np.zeros(100)),
        "game": (game, (np.full(50, 0.02),) * 2),
    }


def evaluations(settings: Settings) -> Rows:
    """Operator evaluations to a residual of 1e-6; None if 200,000 steps do not reach it."""
    chosen = {name: getattr(methods, name)() for name in NAMES[: settings.size(None, 1)]}
    chosen |= {f"Restarted({name})": methods.Restarted(chosen[name]) for name in list(chosen)[:2]}
    problems, tol = (
        list(_problems().items())[: settings.size(None, 2)],
        max(1e-6, 10 * settings.tol),
    )
    for name, method in chosen.items():
        solutions = {key: jaxvi.solve(*given, method, tol=tol) for key, given in problems}
        yield {
            "method": name,
            **{key: s.evaluations if s.success else None for key, s in solutions.items()},
        }
