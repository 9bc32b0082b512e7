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
