"""Díaz Millán's Tables 1 and 2."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxvi
from benchmarks.harness import Rows, Settings, race
from jaxvi import methods, sets

# n, m, then his steps and evaluations for Algorithm 1 and for Algorithm 2.
LINEAR = [
    (2, 10, 7, 132, 30, 53), (5, 10, 22, 774, 100, 387), (10, 10, 46, 2377, 110, 576),
    (2, 20, 6, 224, 40, 73), (5, 20, 19, 1300, 100, 401), (10, 20, 29, 3039, 120, 640),
    (20, 30, 33, 7308, 150, 1111), (30, 30, 67, 18032, 210, 1741), (50, 30, 87, 27381, 420, 4408),
]  # fmt: skip
CUBIC = [
    (5, 10, 21, 913, 80, 375), (20, 10, 71, 5941, 260, 2183), (50, 10, 127, 14128, 450, 5023),
    (5, 20, 15, 1286, 140, 716), (20, 20, 39, 6531, 160, 1327), (50, 20, 63, 14676, 380, 4282),
]  # fmt: skip
_MOST_STEPS = 20_000


def _run(method: Any, cubic: bool, draw: Any) -> tuple[jax.Array, jax.Array]:
    """Steps and evaluations until |x| <= 1e-3, from the projection of (1, ..., 1)."""
    roots, A, b = draw
    operator = Partial(lambda root, x: root.T @ (root @ x) + cubic * x**3, roots)
    feasible = sets.Polyhedron(A, b)
    copies = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(roots)), feasible)
    system = jaxvi.System(jaxvi.Stacked(jaxvi.VI(operator, copies)), within=feasible)
    steps, state = jax.lax.while_loop(
        lambda carry: (jnp.linalg.norm(carry[1].x) > 1e-3) & (carry[0] < _MOST_STEPS),
        lambda carry: (carry[0] + 1, method.step(system, carry[1])),
        (0, method.init(system, jnp.ones_like(A[0]))),
    )
    return steps, state.evaluations


def systems(settings: Settings) -> Rows:
    """Median steps over 20 draws, run as one batch, beside the paper's."""
    table = [(False, *row) for row in LINEAR] + [(True, *row) for row in CUBIC]
    for cubic, n, m, *paper in table[: settings.size(None, 1)]:
        rng = np.random.default_rng(0)
        draws = settings.cast(
            *(rng.uniform(size=(20, *shape)) for shape in ((m, n, n), (20, n), (20,)))
        )
        for number, method in enumerate((methods.ParallelHalfspaces(), methods.CyclicHalfspaces())):
            batch = jax.jit(jax.vmap(functools.partial(_run, method, cubic)))
            timing = race({"batch": functools.partial(batch, draws)}, repeats=1)["batch"]
            steps, evaluations = np.median(timing.result, axis=1)
            yield {
                "cubic": cubic, "n": n, "m": m, "algorithm": number + 1,
                "steps": steps, "paper_steps": paper[2 * number],
                "evaluations": int(evaluations), "paper_evaluations": paper[2 * number + 1],
                **timing.columns("batch"),
            }  # fmt: skip
            jax.clear_caches()
