"""Sparse problems with no option given, beside the sparse solvers."""

import functools
import itertools
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxvi
from benchmarks.datasets import read_maros_meszaros
from benchmarks.harness import Rows, Settings, columns, data_folder, peer, race


def _piqp(piqp: Any, P: Any, q: Any, rows: dict[str, Any]) -> Any:
    solver = piqp.SparseSolver()
    P, A, G = (scipy.sparse.csc_matrix(matrix) for matrix in (P, rows["A"], rows["G"]))
    solver.setup(P, q, A, rows["b"], G, None, rows["h"], rows["lower"], rows["upper"])
    solver.solve()
    return solver.result.x


def large_qps(settings: Settings, only: Any = None) -> Rows:
    """Twelve Maros-Meszaros QPs with 1,000 to 20,000 unknowns, beside PIQP."""
    piqp, ratios, right, wrong = peer("piqp"), [], 0, 0
    problems = read_maros_meszaros(data_folder("maros-meszaros-large"), sparse=True)
    for name, optimum, constant, P, q, rows in itertools.islice(problems, settings.size(None, 2)):
        if only and name not in only:
            continue
        problem = jaxvi.VI(jaxvi.Affine(P, q), jaxvi.sets.Polyhedron(**rows))
        runs = {"jaxvi": functools.partial(jaxvi.solve, problem)}
        times = race(
            runs | ({"piqp": functools.partial(_piqp, piqp, P, q, rows)} if piqp else {}), 2
        )
        solution = times["jaxvi"].result
        x, solved = np.asarray(solution.x), bool(solution.success)
        error = abs(x @ P @ x / 2 + q @ x + constant - optimum) / max(1, abs(optimum))
        right, wrong = right + (solved and error <= 1e-5), wrong + (solved and error > 1e-5)
        ratios.append(times["jaxvi"].best / times["piqp"].best if piqp else np.nan)
        yield {
            "name": name,
            "solved": solved,
            "steps": solution.steps,
            "error": error,
            **columns(times),
            "ratio": ratios[-1],
        }
        jax.clear_caches()
    yield {
        "solved_and_right": right,
        "solved_but_wrong": wrong,
        "geometric_mean_ratio": np.exp(np.mean(np.log(ratios))),
    }


def lane_positions(count: int) -> np.ndarray:
    """First positions of the two cars, at least 2.2 apart."""
    drawn = np.array([[1, 5], [3, 10]]) + np.random.default_rng(0).uniform(
        -1, 1, (4 * count, 2, 2)
    ) * [0.3, 3]
    return drawn[np.linalg.norm(drawn[:, 0] - drawn[:, 1], axis=1) >= 2.2][:count]


def lane_game(steps: int, positions: Any, start: int = 0) -> jaxvi.Solution:
    example = jaxvi.examples.lane_change(steps, positions)
    return jaxvi.solve(example.problem, example.starts[start])


def ipopt_on_lanes(casadi: Any, steps: int) -> Any:
    """On the sum of the costs, which is the game's potential."""
    paths, firsts = casadi.SX.sym("x", 12, steps), casadi.SX.sym("first", 4, 2)
    cost, motion = 0, []
    for car in (0, 1):
        p, v, a = (paths[6 * car + k : 6 * car + k + 2, :] for k in (0, 2, 4))
        moving = casadi.sumsqr(v[0, :]) + casadi.sumsqr(v[1, :] - 2)
        cost += (casadi.sumsqr(p[0, :] - 1) + moving / 2 + 0.1 * casadi.sumsqr(a)) / steps
        following = casadi.vertcat(p + 0.1 * v + 0.005 * a, v + 0.1 * a)[:, :-1]
        motion.append(casadi.vec(casadi.vertcat(p, v) - casadi.horzcat(firsts[:, car], following)))
    apart = 4 - casadi.sum1((paths[:2, :] - paths[6:8, :]) ** 2).T
    program = {
        "x": casadi.vec(paths),
        "p": casadi.vec(firsts),
        "f": cost,
        "g": casadi.vertcat(*motion, apart),
    }
    solver = casadi.nlpsol(
        "lanes", "ipopt", program, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    lower, upper = (np.tile(b, 2 * steps) for b in ([0, 0, -10, 0, -5, -5], [4, 50, 10, 10, 3, 3]))
    limits = dict(
        lbx=lower, ubx=upper, lbg=np.r_[np.zeros(8 * steps), np.full(steps, -np.inf)], ubg=0
    )

    def run(start: np.ndarray) -> bool:
        solver(x0=start.ravel(), p=start[0].reshape(2, 6)[:, :4].ravel(), **limits)
        return solver.stats()["success"]

    return run


def lanes(settings: Settings) -> Rows:
    """Lane-change games from a warm start, on one core, beside IPOPT."""
    casadi, (positions,) = peer("casadi"), settings.cast(lane_positions(settings.size(32, 4)))
    for steps in settings.size((10, 50, 100), (10,)):
        batch = jax.vmap(functools.partial(lane_game, steps))
        value, both = (
            jax.jit(batch),
            jax.jit(jax.grad(lambda p, batch=batch: (batch(p).x[0] ** 2).sum())),
        )
        runs = {
            "jaxvi": functools.partial(value, positions),
            "with_gradient": functools.partial(both, positions),
        }
        if casadi:
            starts = [np.hstack(jaxvi.examples.lane_change(steps, p).start) for p in positions]
            run = ipopt_on_lanes(casadi, steps)
            runs["ipopt"] = lambda run=run, starts=starts: list(map(run, starts))
        times = race(runs, 3)
        ours = times["jaxvi"]
        row = {
            "ticks": steps,
            "games": len(positions),
            **columns(times),
            "solved": ours.result.success.sum(),
            "steps": ours.result.steps.mean(),
            "scratch_bytes": value.lower(positions).compile().memory_analysis().temp_size_in_bytes,
        }
        if casadi:
            row.update(
                ipopt_solved=sum(times["ipopt"].result), our_speedup=times["ipopt"].best / ours.best
            )
        yield row
