"""What an example holds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from chex import ArrayTree


@dataclasses.dataclass(frozen=True)
class Example:
    """A problem with its usual starts and what is known of its answer.

    `solutions` is empty where none is known in closed form, or where they form a continuum.
    """

    problem: Any
    starts: tuple[ArrayTree, ...]
    solutions: tuple[ArrayTree, ...] = ()
    multipliers: np.ndarray | None = None  # of the inequality rows
    objective: Callable[[ArrayTree], Any] | None = None
    optimum: float | None = None

    @property
    def start(self) -> ArrayTree:
        return self.starts[0]

    @property
    def solution(self) -> ArrayTree:
        return self.solutions[0]

    def error(self, x: ArrayTree) -> np.ndarray:
        """The max-norm distance from x, one point or a batch, to the nearest known solution."""

        def gap(got: Any, known: Any) -> np.ndarray:
            return np.abs(np.asarray(got) - known).max(tuple(range(-np.ndim(known), 0)))

        gaps = [jax.tree.leaves(jax.tree.map(gap, x, known)) for known in self.solutions]
        return np.min(np.max(gaps, axis=1), axis=0)


def points(*rows: Any) -> tuple[np.ndarray, ...]:
    return tuple(np.asarray(row, float) for row in rows)
