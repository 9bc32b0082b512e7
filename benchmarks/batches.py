"""The headline batches, each as a function that a user would put under `jit`, with its input."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.harness import Settings
from benchmarks.small import cournot_factors, cournot_outputs, monotone_lcps
from benchmarks.sparse import lane_game, lane_positions
from benchmarks.splitting import schedule_cases, schedule_runner
from jaxvi import methods, sets

Batch = tuple[Callable[..., Any], Any]


def schedules(settings: Settings, **options: bool) -> Batch:
    return jax.vmap(schedule_runner(**options)), schedule_cases(settings, 32)


def extragradient(settings: Settings, n: int) -> Batch:
    """On a box, with a dense matrix for each instance."""

    def run(case: Any) -> jaxvi.Solution:
        problem = jaxvi.VI(jaxvi.Affine(*case), sets.Box(0.0, 1.0))
        return jaxvi.solve(problem, method=methods.Extragradient())

    return jax.vmap(run), monotone_lcps(settings, 4096, n)


def matrix_games(settings: Settings) -> Batch:
    def run(payoffs: Any) -> jaxvi.Solution:
        game = jaxvi.minimax(lambda x, y: x @ payoffs @ y, sets.Simplex(), sets.Simplex())
        start = jnp.full(len(payoffs), 1 / len(payoffs), payoffs.dtype)
        return jaxvi.solve(game, (start, start), methods.Restarted(methods.Extragradient()))

    return jax.vmap(run), settings.cast(np.random.default_rng(0).normal(size=(1024, 10, 10)))[0]


def lcps(settings: Settings, count: int = 4096) -> Batch:
    like = [jax.ShapeDtypeStruct(shape, settings.dtype) for shape in ((count, 16, 16), (count, 16))]
    return jax.vmap(lambda case: jaxvi.solve(jaxvi.lcp(*case))), like


def cournot(settings: Settings) -> Batch:
    return jax.vmap(cournot_outputs), cournot_factors(settings)


def qp_layer(settings: Settings) -> Batch:
    """With its gradient."""

    def run(Q: Any, q: Any, G: Any, h: Any) -> jax.Array:
        return jaxvi.solve(jaxvi.VI(jaxvi.Affine(Q, q), sets.Polyhedron(G, h))).x

    loss = lambda args: jnp.sum(jax.vmap(run)(*args) ** 2)
    return jax.value_and_grad(loss), 2 * monotone_lcps(settings, 256, 16)


def lanes(settings: Settings) -> Batch:
    return jax.vmap(functools.partial(lane_game, 50)), settings.cast(lane_positions(32))[0]


BATCHES: dict[str, Callable[[Settings], Batch]] = {
    "schedules": schedules,
    "schedules_as_in_the_paper": functools.partial(schedules, normalize=False, restart=False),
    "extragradient_4": functools.partial(extragradient, n=4),
    "extragradient_16": functools.partial(extragradient, n=16),
    "extragradient_100": functools.partial(extragradient, n=100),
    "matrix_games": matrix_games,
    "lcps": lcps,
    "million_lcps": functools.partial(lcps, count=10**6),
    "cournot": cournot,
    "qp_layer": qp_layer,
    "lanes": lanes,
}
