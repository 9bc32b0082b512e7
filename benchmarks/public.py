"""Public data sets, which lie in ../shared/data."""

import itertools

import jax
import numpy as np

import jaxvi
from benchmarks.datasets import read_maros_meszaros
from benchmarks.harness import Rows, Settings, data_folder, once


def maros_meszaros(settings: Settings) -> Rows:
    """The Maros-Meszaros QPs, with no method, tolerance or option."""
    right = wrong = 0
    problems = read_maros_meszaros(data_folder("maros-meszaros"))
    for name, optimum, constant, P, q, rows in itertools.islice(
        problems, *settings.size((None,), (1, 3))
    ):
        problem = jaxvi.VI(jaxvi.Affine(P, q), jaxvi.sets.Polyhedron(**rows))
        seconds, solution = once(lambda p=problem: jaxvi.solve(p))
        x, status = np.asarray(solution.x), jaxvi.Status(int(solution.status))
        error = abs(x @ P @ x / 2 + q @ x + constant - optimum) / max(1, abs(optimum))
        right, wrong = right + (not status and error <= 1e-5), wrong + (not status and error > 1e-5)
        yield {
            "name": name,
            "status": status.name,
            "steps": solution.steps,
            "error": error,
            "first_call_s": seconds,
        }
        jax.clear_caches()
    yield {"solved_and_right": right, "solved_but_wrong": wrong}
