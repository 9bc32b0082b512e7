"""Solutions as a search holds them, and as `solve_all` returns them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvi._form.solution import Solution, briefly
from jaxvi._jax.pytree import is_traced

_SHOWN = 12


class Listed(NamedTuple):
    """A row for each."""

    x: np.ndarray
    duals: np.ndarray | None
    on_continuum: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solutions(Solution):
    """A batch of distinct solutions, with a flag for each that lies `on_continuum`.

    If it `is_complete`, every other solution is on one of those continua.
    """

    on_continuum: Any = None
    is_complete: bool = dataclasses.field(default=False, metadata={"static": True})

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: Any) -> Solution:
        """A part of the list is a plain `Solution`."""
        return Solution(*(getattr(self, field.name) for field in dataclasses.fields(Solution)))[
            index
        ]

    def __repr__(self) -> str:
        if not hasattr(self.status, "shape") or any(map(is_traced, jax.tree.leaves(self))):
            return super().__repr__()
        marks = np.asarray(self.on_continuum)
        claim = "The list is complete" + ", but for the inner points of continua" * bool(
            marks.any()
        )
        claim = (
            claim if self.is_complete else "These are only what was found, and there may be others"
        )
        lines = [f"Solutions: {len(self):,}. {claim}."]
        for index, mark in enumerate(marks[:_SHOWN]):
            x = jax.tree.map(lambda leaf, i=index: np.asarray(leaf)[i], self.x)
            lines.append(briefly(x) + ", on a continuum" * bool(mark))
        if len(self) > _SHOWN:
            count = marks[_SHOWN:].sum()
            lines.append(
                f"and {len(self) - _SHOWN:,} more" + f", {count:,} on a continuum" * bool(count)
            )
        return "\n  ".join(lines)
