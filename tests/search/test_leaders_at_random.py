"""Random leaders over an LCP, judged piece by piece in NumPy."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi import sets
from tests.helpers import long

COUNT, STEP = 1000, 1e-5


def drawn(count):
    """Half have data in halves, so that ties and multipliers of 0 are common."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(count, 3, 3))
    M, halves = root @ root.mT + np.eye(3), np.arange(count) % 2 == 0
    M[halves] = np.eye(3) * rng.integers(1, 4, (halves.sum(), 1, 3)) + 1
    others = [rng.normal(size=(count, *shape)) for shape in ((3,), (3, 2), (5,))]
    for part in others:
        part[halves] = np.round(2 * part[halves]) / 2
    return M, *others


def minima(M, q, N, target):
    """For each piece that is not empty, its rows G u <= h, the map to (u, x), and its best u."""
    found = []
    for free in map(np.array, itertools.product((False, True), repeat=3)):
        response = np.zeros((3, 3))
        response[free] = -np.linalg.solve(M[np.ix_(free, free)], np.c_[N, q][free])
        signed = np.where(free[:, None], response, M @ response + np.c_[N, q])
        G, h = np.r_[-signed[:, :2], np.eye(2), -np.eye(2)], np.r_[signed[:, 2], np.ones(4)]
        whole = np.r_[np.eye(2, 3), response]
        H, g = whole[:, :2].T @ whole[:, :2], whole[:, :2].T @ (target - whole[:, 2])
        points = [np.linalg.solve(H, g)]
        for row, limit in zip(G, h):
            if np.abs(row).max() > 1e-12:
                way = np.linalg.solve(H, row)
                points.append(points[0] + way * (limit - row @ points[0]) / (row @ way))
        for pair in map(list, itertools.combinations(range(7), 2)):
            if abs(np.linalg.det(G[pair])) > 1e-12:
                points.append(np.linalg.solve(G[pair], h[pair]))
        points = np.array(points)
        points = points[(points @ G.T <= h + 1e-11).all(1)]
        if len(points):  # the nearest to the free minimum, which loses no digits as the loss would
            gaps = points - np.linalg.solve(H, g)
            found.append((G, h, whole, points[np.einsum("ij,jk,ik->i", gaps, H, gaps).argmin()]))
    return found


def local_minima(*data):
    """The (u, x) that are the best of every piece that they lie on."""
    pieces = minima(*data)
    is_best = lambda u: all(
        np.abs(best - u).max() < 1e-9 or (G @ u > h + 1e-10).any() for G, h, _, best in pieces
    )
    return np.array([whole @ np.append(u, 1) for *_, whole, u in pieces if is_best(u)])


@functools.cache
def references(count):
    """The local minima, and those after a small move of the first target either way."""
    moved = lambda target, sign: target + sign * STEP * np.eye(5)[0]
    return [
        [local_minima(*data, moved(target, sign)) for sign in (0, 1, -1)]
        for *data, target in zip(*drawn(count))
    ]


def run(kind, big, M, q, N, target):
    """One entry is `big`: a third that the leader wants so, or one of u or x in other units."""
    dtype = target.dtype
    own = jnp.array([big if kind == "u" else 1, 1], dtype)
    theirs = jnp.array([big if kind == "x" else 1, 1, 1], dtype)
    far = big if kind == "apart" else 1

    def lead(t):
        follower = lambda u: jaxvi.lcp(M / theirs, q + N @ (u[:2] / own))
        misses = lambda u, x: jnp.r_[u[0] / own[0] - t, u[1] - target[1], x / theirs - target[2:]]
        loss = lambda u, x: (misses(u, x) ** 2).sum() + (u[2] - far) ** 2
        limit = jnp.append(own, jnp.inf)
        start = jnp.array([0, 0, far], dtype), jnp.zeros(3, dtype)
        found = jaxvi.solve(jaxvi.MPEC(loss, follower, sets.Box(-limit, limit)), start)
        return jnp.r_[found.x[0][:2] / own, found.x[1] / theirs], found.success

    return jax.jvp(lead, (target[0],), (jnp.ones((), dtype),), has_aux=True)


def slopes_nearby(i, count, tol):
    """A kink within the tolerance cannot be told from one at the point, so both its sides count."""
    *data, target = (part[i] for part in drawn(count))
    at = lambda move: local_minima(*data, target + move * np.eye(5)[0])
    pairs = (itertools.product(at(move), at(move + STEP)) for move in (tol, -tol - STEP))
    return np.array([(b - a) / STEP for a, b in itertools.chain(*pairs)])


def wrong_ones(points, slopes, solved, tol):
    """Those that are no local minimum, and those whose slope is that of neither side."""
    misplaced, missloped = [], []
    for i in np.flatnonzero(solved):
        here, *sides = references(len(points))[i]
        gaps = np.abs(here - points[i]).max(1)
        if gaps.min() > tol * (1 + np.abs(points[i]).max()):
            misplaced.append(i)
            continue
        exact = here[gaps.argmin()]
        true = np.concatenate([sign * (side - exact) / STEP for sign, side in zip((1, -1), sides)])
        is_among = lambda true, i=i: np.abs(true - slopes[i]).max(1).min() < max(10 * tol, 1e-4)
        if not (is_among(true) or is_among(slopes_nearby(i, len(points), tol))):
            missloped.append(i)
    return misplaced, missloped


@pytest.mark.parametrize("dtype", [np.float64, long(np.float32)])
@pytest.mark.parametrize("kind", ["apart", long("u"), long("x")])
def test_values_and_gradients(kind, dtype):
    batch = jax.jit(jax.vmap(functools.partial(run, kind), (None, 0, 0, 0, 0)))
    big, tol = (1e9, 1e-7) if dtype == np.float64 else (1e4, 1e-3)
    for size in (1, big):
        points, slopes, solved = jax.device_get(batch(dtype(size), *map(dtype, drawn(COUNT))))
        assert solved.mean() >= 0.95
        assert wrong_ones(points, slopes, solved, tol) == ([], [])
