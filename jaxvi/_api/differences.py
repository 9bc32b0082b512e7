"""A Jacobian by central differences, whose steps follow the function's own scale.

A step is first a share of its entry. It grows where the change is lost in rounding, and shrinks
where the function bends within it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_USUAL = 1e-2  # an entry below it may be small by chance, so that this scale is tried too
_TINY = 1e-10  # the first scale of an entry that is 0
_FACTORS = 1e2, 1e4, 1e-2, 1e-4  # on the scale, where it has given no good difference
_GOOD = 100  # times the relative step: the most by which the two sides of a difference may differ
_ALIKE = 3  # the ratio of two slopes beyond which rounding is not what sets them apart


class _Estimate(NamedTuple):
    slopes: np.ndarray
    bends: np.ndarray  # how far the two sides differ, beside the change
    noises: np.ndarray  # the same for rounding

    @property
    def flaws(self) -> np.ndarray:
        return np.maximum(self.bends, self.noises)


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
        return _Estimate(
            found, beside(np.abs(ahead - behind)), beside(eps * np.abs(here[rows]) / share)
        )

    def in_column(flags: np.ndarray) -> np.ndarray:
        return np.bincount(columns, flags, len(x)) > 0

    def merged(old: _Estimate, new: _Estimate, is_preferred: np.ndarray) -> _Estimate:
        is_better = is_preferred | ((old.flaws > good) & (new.flaws < old.flaws))
        return _Estimate(*np.where(is_better, new, old))

    own = np.where(np.abs(x) > np.finfo(x.dtype).tiny ** 0.75, np.abs(x), _TINY)
    best, usual = estimate(own, np.ones(len(x), bool)), np.maximum(own, _USUAL)
    # Rounding inside F does not show in its value, so the longer step wins where both agree.
    longer = estimate(usual, own < _USUAL)
    ratios = best.slopes / longer.slopes
    best = merged(best, longer, (longer.flaws <= good) & (ratios > 1 / _ALIKE) & (ratios < _ALIKE))
    for factor in _FACTORS:
        if factor > 1:
            wanted = ~in_column(best.flaws <= good)
        else:
            wanted = in_column((best.bends > good) & (best.noises < good * factor))
        best = merged(best, estimate(factor * (usual if factor > 1 else own), wanted), np.False_)
    return best.slopes
