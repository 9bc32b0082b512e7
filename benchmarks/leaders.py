"""Leaders and followers, and a game that is not convex."""

import csv
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import jaxvi
from benchmarks.harness import Rows, Settings, columns, data_folder, peer, race
from benchmarks.plain_nl import PlainModel
from benchmarks.sparse import lane_game, lane_positions

_MOST_PIECES = 256


def steepest_descent(model: PlainModel, x: np.ndarray, tol: float = 1e-7) -> float:
    """The least slope of the cost in a unit box, by a linear program for each piece at x.

    Of very many pieces, a sample is tried. The slope is a share of the gradient's size, or of 1.
    """
    (*values, _), (*slopes, gradient) = model.evaluate(x), model.jacobian(x)
    values, slopes, unit = np.array(values), np.array(slopes), np.eye(len(x))
    below = [
        -slopes[values <= model.limits[:, 0] + tol],
        slopes[values >= model.limits[:, 1] - tol],
    ]
    is_low, is_high = x <= model.bounds[:, 0] + tol, x >= model.bounds[:, 1] - tol
    box, level, ties = np.c_[is_low - 1.0, 1.0 - is_high], [unit[:0]], []
    for row, variable in model.pairs:
        if abs(values[row]) > tol or (is_low[variable] and is_high[variable]):
            box[variable] = 0
        elif is_low[variable] or is_high[variable]:
            below.append((-slopes[row] if is_low[variable] else slopes[row])[None])
            ties.append((unit[variable], slopes[row]))
        else:
            level.append(slopes[row][None])
    picks: Any = itertools.product((0, 1), repeat=len(ties))
    if 2 ** len(ties) > _MOST_PIECES:
        picks = np.random.default_rng(0).integers(2, size=(_MOST_PIECES, len(ties)))
    least, G = 0.0, np.vstack(below)
    for pick in picks:
        A = np.vstack([*level, *(tie[side] for tie, side in zip(ties, pick))])
        least = min(least, linprog(gradient, G, np.zeros(len(G)), A, np.zeros(len(A)), box).fun)
    return least / max(np.abs(gradient).max(), 1)


def is_best(model: PlainModel, x: np.ndarray, best: float) -> bool:
    return model.evaluate(x)[-1] - model.sign * best <= max(1e-3 * abs(best), 1e-4)


def _models(settings: Settings, only: Any) -> Any:
    folder = data_folder("nl") / "macmpec"
    with (folder / "reference.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if not only or row["name"] in only]
    for row in rows[settings.size(slice(None), slice(1, 3))]:
        path = folder / f"{row['name']}.nl"
        yield row["name"], jaxvi.read_nl(path), PlainModel(path), float(row["best"])
        jax.clear_caches()


def macmpec(settings: Settings, only: Any = None) -> Rows:
    """MacMPEC from each file's own start, judged by a second reader and by linear programs."""
    good = wrong = count = 0
    for name, model, plain, best in _models(settings, only):
        x = model.values(solution := model.solve())
        solved, violation = bool(solution.success), plain.violation(x)
        descent = steepest_descent(plain, x) if solved else np.nan
        count, good = count + 1, good + (solved and is_best(plain, x, best))
        wrong += solved and (violation > 1e-6 or descent < -1e-5)
        row = {"name": name, "solved": solved, "steps": solution.steps}
        yield row | {"at_best": is_best(plain, x, best), "violation": violation, "descent": descent}
    yield {"files": count, "solved_at_best": good, "solved_but_wrong": wrong}


def macmpec_starts(settings: Settings, only: Any = None) -> Rows:
    """The same with 64 starts in one batch: the file's own, and others round it."""
    for name, model, plain, best in _models(settings, only):
        rng, spread = np.random.default_rng(0), np.r_[0, np.geomspace(0.1, 10, 63)][:, None]
        shaken = lambda x, r=rng, s=spread: x + s * (1 + np.abs(x)) * r.normal(size=(64, len(x)))
        batch = jax.vmap(functools.partial(jaxvi.solve, model.problem))(
            tuple(map(shaken, model.start))
        )
        points = model.values(batch)[np.asarray(batch.success)]
        yield {
            "name": name,
            "solved": len(points),
            "at_best": sum(is_best(plain, x, best) for x in points),
        }


def market(costs: Any) -> jaxvi.MPEC:
    """A leader with the first of the `costs` sells q, and Cournot followers sell y."""
    follower = lambda q: jaxvi.lcp(jnp.eye(len(costs) - 1) + 1, costs[1:] - 13 + q)
    loss = lambda q, y: -(13 - costs[0] - q - y.sum()) * q
    return jaxvi.MPEC(loss, follower, jaxvi.sets.NonNegative())


def _scholtes(casadi: Any, followers: int) -> Any:
    z, p = casadi.SX.sym("z", followers + 1), casadi.SX.sym("p", followers + 1)
    margins = z[1:] + casadi.sum1(z) + p[1:] - 13
    rows = casadi.vertcat(margins, z[1:] * margins)
    program = {"x": z, "p": p, "f": -(13 - p[0] - casadi.sum1(z)) * z[0], "g": rows}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("leader", "ipopt", program, quiet)

    def run(costs: np.ndarray) -> float:
        x, lower = np.zeros(followers + 1), np.repeat([0, -np.inf], followers)
        for t in 10.0 ** -np.arange(0, 9, 2):
            found = solver(x0=x, p=costs, lbx=0, lbg=lower, ubg=np.repeat([np.inf, t], followers))
            x = found["x"]
            if found["g"].full()[followers:].max() <= 1e-8:
                break
        return float(found["f"])

    return run


def stackelberg(settings: Settings) -> Rows:
    """Stackelberg games of a leader and three followers, beside IPOPT on Scholtes' relaxation."""
    casadi, count = peer("casadi"), settings.size(1024, 16)
    (costs,) = settings.cast(
        np.random.default_rng(0).uniform([0, 2, 2, 2], [3, 8, 8, 8], (count, 4))
    )
    start = costs[0, 0] * 0, costs[0, 1:] * 0
    runs = {
        "jaxvi": functools.partial(
            jax.jit(jax.vmap(lambda c: jaxvi.solve(market(c), start))), costs
        )
    }
    if casadi:
        runs["ipopt"] = lambda run=_scholtes(casadi, 3): np.array(list(map(run, costs)))  # noqa: B008
    times = race(runs, 2)
    q, y = (ours := times["jaxvi"].result).x
    row = {
        "games": count,
        "solved": ours.success.sum(),
        "steps": ours.steps.mean(),
        **columns(times),
    }
    if casadi:
        gaps = -(13 - costs[:, 0] - q - y.sum(1)) * q - times["ipopt"].result
        row |= {
            "as_good": (gaps < 1e-5).sum(),
            "our_speedup": times["ipopt"].best / times["jaxvi"].best,
        }
    yield row


def long_lanes(settings: Settings) -> Rows:
    """Lane games of 500 ticks, in which both cars end at the road's end."""
    for positions in lane_positions(settings.size(10, 1)):
        solution = lane_game(settings.size(500, 50), positions)
        yield {"solved": solution.success, "steps": solution.steps}
