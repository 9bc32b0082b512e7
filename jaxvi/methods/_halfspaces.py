"""Projections on one, two and many halfspaces."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import inner_loop
from jaxvi._linalg.vectors import dot, norm, positive, ratio


class Halfspace(NamedTuple):
    """The x with value + <normal, x - point> <= 0. A zero normal means the whole space."""

    normal: Array
    value: Array
    point: Array
    inverse_square: Array | None = None  # of the normal's length, if that is at hand

    def excess(self, x: Array) -> Array:
        return self.value + dot(self.normal, x - self.point)

    def multiplier(self, x: Array) -> Array:
        """The multiple of the normal that the projection takes from x."""
        if self.inverse_square is not None:
            return positive(self.excess(x)) * self.inverse_square
        return ratio(positive(self.excess(x)), dot(self.normal, self.normal))

    def project(self, x: Array) -> Array:
        return x - self.multiplier(x) * self.normal


def multipliers_of_two(z: Array, y: Array, first: Halfspace) -> tuple[Array, Array, Array]:
    """Project z on `first` and {x: <x - y, z - y> <= 0}, where y lies outside `first`.

    The projection is z - a normal - b (z - y). Returns a, b, and whether the two do not meet.
    """
    g, d = first.normal, z - y
    alone = first.multiplier(z)
    gd, dd = dot(g, d), dot(d, d)
    across = g - ratio(gd, dd) * d  # the part of the normal that is along the second boundary
    parallel = dot(across, across) <= (16 * jnp.finfo(z.dtype).eps) ** 2 * dot(g, g)
    enough = dd - alone * gd <= 0
    a = ratio(first.excess(y), jnp.where(parallel, 0, dot(across, across)))
    b = 1 - ratio(a * gd, dd)
    empty = (parallel & ~enough & (gd < 0)) | (dot(g, g) == 0)
    return jnp.where(enough, alone, a), jnp.where(enough, 0, b), empty


class _ActiveSet(NamedTuple):
    """Independent unit normals that bind, one a slot. An empty slot holds zeros."""

    x: Array
    members: Array  # +-1 at the slot's halfspace
    inverse: Array  # the pseudo-inverse of the slots' normals
    weights: Array  # the multiplier of each halfspace
    skipped: Array  # halfspaces that cannot be met
    entering: Array  # +-1 at the violated halfspace that is being added, if any


def project_on_all(x: Array, halfspaces: Halfspace, equality: Any = False) -> tuple[Array, Array]:
    """Project on halfspaces stacked along a leading axis, or on the boundaries of some.

    This is Goldfarb and Idnani's dual active-set method, which is finite however many normals
    depend on each other. Returns the projection, which is x - multipliers @ normals, and those.
    """
    lengths, eps = norm(halfspaces.normal), jnp.finfo(x.dtype).eps
    units = ratio(halfspaces.normal, lengths[:, None])
    planes = Halfspace(units, ratio(halfspaces.value, lengths), halfspaces.point)
    (count, n), equality = units.shape, jnp.broadcast_to(equality, lengths.shape)

    def at(index: Array, size: int) -> Array:
        return (jnp.arange(size) == index).astype(x.dtype)

    def chosen(s: _ActiveSet) -> _ActiveSet:
        # The slots' own excess is rounding, which would add up.
        y = s.x - (s.members @ planes.excess(s.x)) @ s.inverse
        excess = planes.excess(y)
        sizes = jnp.abs(planes.value) + dot(jnp.abs(units), jnp.abs(y - planes.point))
        noise = 32 * eps * (sizes + eps**0.5 * norm(y - x))  # not 0 at a corner at the origin
        wrong = jnp.where(equality, jnp.abs(excess), excess) - noise
        wrong = jnp.where(s.skipped | (s.members != 0).any(0), 0, wrong)
        worst = at(jnp.argmax(wrong), count) * jnp.where(wrong > 0, jnp.sign(excess), 0)
        return s._replace(x=y, entering=jnp.where(s.entering.any(), s.entering, worst))

    def step(s: _ActiveSet) -> _ActiveSet:
        normal = s.entering @ units
        across, shares = normal, jnp.zeros(len(s.members), x.dtype)
        for _ in range(2):  # once is not enough to be orthogonal
            shares += s.inverse @ across
            across = normal - (shares @ s.members) @ units
        vacant = ~s.members.any(1)
        independent = (norm(across) > 8 * eps * (1 + norm(shares))) & vacant.any()
        needed = positive(s.entering @ planes.excess(s.x))
        full = jnp.where(independent, ratio(needed, dot(across, across)), jnp.inf)
        can_leave = (shares > eps**0.7) & ~((s.members != 0) & equality).any(1)
        limits = jnp.where(can_leave, ratio(positive(s.members @ s.weights), shares), jnp.inf)
        length = jnp.minimum(full, limits.min())
        possible = length < jnp.inf
        length = jnp.where(possible, length, 0)
        added = at(jnp.argmax(vacant), len(vacant)) * (possible & (full <= length))
        dropped = at(jnp.argmin(limits), len(vacant)) * (possible & (full > length))
        pivot = added.sum() * across + dropped @ s.inverse
        factors = jnp.where(added.any(), shares - added, s.inverse @ pivot)
        inverse = s.inverse - factors[:, None] * ratio(pivot, dot(pivot, pivot))
        weights = s.weights + length * (s.entering - shares @ s.members)
        return chosen(
            _ActiveSet(
                s.x - jnp.where(independent, length, 0) * across,
                (s.members + added[:, None] * s.entering) * (1 - dropped[:, None]),
                inverse * (1 - dropped[:, None]),
                jnp.where(dropped @ s.members != 0, 0, weights),
                s.skipped | (~possible & (s.entering != 0)),
                s.entering * dropped.sum(),
            )
        )

    slots, zeros = min(count, n), functools.partial(jnp.zeros, dtype=x.dtype)
    start = _ActiveSet(
        x, zeros((slots, count)), zeros((slots, n)), zeros(count), lengths == 0, zeros(count)
    )
    end = inner_loop(lambda s: s.entering.any(), step, chosen(start), 10 * slots + count + 20)
    lacking = end.inverse @ (x - end.x - end.weights @ units)
    weights = end.weights + lacking @ end.members
    return end.x, ratio(jnp.where(equality, weights, positive(weights)), lengths)
