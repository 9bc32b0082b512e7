"""Affine problems with many dense rows, beside DAQP, on one core."""

import functools
from typing import Any

import jax
import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings, columns, peer, race

_SIZES = (10, 30), (30, 100), (100, 300)


def drawn(n: int, m: int, batch: int, is_tight: bool) -> list[np.ndarray]:
    """Strongly monotone. About n rows bind at the solution of a tight one, and else about n / 3."""
    rng = np.random.default_rng(n)
    A, S = rng.normal(size=(2, batch, n, n))
    M = A @ A.mT / n + (S - S.mT) / n**0.5 + (0.1 if is_tight else 1) * np.eye(n)
    q, h = rng.normal(size=(batch, n)), rng.uniform(0.1, 1, (batch, m))
    q, h = (3 * q, h) if is_tight else (q, n**0.5 * h)
    return [M, q, rng.normal(size=(batch, m, n)), h]


def _solved(M: Any, q: Any, G: Any, h: Any, start: Any = None) -> jaxvi.Solution:
    return jaxvi.solve(jaxvi.VI(jaxvi.Affine(M, q), jaxvi.sets.Polyhedron(G, h)), start)


def _loop(M: Any, qs: Any, G: Any, h: Any) -> Any:
    def tick(last: jaxvi.Solution, q: jax.Array) -> Any:
        found = _solved(M, q, G, h, last)
        return found, (found.x, found.success)

    return jax.lax.scan(tick, _solved(M, qs[0], G, h), qs[1:])[1]


def _batch(*data: Any) -> Any:
    found = jax.vmap(_solved)(*data)
    return found.x, found.success


def _daqp_batch(daqp: Any, *data: np.ndarray) -> np.ndarray:
    lower, kinds = np.full(data[3].shape[1], -1e30), np.zeros(data[3].shape[1], np.intc)
    return np.array([daqp.solve(*case, lower, kinds, is_avi=True)[0] for case in zip(*data)])


def _daqp_loop(daqp: Any, M: np.ndarray, qs: np.ndarray, G: np.ndarray, h: np.ndarray) -> Any:
    model, found = daqp.Model(), []
    model.setup(M, qs[0], G, h, np.full(len(h), -1e30), np.zeros(len(h), np.intc), is_avi=True)
    for q in qs:
        model.update(f=q)
        found.append(model.solve()[0])
    return np.array(found[1:])


def _compared(settings: Settings, ours: Any, theirs: Any, data: list[np.ndarray]) -> dict[str, Any]:
    runs = {"jaxvi": functools.partial(ours, *jax.device_put(settings.cast(*data)))}
    jax.block_until_ready(runs["jaxvi"]())
    if daqp := peer("daqp"):
        runs["daqp"] = functools.partial(theirs, daqp, *data)
    times = race(runs, 3)
    x, success = times["jaxvi"].result
    row = {"solved": success.mean(), **columns(times)}
    if daqp:
        row["difference"] = np.abs(x - times["daqp"].result).max()
        row["our_speedup"] = times["daqp"].best / times["jaxvi"].best
    return row


def many_rows(settings: Settings) -> Rows:
    """Batches of affine problems with three times as many rows as unknowns, beside DAQP."""
    run = jax.jit(_batch)
    for n, m in settings.size(_SIZES, _SIZES[:1]):
        for is_tight in (False, True):
            data = drawn(n, m, settings.size(max(64, 10240 // n), 16), is_tight)
            yield {"n": n, "m": m, "tight": is_tight} | _compared(settings, run, _daqp_batch, data)


def control_loop(settings: Settings) -> Rows:
    """200 such problems in turn, which share their matrices, beside DAQP's own warm start."""
    run = jax.jit(_loop)
    for n, m in settings.size(_SIZES, _SIZES[:1]):
        for is_tight in (False, True):
            M, q, G, h = (part[0] for part in drawn(n, m, 1, is_tight))
            walk = np.random.default_rng(0).normal(size=(200, n)).cumsum(0)
            data = [M, q + 0.02 * q.std() * walk, G, h]
            yield {"n": n, "m": m, "tight": is_tight} | _compared(settings, run, _daqp_loop, data)
