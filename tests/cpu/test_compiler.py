"""Our compiler gives what JAX's own lowering gives, from a shorter program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxvi
from jaxvi import methods, sets
from jaxvi._cpu.compiler import translation
from tests.cpu import compiled
from tests.helpers import close

pytestmark = pytest.mark.core

# Each takes two square matrices to a third.
MOVES = [
    lambda a, b: a * b - jnp.sign(b) * a**3 / 9 + (2 + b * b) ** -2,
    lambda a, b: jnp.where((a > b) | (a[0] < 0), a + 0.0, 1 * b[:, :1]),
    lambda a, b: a.T + (a[0] * b[:, :1] + jnp.eye(len(a))).T,
    lambda a, b: a @ b / len(a) + (a @ b[0])[:, None] + jnp.einsum("ij,ij->i", a, b),
    lambda a, b: jnp.concatenate([a[1:], b[:0], b[:1]]) + jnp.stack([a, b], 2).max(2),
    lambda a, b: jnp.pad(a[::2, 1:], ((0, len(a) // 2), (1, 0))) - jnp.flip(b, 0),
    lambda a, b: lax.dynamic_update_slice(a, b[jnp.argmax(a[0])][None], (jnp.argmin(b[0]), 0)),
    lambda a, b: a + a.sum(0) / len(a) - b.min(1, keepdims=True) * (a > 9).any() + a[:0].sum(),
    lambda a, b: jnp.sort(a, 1) + lax.top_k(b[0], 2)[0][1] + jnp.cumsum(b, 0) / len(b),
    lambda a, b: jnp.abs(a + 1j * b) + (7 * a).astype(jnp.int32) % 3 + jnp.clip(b, -0.5, a),
    lambda a, b: jnp.hstack(jnp.split(a, [1], 1)[::-1]) + jnp.sin(jnp.arange(len(a)) + 0.5),
    lambda a, b: a.reshape(-1)[::-1].reshape(a.shape) * np.arange(len(a)) + jnp.ones_like(b).max(),
    lambda a, b: (
        jnp.where(a[0] > 0, b, a)
        * (a[None, :, :1] * b[:1, None, :, None].T).max((0, 2, 3))[:, None]
    ),
    lambda a, b: (
        (a[:, None, :1] - b[:1]).sum(1) + jnp.broadcast_to(a[:1, :1], (1, len(a), 1)).reshape(-1)
    ),
]


def random_program(rng, depth):
    """Straight code, with loops and branches that hold more of it and read outer values."""
    kinds = rng.integers(4 if depth else 1, size=3)
    moves, picks = rng.choice(MOVES, 3), rng.integers(100, size=(3, 2))
    inner = [random_program(rng, depth - 1) if kind else None for kind in kinds]

    def run(*given):
        values = list(given)
        for kind, move, pick, body in zip(kinds, moves, picks, inner):
            a, b = (values[i % len(values)] for i in pick)
            if kind == 1:
                step = lambda c, body=body, b=b: (body(c[0], b), c[1], c[0] + c[2], c[3] + 1)
                a = lax.while_loop(lambda c: c[3] < 2 + (c[0][0, 0] > 0), step, (a, b, b, 0))[0]
            elif kind == 2:
                step = lambda c, row, body=body, b=b: (body(c + row, b), c[0])
                a = sum(lax.scan(step, a, b[:3], reverse=bool(pick[0] % 2))[1]) + a
            elif kind == 3:
                a, b = lax.cond(a[0, 1] > 0, lambda a, b, f=body: (f(a, b), b), lambda *v: v, a, b)
            values.append(jnp.sin(move(a, b)))
        return values[-1] + values[-2] / 2

    return run


@pytest.mark.parametrize(("seed", "n"), [(0, 3), (1, 4), (2, 17), (3, 70)])
def test_random_programs(seed, n):
    rng = np.random.default_rng(seed)
    program, args = random_program(rng, 1), rng.normal(size=(2, n, n))
    everything = lambda a, b: (program(a, b), *(move(a, b) for move in MOVES))
    close(jax.jit(compiled(everything))(*args), jax.jit(everything)(*args), 1e-8)


def test_results_that_are_arguments_constants_or_the_whole_of_a_top_k():
    def run(x):
        found, places = lax.top_k(x, 2)
        return x, jnp.ones(2), found * places + 1, x[:0]

    x = np.array([1.0, 3.0, 2.0])
    close(jax.jit(compiled(run))(x), (x, np.ones(2), np.array([4.0, 5.0]), x[:0]), 0)


def test_a_lone_result_with_work_for_several_threads():
    def run(x):
        step = lambda y: functools.reduce(lambda v, k: jnp.sin(v) / 2 + k, range(30), y) + y
        return step(lax.while_loop(lambda y: y[0, 0] < 100, step, x))

    x = np.ones((180, 180))
    close(jax.jit(compiled(run))(x), jax.jit(run)(x), 1e-9)


def test_what_it_cannot_take_is_left_to_jax():
    seen = []

    def run(x):
        jax.debug.callback(seen.append, x)
        return x + jax.random.normal(jax.random.key(0))

    close(jax.jit(compiled(run))(1.0), 1 + jax.random.normal(jax.random.key(0)))
    jax.effects_barrier()
    assert seen == [1.0]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the compiler is for a CPU")
def test_nothing_is_computed_twice_in_vain_or_at_every_step():
    def run(x, count):
        step = lambda _, c: (jnp.sin(c[0]) * jnp.sin(c[0]) + jnp.exp(x), jnp.cos(c[1]))
        return lax.fori_loop(0, count, step, (x, x))[0]

    text = jax.jit(compiled(run)).lower(np.ones(3), 5).as_text()
    assert text.count("stablehlo.sine") == 1 and "cosine" not in text
    assert text.index("stablehlo.exponential") < text.index("stablehlo.while")


@pytest.mark.parametrize("kind", ["operator", "rows", "kinks"])
def test_a_slip_in_a_fast_path_costs_the_status(kind, monkeypatch):
    problem = {
        "operator": jaxvi.VI(lambda x: x - 0.5 * jnp.cos(x)),
        "rows": jaxvi.VI(lambda x: x - 5, sets.Sublevel(lambda x: x - 2 + jnp.cos(x) / 50)),
        "kinks": jaxvi.VI(jaxvi.Subdifferential(lambda x: abs(x - jnp.cos(x / 2) - 1) + x * x / 9)),
    }[kind]
    monkeypatch.setitem(translation._ELEMENTWISE, "cos", "sine")
    method = methods.Ellipsoid() if kind == "kinks" else methods.Newton()
    found = jax.jit(lambda x0: jaxvi.solve(problem, x0, method))(0.0)
    jax.clear_caches()
    assert found.status == jaxvi.Status.STALLED and found.residual < 1e-7
