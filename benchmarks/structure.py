"""Structure that the model does not declare, and Krylov steps at a million unknowns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings, columns, once, peer, race
from benchmarks.sparse import ipopt_on_lanes, lane_positions
from jaxvi import examples, methods, sets


def affine_function(settings: Settings) -> Rows:
    """A monotone layer of 100 units at batch 128, as a plain function and as an `lcp`."""
    rng, n = np.random.default_rng(0), 100
    A, B = rng.normal(size=(2, n, n)) / n**0.5
    M, q = settings.cast(
        0.1 * np.eye(n) + A.T @ A + B - B.T, rng.normal(size=(settings.size(128, 8), n))
    )
    layers = {
        "function": lambda M, q: jaxvi.solve(jaxvi.mcp(lambda z: M @ z + q), 0 * q),
        "lcp": lambda M, q: jaxvi.solve(jaxvi.lcp(M, q)),
    }
    times = race(
        {k: functools.partial(jax.jit(jax.vmap(f, (None, 0))), M, q) for k, f in layers.items()}
    )
    ours = times["function"]
    yield {
        **columns(times),
        "solved": ours.result.success.mean(),
        "ratio": ours.best / times["lcp"].best,
    }


def dense_lane_game(ticks: int, positions: Any, as_polyhedron: bool) -> jaxvi.Solution:
    """`examples.lane_change`, with each car's motion as one dense matrix."""
    example, step = examples.lane_change(ticks, positions), np.eye(4, 6) + 0.1 * np.eye(4, 6, 2)
    step += 0.005 * np.eye(4, 6, 4)
    D = np.kron(np.eye(ticks), np.eye(4, 6)) - np.kron(np.eye(ticks, k=-1), step)
    own, shared = example.problem.feasible.sets
    cars = []
    for car, start in zip(own.sets, example.start):
        b = jnp.pad(start[0, :4], (0, len(D) - 4))
        motion = sets.Level(lambda path, b=b: D @ path.ravel() - b)
        cars.append(
            sets.Intersection(car.sets[0], sets.Polyhedron(A=D, b=b) if as_polyhedron else motion)
        )
    game = jaxvi.VI(example.problem.operator, sets.Intersection(sets.Product(tuple(cars)), shared))
    return jaxvi.solve(game, example.start)


def dense_lanes(settings: Settings) -> Rows:
    """Lane games of 50 ticks whose dynamics are a concrete dense matrix, beside IPOPT."""
    casadi, (positions,) = peer("casadi"), settings.cast(lane_positions(settings.size(32, 4)))
    runs = {}
    for name in ("function", "polyhedron"):
        game = functools.partial(dense_lane_game, 50, as_polyhedron=name == "polyhedron")
        runs[name] = functools.partial(jax.jit(jax.vmap(game)), positions)
    if casadi:
        starts = [np.hstack(examples.lane_change(50, p).start) for p in positions]
        runs["ipopt"] = lambda run=ipopt_on_lanes(casadi, 50): list(map(run, starts))  # noqa: B008
    times = race(runs, 3)
    for name in ("function", "polyhedron"):
        speedup = times["ipopt"].best / times[name].best if casadi else np.nan
        yield {
            "matrix_in": name,
            "solved": times[name].result.success.sum(),
            **times[name].columns("jaxvi"),
            "our_speedup": speedup,
        }


def laplacian(u: jax.Array) -> jax.Array:
    """On the unit cube of any dimension, with 0 on its boundary."""
    padded, inner = jnp.pad(u, 1), [slice(1, -1)] * u.ndim
    shifted = lambda axis, by: padded[(*inner[:axis], by, *inner[axis + 1 :])]
    sides = sum(shifted(a, by) for a in range(u.ndim) for by in (slice(2, None), slice(-2)))
    return (2 * u.ndim * u - sides) * (len(u) + 1) ** 2


def inverse_laplacian(r: jax.Array) -> jax.Array:
    """By its eigenvectors, which are products of sines."""
    n, angles = len(r), np.pi * np.arange(1, len(r) + 1) / (len(r) + 1)
    sines = jnp.asarray(
        np.sin(np.outer(angles, np.arange(1, n + 1))) * (2 / (n + 1)) ** 0.5, r.dtype
    )
    values = jnp.asarray((2 - 2 * np.cos(angles)) * (n + 1) ** 2, r.dtype)
    turned = lambda v: functools.reduce(
        lambda v, _: jnp.tensordot(v, sines, (0, 0)), range(r.ndim), v
    )
    return turned(turned(r) / sum(jnp.ix_(*[values] * r.ndim)))


def obstacle_3d(settings: Settings) -> Rows:
    """An obstacle problem on 100 x 100 x 100 points, with its gradient and its compilation."""
    n = settings.size(100, 20)
    axis = np.arange(1, n + 1) / (n + 1) - 0.5
    (bowl,) = settings.cast(4 * sum(np.ix_(*[axis**2] * 3)))
    given = methods.Newton(preconditioner=lambda _: inverse_laplacian)
    for name, method in {"given": given, "default": None}.items():

        def volume(height: Any, method: Any = method) -> tuple[jax.Array, jaxvi.Solution]:
            found = jaxvi.solve(jaxvi.mcp(laplacian, height - bowl, None), 0 * bowl, method)
            return found.x.mean(), found

        seconds, ((_, found), slope) = once(
            lambda f=volume: jax.jit(jax.value_and_grad(f, has_aux=True))(0.3)
        )
        row = {"preconditioner": name, "solved": found.success, "steps": found.steps}
        yield row | {"products": found.evaluations, "slope": slope, "seconds": seconds}
