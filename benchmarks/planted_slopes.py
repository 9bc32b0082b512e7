"""Planted problems with their derivatives: in units up to 1e14 apart, and with ties."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings
from jaxvi import sets

_N, _M, _PARAMETERS = 4, 3, 2


class Planted(NamedTuple):
    """y >= 0, with M y + y^3 + q - P t + G' m >= 0, and m >= 0 with G y <= h + H t, at t = 0."""

    M: Any
    q: Any
    P: Any
    G: Any
    h: Any
    H: Any
    y: Any
    m: Any
    units: Any  # of y, of F, and of the rows


def _draw(rng: Any, orders: float, has_rows: bool, ties: float) -> Planted:
    root, skew = rng.normal(size=(2, _N, _N))
    M, G = root @ root.T / _N + (skew - skew.T) / 2 + np.eye(_N), rng.normal(size=(_M, _N))
    is_free = rng.uniform(size=_N + _M) < np.repeat([0.7, 0.3 * has_rows], [_N, _M])
    is_free[_N + np.flatnonzero(is_free[_N:])[max(is_free[:_N].sum() - 1, 0) :]] = False
    sizes = rng.integers(4, 16, _N + _M) / 8 * (rng.uniform(size=_N + _M) >= ties)
    (y, m), (force, slack) = (np.split(sizes * kind, [_N]) for kind in (is_free, ~is_free))
    q, h = force - M @ y - y**3 - G.T @ m, G @ y + slack + 99 * (not has_rows)
    units = 10 ** rng.uniform(-orders / 2, orders / 2, (3, _N))
    if has_rows:  # a VI on rows is the same only if F's units are the inverses of y's
        units[1] = 1 / units[0]
    P, H = rng.normal(size=(_N, _PARAMETERS)), rng.normal(size=(_M, _PARAMETERS))
    return Planted(M, q, P, G, h, H, y, m, units)


def _slopes_of_the_pieces(p: Planted) -> list[np.ndarray]:
    """dy/dt on each piece that some direction of t leads into, by trying all active sets."""
    K = np.block([[p.M + np.diag(3 * p.y**2), p.G.T], [-p.G, np.zeros((_M, _M))]])
    terms = np.c_[np.r_[p.q - 2 * p.y**3, p.h], np.r_[-p.P, p.H]]  # the constant, and those in t
    angles, found = np.linspace(0, 2 * np.pi, 4000), []
    for chosen in itertools.product([False, True], repeat=_N + _M):
        free, w = np.array(chosen), np.zeros_like(terms)
        if (p.y > 0)[~free[:_N]].any() or np.linalg.matrix_rank(K[free][:, free]) < free.sum():
            continue
        w[free] = -np.linalg.solve(K[free][:, free], terms[free])
        signed = np.where(free[:, None], w, K @ w + terms)  # none of these may be negative
        rates = signed[signed[:, 0] < 1e-9, 1:] @ [np.cos(angles), np.sin(angles)]
        if signed[:, 0].min() > -1e-9 and (rates >= -1e-9).all(0).any():
            found.append(w[:_N, 1:])
    return found


def outcomes(
    count: int, dtype: str, has_rows: bool, ties: float, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Which instances are SOLVED, and which of those have a Jacobian that is no piece's."""
    rng, most = np.random.default_rng(seed), 14 if dtype == "float64" else 6
    draws = [_draw(rng, rng.choice([0, most / 2, most]), has_rows, ties) for _ in range(count)]

    def run(p: Planted) -> Any:
        unit, of_f, of_rows = p.units

        def answer(t: Any) -> Any:
            operator = lambda x: of_f * (p.M @ (x / unit) + (x / unit) ** 3 + p.q - p.P @ t)
            rows = sets.Sublevel(lambda x: of_rows[:_M] * (p.G @ (x / unit) - p.h - p.H @ t))
            feasible = sets.Intersection(sets.NonNegative(), *[rows] * has_rows)
            found = jaxvi.solve(jaxvi.VI(operator, feasible), unit * (p.y + 0.01))
            return found.x / unit, found.success

        return jax.jacrev(answer, has_aux=True)(np.zeros(_PARAMETERS, dtype))

    cases = jax.tree.map(lambda *parts: np.stack(parts).astype(dtype), *draws)
    slopes, solved = jax.device_get(jaxvi.sweep(run, cases))
    tol, pieces = 1e-5 if dtype == "float64" else 2e-2, list(map(_slopes_of_the_pieces, draws))
    is_near = lambda got, own: np.abs(got - own).max() <= tol * (1 + np.abs(own).max())
    # With no piece at all, the set is empty whichever way t moves.
    is_right = [
        not own or any(is_near(got, each) for each in own) for got, own in zip(slopes, pieces)
    ]
    return solved, solved & ~np.array(is_right)


def planted_slopes(settings: Settings) -> Rows:
    """8,000 Jacobians against those of the pieces that meet at the solution: none may be wrong."""
    for has_rows, ties in itertools.product((False, True), (0.0, 0.4)):
        solved, wrong = outcomes(settings.size(2000, 100), settings.dtype, has_rows, ties)
        yield {
            "rows": has_rows,
            "share_tied": ties,
            "share_solved": solved.mean(),
            "wrong": wrong.sum(),
        }
