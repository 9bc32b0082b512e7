"""Passes up and down a tree of decisions, one depth at a time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._linalg.vectors import ratio


def _table(rows: list[list[int]], filler: int) -> np.ndarray:
    """Ragged rows of places, filled up with one beyond the end."""
    width = max(1, *map(len, rows))
    return np.array([row + [filler] * (width - len(row)) for row in rows], np.int32)


def _at(values: Array, places: np.ndarray, filler: Any) -> Array:
    return jnp.append(values, jnp.asarray(filler, values.dtype))[places]


def _set(values: Array, places: np.ndarray, new: Any) -> Array:
    kept = np.flatnonzero(places < len(values))
    new = jnp.broadcast_to(new, places.shape).ravel()[kept]
    return values.at[places.ravel()[kept]].set(new, unique_indices=True)


class _Depth(NamedTuple):
    """The decisions at one depth. Places are those of entries, unless a name says otherwise."""

    decisions: np.ndarray
    parents: np.ndarray
    actions: np.ndarray  # a row for each decision
    below: np.ndarray  # the same, with all that follows them
    entries: np.ndarray  # the actions in one row
    after: np.ndarray  # a row for each of those: itself, and all that follows it


def _inverted(bends: Array, slopes: Array, is_real: np.ndarray) -> tuple[Array, Array, Array]:
    """For rows y(t) = sum of slopes max(t - bends, 0): the same for t(y), and t where y begins.

    A convex function's inverse is concave, and the other way round.
    """
    bends = jnp.where(is_real, bends, jnp.where(is_real, bends, -jnp.inf).max(1, keepdims=True))
    bends, slopes = jax.lax.sort((bends, slopes), 1, num_keys=1)
    rising = jnp.cumsum(slopes, 1)
    before = lambda a: jnp.pad(a[:, :-1], ((0, 0), (1, 0)))
    values = jnp.cumsum(before(rising) * jnp.diff(bends, axis=1, prepend=bends[:, :1]), 1)
    return values, (inverse := 1 / rising) - before(inverse), bends[:, 0]


@dataclasses.dataclass(frozen=True)
class Tree:
    """Decision k has `actions[k]` consecutive entries, and follows entry `parents[k]`, or -1."""

    parents: tuple[int, ...]
    actions: tuple[int, ...]

    @functools.cached_property
    def size(self) -> int:
        return sum(self.actions)

    @functools.cached_property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.actions), dtype=np.int32), self.actions)

    @functools.cached_property
    def above(self) -> np.ndarray:
        """Each decision's parent; one beyond the end for a first decision."""
        return np.array([p if p >= 0 else self.size for p in self.parents], np.int32)

    @functools.cached_property
    def depths(self) -> list[_Depth]:
        """From the first decisions on. One that is part of a cycle is at none."""
        firsts, n = np.cumsum([0, *self.actions]).tolist(), self.size
        own = [list(range(a, b)) for a, b in itertools.pairwise(firsts)]
        children: dict[int, list[int]] = {}
        for decision, parent in enumerate(self.parents):
            children.setdefault(parent, []).append(decision)
        layers, entries = [], [-1]
        while decisions := [d for entry in entries for d in children.get(entry, ())]:
            layers.append((decisions, entries := [e for d in decisions for e in own[d]]))
        found, below = [], dict[int, list[int]]()
        for decisions, entries in reversed(layers):
            after = {e: [e, *(f for d in children.get(e, ()) for f in below[d])] for e in entries}
            below = {d: [f for e in own[d] for f in after[e]] for d in decisions}
            actions, under = (_table([each[d] for d in decisions], n) for each in (own, below))
            rows = np.array(entries, np.int32), _table(list(after.values()), n)
            found.append(_Depth(np.array(decisions), self.above[decisions], actions, under, *rows))
        return found[::-1]

    def reaching(self, x: Array) -> Array:
        """What each decision has to share out."""
        return _at(x, self.above, 1)

    def sums(self, x: Array) -> Array:
        return jax.ops.segment_sum(x, self.owners, len(self.actions), indices_are_sorted=True)

    def upwards(
        self, own: Array, join: Callable[[Array, np.ndarray], Array]
    ) -> tuple[Array, Array]:
        """The values of the entries, and of the decisions.

        An entry's is its `own` plus its decisions'. Theirs is `join(values, actions)`, by rows.
        """
        decided = jnp.zeros_like(own, shape=len(self.actions))
        for depth in reversed(self.depths):
            values = join(_at(own, depth.actions, -jnp.inf), depth.actions)
            decided = _set(decided, depth.decisions, values)
            own = own.at[depth.parents].add(values, mode="drop")
        return own, decided

    def downwards(self, shares: Array) -> Array:
        """The plan in which each decision is made with these probabilities."""
        x = shares
        for depth in self.depths[1:]:
            x = _set(x, depth.actions, _at(shares, depth.actions, 0) * x[depth.parents, None])
        return x

    def project(self, target: Array) -> Array:
        """Exactly, in one pass up and one down, with two sorts at each depth.

        The weight of an action is a convex function of its price, piecewise linear with a bend
        for each entry that follows it. A decision adds those up, and inverts the sum to its own
        price. An action's price is its weight, less its target, plus its decisions' prices.
        """
        bends, slopes, floors, stages = 0 * target, jnp.ones_like(target), -target, []
        pieces = lambda places: (_at(bends, places, 0), _at(slopes, places, 0), places < self.size)
        for depth in reversed(self.depths):
            prices, rates, _ = _inverted(*pieces(depth.after))
            prices += floors[depth.entries, None]
            bends, slopes = _set(bends, depth.after, prices), _set(slopes, depth.after, rates)
            *pricing, floor = _inverted(*pieces(depth.below))
            stages.append((prices, rates, *pricing, floor))
            bends, slopes = (_set(a, depth.below, b) for a, b in zip((bends, slopes), pricing))
            floors = floors.at[depth.parents].add(floor, mode="drop")
        x, hinges = 0 * target, lambda t, at, rates: (rates * jax.nn.relu(t[:, None] - at)).sum(1)
        for depth, (prices, rates, *pricing, floor) in zip(self.depths, reversed(stages)):
            weight, rows = _at(x, depth.parents, 1), np.nonzero(depth.actions < self.size)[0]
            found = hinges((floor + hinges(weight, *pricing))[rows], prices, rates)
            # So that rounding leaves the sums right, even beside a far larger target.
            is_first = (prices[:, 0] == floor[rows]).astype(x.dtype)
            total, firsts = (
                jax.ops.segment_sum(a, rows, len(floor))[rows] for a in (found, is_first)
            )
            shares = ratio(found, total, ratio(is_first, firsts))
            x = _set(x, depth.entries, weight[rows] * shares)
        return jnp.where(jnp.isfinite(target).all(), x, jnp.nan)
