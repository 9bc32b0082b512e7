"""A Jacobian by central differences, whose steps follow the function's own scale.

A step is first a share of its entry, or of a usual size. It shrinks while that gives another slope
that is clear of rounding, and grows where the change is lost in rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_USUAL = 1e-2  # an entry below it may be small by chance
_RUNG = 100  # from one step to the next
_DOWN, _UP = 8, 3  # rungs
_GOOD = 100  # times the relative step: the most by which the two sides of a difference may differ


class _Estimate(NamedTuple):
    slopes: np.ndarray
    bends: np.ndarray  # how far the two sides differ, beside the change
    noises: np.ndarray  # the same for the rounding of F's value; that inside F shows as a bend

    @property
    def flaws(self) -> np.ndarray:
        return np.maximum(self.bends, _GOOD * self.noises)


def slopes(
    F: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    groups: np.ndarray,
) -> np.ndarray:
    """The Jacobian's entries at these places. Columns of one group share no row."""
    eps, here = np.finfo(x.dtype).eps, F(x)
    share = eps ** (1 / 3)
    good = min(_GOOD * share, 0.05)

    def estimate(scales: np.ndarray, wanted: np.ndarray) -> _Estimate:
        """From one side where the other is not finite, as beside a bound."""
        steps = ((x + share * scales).astype(x.dtype) - x) * wanted
        changes = np.zeros((2, groups.max() + 1, len(x)), x.dtype)
        for group in np.unique(groups[wanted]):
            moves = steps * (groups == group)
            changes[:, group] = F(x + moves) - here, here - F(x - moves)
        ahead, behind = changes[:, groups[columns], rows]
        ahead, behind = (
            np.where(np.isfinite(a), a, b) for a, b in ((ahead, behind), (behind, ahead))
        )
        change = np.where(wanted[columns], (ahead + behind) / 2, 0)
        beside = lambda size: np.nan_to_num(size / np.abs(change), nan=np.inf, posinf=np.inf)
        found = np.where(change == 0, 0, change / steps[columns])
        return _Estimate(found, beside(np.abs(ahead - behind)), beside(eps * np.abs(here[rows])))

    def in_column(flags: np.ndarray) -> np.ndarray:
        return np.bincount(columns, flags, len(x)) > 0

    scales = np.maximum(np.abs(x), _USUAL)
    best = estimate(scales, np.ones(len(x), bool))
    is_open = (np.abs(x) < _USUAL)[columns] | (best.bends > good)
    for rung in range(1, _DOWN + 1):
        is_open &= best.bends < np.inf
        shorter = estimate(scales / float(_RUNG) ** rung, in_column(is_open))
        gaps = np.abs(1 - best.slopes / shorter.slopes)
        # A step that went far past the function's own scale has lost most of the slope.
        is_steeper = np.abs(shorter.slopes) > 3 * np.abs(best.slopes)
        is_clean = (10 * shorter.bends < np.maximum(gaps, best.bends)) & (
            10 * shorter.noises < gaps
        )
        is_open &= is_clean | (is_steeper & (shorter.noises < 0.5))
        best = _Estimate(*np.where(is_open, shorter, best))
        is_open &= gaps > share
    for rung in range(1, _UP + 1):
        longer = estimate(scales * _RUNG**rung, ~in_column(best.flaws <= good))
        agrees = ~(
            np.abs(1 - longer.slopes / best.slopes) > 2 * np.maximum(best.bends, best.noises)
        )
        best = _Estimate(*np.where(agrees & (longer.flaws < best.flaws), longer, best))
    return best.slopes
