"""What `solve` returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxvi._jax.pytree import PyTree


class Status(enum.IntEnum):
    """How a solve ended. Only SOLVED comes with a certificate.

    >>> jaxvi.Status(int(jaxvi.solve(jaxvi.lcp([[1.0]], [-1.0])).status)).name
    'SOLVED'
    """

    SOLVED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    DIVERGED = 4
    INFEASIBLE = 5
    INVALID = 6


#: The status of a method's state while it has no reason to stop.
RUNNING = Status.MAX_STEPS

_ADVICE = {
    Status.SOLVED: "the residual certifies x",
    Status.MAX_STEPS: "the steps ran out; raise `max_steps`, loosen `tol` or try another method",
    Status.STALLED: "the method can make no more progress; check that a solution exists, "
    "try another start, or loosen `tol`",
    Status.NONFINITE: "a value was NaN or infinite; check the data, and that the operator is "
    "defined at the start and on the whole set",
    Status.DIVERGED: "the iterates grew without bound; check that a solution exists, "
    "or try smaller steps",
    Status.INFEASIBLE: "the set is empty; check the constraints",
    Status.INVALID: "a parameter is out of range; check for crossed bounds, a negative radius "
    "or step size, or a `slater` point that is not strictly inside",
}


class Multipliers(NamedTuple):
    """Signed so that F + G'(inequality) + A'(equality) - lower + upper = 0.

    The bounds' multipliers have the structure of x. The other two are vectors of the sets'
    rows, depth first. The normal of a set with no rows, such as a cone, is not among them.
    """

    inequality: Array
    equality: Array
    lower: PyTree
    upper: PyTree


class History(NamedTuple):
    """Evenly spaced records along the leading axis. Unused rows are NaN."""

    step: Array
    x: PyTree
    residual: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of one solve or, with leading axes on every field, of a batch.

    `x` is the best point found, finite even on failure, and `residual` is its own.
    `evaluations` counts the method's calls of the operator or of its derivative.

    >>> solution = jaxvi.solve(jaxvi.lcp([[2, 1], [1, 2]], [-5, 6]))
    >>> print(solution.x, solution.success, solution.multipliers.lower)
    [2.5 0. ] True [0.  8.5]
    """

    x: PyTree
    status: Array
    residual: Array
    steps: Array
    evaluations: Array
    multipliers: Multipliers
    history: History | None = None

    @property
    def success(self) -> Array:
        """Whether the status is SOLVED."""
        return self.status == Status.SOLVED.value

    def to_dict(self, multipliers: bool = False) -> dict[str, np.ndarray]:
        """NumPy columns with one row an instance, as `pandas.DataFrame` takes them.

        >>> list(jaxvi.solve(jaxvi.lcp([[1.0]], [-1.0])).to_dict())
        ['status', 'success', 'residual', 'steps', 'evaluations', 'x[0]']
        """
        status = np.asarray(self.status)
        columns = {"status": np.array([s.name for s in Status])[status.ravel()]}
        for name in ("success", "residual", "steps", "evaluations"):
            columns[name] = np.asarray(getattr(self, name)).ravel()
        for name, tree in {
            "x": self.x,
            **(self.multipliers._asdict() if multipliers else {}),
        }.items():
            for path, leaf in jax.tree.leaves_with_path(tree):
                shape = leaf.shape[status.ndim :]
                table = np.asarray(leaf).reshape(status.size, *shape)
                for index in np.ndindex(shape):
                    label = name + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
                    columns[label] = table[(slice(None), *index)]
        return columns

    def __repr__(self) -> str:
        fields: Any = self.status, self.residual, self.steps
        known = (jax.Array, np.ndarray, np.generic)
        if not all(isinstance(f, known) and not isinstance(f, jax.core.Tracer) for f in fields):
            return f"Solution(x={self.x}, status={self.status})"
        status, residual, steps = map(np.asarray, fields)
        if not status.ndim:
            ended = Status(int(status))
            return (
                f"Solution: {ended.name} after {int(steps):,} steps, with residual {residual:.2g}: "
                f"{_ADVICE[ended]}.\n  x = {self.x}"
            )
        lines = [f"Solution: a batch of {status.size:,}, of shape {status.shape}."]
        for ended in Status:
            if (found := status == ended).any():
                lines.append(
                    f"  {found.sum():,} {ended.name}, with residuals up to "
                    f"{residual[found].max():.2g}: {_ADVICE[ended]}."
                )
        return "\n".join(lines)
