"""Solutions of any problem: from many starts, then with those that are known deflated."""

import math
from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

from jaxvi._form.form import Form
from jaxvi._form.lifted import structure
from jaxvi._form.solution import Solution
from jaxvi._search.batches import deflate_from, solve_from
from jaxvi._search.listed import Listed
from jaxvi.methods import Method, Newton
from jaxvi.methods.newton._rescue import Rescue

_ROUNDS, _IDLE_ROUNDS = 12, 2  # of deflation
_SAMPLES = 4  # points that stand for the continua
_NEIGHBOURS = 3  # that may be the same root
_TOWARDS = 6  # known solutions, in whose directions a continuum is looked for
_BETWEEN = 0.381966, 0.718282  # so that evenly spaced solutions have none there


def takes_newton(form: Form) -> bool:
    return Newton._objection(form) is None and not form.is_kinked


def method_for(form: Form) -> Method | None:
    """Newton's, which stays near its start, or else the defaults."""
    return Newton() if takes_newton(form) else None


def scattered_round(form: Form, x: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly between two bounds, and else at distances of several sizes; some are on a bound."""
    lower, upper = (np.asarray(b, float)[: len(x)] for b in (form.region.lower, form.region.upper))
    size, shape = np.where(x != 0, np.abs(x), np.abs(x).max() or 1), (count, len(x))
    near, far = rng.uniform(-0.7, 1.3, (count, 1)), rng.uniform(-4, 7, (count, 1))
    reach = size * 10 ** np.where(rng.random((count, 1)) < 0.85, near, far) * rng.normal(size=shape)
    with np.errstate(invalid="ignore"):
        points = np.where(x + reach < lower, 2 * lower - x - reach, x + reach)
        points = np.where(points > upper, 2 * upper - points, points)
        even = lower + (upper - lower) * rng.random(shape)
        points = np.where(np.isfinite(even) & (rng.random((count, 1)) < 0.8), even, points)
    is_held = rng.random(shape) < rng.choice([0, 0, 0.3, 0.6], (count, 1))
    points = np.where(is_held & np.isfinite(lower), lower, points)
    for part in form.region.factors:  # a projection would put most on a vertex
        if isinstance(part.decisions, int):
            shares = (
                rng.exponential(size=(count, part.stop - part.start))
                * ~is_held[:, part.start : part.stop]
            )
            shares = shares.reshape(count, -1, part.decisions) + 1e-9
            total = np.reshape(x[part.start : part.stop], (-1, part.decisions)).sum(
                1, keepdims=True
            )
            points[:, part.start : part.stop] = (
                total * shares / shares.sum(2, keepdims=True)
            ).reshape(count, -1)
    return np.clip(points, lower, upper)


def _rows(tree: Any) -> np.ndarray:
    leaves = jax.tree.leaves(tree)
    return np.hstack([np.reshape(leaf, (len(leaf), math.prod(leaf.shape[1:]))) for leaf in leaves])


def points_of(solution: Solution) -> np.ndarray:
    return _rows(solution.x)


def flat(solution: Solution) -> Listed:
    """The solved ones of a batch."""
    ok = np.asarray(solution.success)
    return Listed(
        _rows(solution.x)[ok], _rows(solution.multipliers[:2])[ok], np.zeros(ok.sum(), bool)
    )


def picked(found: Listed, index: Any) -> Listed:
    return Listed(*(None if part is None else part[index] for part in found))  # type: ignore[arg-type]


def _both(first: Listed, second: Listed) -> Listed:
    return Listed(*(np.concatenate(list(map(np.asarray, pair))) for pair in zip(first, second)))


def sizes(x: np.ndarray) -> np.ndarray:
    """Each entry's own, so that no rule depends on units."""
    own = np.abs(x).max(0, initial=0)
    return np.where(own > 0, own, own.max(initial=0) or 1)


def without_repeats(found: Listed, tol: float) -> Listed:
    """Two are one if each entry agrees beside its own size. The earlier stays."""
    x, floor = found.x, tol**2 * sizes(found.x)
    pairs = (
        KDTree(x / sizes(x)).query_pairs(2 * tol, np.inf, output_type="ndarray")
        if len(x)
        else np.zeros((0, 2), int)
    )
    a, b = x[pairs.T]
    first, later = pairs[(np.abs(a - b) <= tol * np.maximum(np.abs(a), np.abs(b)) + floor).all(1)].T
    marks = found.on_continuum.copy()
    np.logical_or.at(marks, first, found.on_continuum[later])
    return picked(found._replace(on_continuum=marks), ~np.isin(np.arange(len(x)), later))


class Search:
    def __init__(self, form: Form, rng: np.random.Generator, bar: Any) -> None:
        self.form, self.rng, self.bar, self.method = form, rng, bar, method_for(form)
        self.by_newton = self.method is not None
        eps = float(np.finfo(form.layout.dtype).eps)
        self.tol = 1e-2 if form.is_kinked else eps**0.4
        self.moves = (0.3, 0.1) if self.tol > 1e-4 else (3e-2, 3e-3)
        self.found = Listed(np.zeros((0, form.size - form.layout.hidden)), None, np.zeros(0, bool))
        self.seen = self.found  # with all points of continua

    def _are_joined(self, found: Listed, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Whether points between them pass as solutions too, as they do round a multiple root."""
        joined = np.full(len(a), self.by_newton)
        for share in _BETWEEN:
            x, duals = (
                v[a[joined]] + share * (v[b[joined]] - v[a[joined]])
                for v in (found.x, np.asarray(found.duals))
            )
            joined[joined] = solve_from(self.form, x, duals, self.method, steps=0).success
        return joined

    def _solved_from(self, x: np.ndarray, duals: np.ndarray, method: Method | None) -> Any:
        """Points and multipliers in the shape of these starts; NaN where a solve fails."""
        tried = np.isfinite(x).all(-1)
        solution = solve_from(self.form, x[tried], duals[tried], method)
        tried[tried] = np.asarray(solution.success)
        ends, multipliers = np.full_like(x, np.nan), np.full_like(duals, np.nan)
        ends[tried], multipliers[tried] = flat(solution)[:2]
        return ends, multipliers

    def _on_continuum(self, found: Listed, units: np.ndarray, method: Method | None) -> np.ndarray:
        """Whether there are other solutions at two small distances.

        A start in a random direction often misses them, as at a continuum's end. So the starts lie
        towards other solutions: the nearest known ones, and those that random starts have led to.
        """
        x, duals, known, (far, near) = found.x, np.asarray(found.duals), self.seen, self.moves
        gaps = lambda points: np.nan_to_num(np.abs((points - x) / units).max(-1))
        ways = self.rng.uniform(-1, 1, (4, *x.shape))
        ways /= np.abs(ways).max(-1, keepdims=True)
        starts = x + far * units * np.concatenate([ways, -ways])
        ends, multipliers = self._solved_from(starts, np.stack([duals] * len(starts)), method)
        apart = gaps(known.x[:, None])
        nearest = np.argsort(np.where(apart > near, apart, np.inf), 0)[:_TOWARDS]
        ends = np.concatenate([ends, known.x[nearest]])
        multipliers = np.concatenate([multipliers, np.asarray(known.duals)[nearest]])
        for move in self.moves:
            shares = (move / np.where(gaps(ends) > near / 30, gaps(ends), np.nan))[..., None]
            ends, multipliers = self._solved_from(
                x + shares * (ends - x), duals + shares * (multipliers - duals), method
            )
            ends[(gaps(ends) < move / 10) | (gaps(ends) > 3 * move)] = np.nan
        return (gaps(ends) > 0).any(0)

    def add(self, solution: Solution, units: np.ndarray) -> int:
        """How many isolated solutions are new."""
        old, new = (
            self.found,
            picked(flat(solution), np.argsort(solution.residual[solution.success])),
        )
        whole = without_repeats(_both(old, new) if len(old.x) else new, self.tol)
        new = picked(whole, slice(len(old.x), None))
        units = np.maximum(np.abs(whole.x).max(0, initial=0), units)
        self.seen = _both(self.seen, new) if len(old.x) else new
        marks, scaled, fresh = whole.on_continuum, whole.x / units, slice(len(old.x), None)
        marks[fresh] = self._on_continuum(new, units, self.method)
        if marks.any() and len(new.x):
            # Newton's steps may slide along a continuum, where damped ones reach its nearest point.
            damped = Rescue() if self.by_newton else None
            marks[~marks] = self._on_continuum(picked(whole, ~marks), units, damped)
            marks |= KDTree(scaled[marks]).query(scaled, p=np.inf)[0] < self.tol / 10
        is_kept = ~marks
        while len(new.x) and len(alone := np.flatnonzero(is_kept)) > 1:
            near = KDTree(scaled[alone]).query(scaled[alone], min(_NEIGHBOURS + 1, len(alone)))[1]
            pairs = np.sort(np.c_[np.repeat(alone, near.shape[1]), alone[near.ravel()]])
            a, b = np.unique(
                pairs[(pairs[:, 0] < pairs[:, 1]) & (pairs[:, 1] >= len(old.x))], axis=0
            ).T
            if not (joined := self._are_joined(whole, a, b)).any():
                break
            is_kept[b[joined]] = False
        distances = np.where(whole.on_continuum, np.inf, -1)
        for _ in range(min(_SAMPLES, whole.on_continuum.sum())):  # as far apart as they come
            is_kept[place := distances.argmax()] = True
            distances = np.minimum(distances, np.abs(scaled - scaled[place]).max(1))
        self.found = picked(whole, is_kept)
        return int((~self.found.on_continuum).sum() - (~old.on_continuum).sum())

    def run(self, x0: np.ndarray, starts: np.ndarray) -> Listed:
        form = self.form
        first = solve_from(form, starts, None, self.method, self.bar)
        if self.by_newton and not first.success.any():
            first = solve_from(form, starts[:1], None, None)
        units = sizes(np.vstack([x0, np.abs(flat(first).x).max(0, initial=0)]))
        self.add(first, units)
        idle = 0 if self.by_newton and structure(form, rows=True).is_direct else _IDLE_ROUNDS
        for _ in range(_ROUNDS):
            if idle >= _IDLE_ROUNDS or not len(known := self.found.x[~self.found.on_continuum]):
                break
            # Half as before, and half between and round the known ones.
            a, b = known[self.rng.integers(len(known), size=(2, len(starts)))]
            near = (
                a
                + self.rng.random((len(a), 1)) * (b - a)
                + 0.1 * units * self.rng.normal(size=a.shape)
            )
            mixed = np.where(self.rng.random((len(a), 1)) < 0.5, starts, near)
            x, duals = deflate_from(form, mixed, known, units)
            idle = (
                0
                if self.add(solve_from(form, x, duals, self.method, self.bar), units) > 0
                else idle + 1
            )
        return self.found
