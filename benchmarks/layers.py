"""A solve as a layer: its value together with its gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings, columns, peer, race
from benchmarks.small import cournot_factors, cournot_outputs


def _qp_solvers(settings: Settings, n: int, batch: int) -> dict[str, Callable[..., Any]]:
    def ours(Q: Any, q: Any, G: Any, h: Any) -> jax.Array:
        return jaxvi.solve(jaxvi.VI(jaxvi.Affine(Q, q), jaxvi.sets.Polyhedron(G, h))).x

    solvers: dict[str, Callable[..., Any]] = {"jaxvi": ours}
    if qpax := peer("qpax"):
        A, b = settings.cast(np.zeros((0, n)), np.zeros(0))
        solvers["qpax"] = lambda Q, q, G, h: qpax.solve_qp_primal(
            Q, q, A, b, G, h, solver_tol=settings.tol, target_kappa=settings.tol
        )
    if settings.dtype == "float64" and (moreau := peer("moreau")):
        pattern = np.arange(n + 1) * n, np.tile(np.arange(n), n)
        cones, options = moreau.Cones(num_nonneg_cones=n), moreau.Settings(batch_size=batch)
        solver = peer("moreau.jax").Solver(n, n, *pattern, *pattern, cones, options)
        solvers["moreau"] = lambda Q, q, G, h: solver.solve(Q.ravel(), G.ravel(), q, h).x
    return solvers


def qp_layer(settings: Settings) -> Rows:
    """256 QPs with n = m, and the gradient of sum(x^2) in all four inputs."""
    batch = settings.size(256, 16)
    for n in settings.size((16, 50), (16,)):
        rng = np.random.default_rng(n)
        A, G = rng.normal(size=(2, batch, n, n))
        Q = A @ A.transpose(0, 2, 1) / n + 0.1 * np.eye(n)
        inputs = jax.device_put(
            settings.cast(Q, rng.normal(size=(batch, n)), G, rng.uniform(0.1, 1, (batch, n)))
        )
        runs = {}
        for name, solver in _qp_solvers(settings, n, batch).items():
            both = jax.value_and_grad(
                lambda args, solver=solver: jnp.sum(jax.vmap(solver)(*args) ** 2)
            )
            runs[name] = lambda both=jax.jit(both), inputs=inputs: both(inputs)  # noqa: B008
        times = race(runs)
        ours = times.pop("jaxvi")
        yield {"n": n, **ours.columns("jaxvi"), **columns(times)}
        for name, timing in times.items():
            difference = np.median(np.abs(timing.result[1][1] - ours.result[1][1]))
            yield {
                "n": n,
                "peer": name,
                "our_speedup": timing.best / ours.best,
                "gradient_difference": difference,
            }


def cournot_gradient(settings: Settings) -> Rows:
    """The Cournot batch: value and gradient, over the value alone."""
    factors, loss = cournot_factors(settings), lambda f: jnp.sum(jax.vmap(cournot_outputs)(f) ** 2)
    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    times = race({"value": lambda: value(factors), "both": lambda: both(factors)})
    yield {**columns(times), "ratio": times["both"].best / times["value"].best}
