"""Principal pivoting on the condensed tableau of F = Mx + q, complementary to bounds on x."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi.linalg import dense
from jaxvi.linalg.vectors import clip, finite_or, ratio


def exchange(
    table: Array, row: Array, column: Array, at_row: Array, at_column: Array, inverse: Array
) -> Array:
    """Swap a basic and a nonbasic variable, given the pivot's row, column, masks and inverse."""
    factors = jnp.where(at_row, inverse, column * inverse)
    rest = jnp.where(at_row[:, None], -inverse * row, table - factors[:, None] * row)
    return jnp.where(at_column, factors[:, None], rest)


class Tableau(NamedTuple):
    """basic = table @ nonbasic + constant. Where x is `free` it is basic and F is 0."""

    table: Array
    basic: Array
    held: Array  # the nonbasic values: x where it is not free, else 0
    free: Array
    lower: Array
    upper: Array | None
    noise: Array  # the size of a pivot that rounding alone could have made
    floor: Array  # a gain that rounding alone could have made
    pivots: Array  # the diagonal
    next: Array  # the next to exchange, with its row and column
    row: Array
    column: Array
    wants_pivot: Array

    @classmethod
    def of(
        cls,
        matrix: Array,
        offset: Array,
        lower: Array,
        upper: Array | None,
        near: Array | None = None,
    ) -> "Tableau":
        """Start at a corner, or with the basis that suits the point `near`."""
        top, eps = jnp.inf if upper is None else upper, jnp.finfo(matrix.dtype).eps
        held = finite_or(lower, finite_or(jnp.zeros_like(lower) + top))
        free, table = jnp.zeros(len(lower), bool), matrix
        if near is not None:
            landed = clip(near - (matrix @ near + offset), lower, top)
            free = (landed > lower) & (landed < top)
            both = jnp.where(free, matrix, -jnp.eye(len(free), dtype=matrix.dtype))
            other = jnp.where(free, jnp.eye(len(free), dtype=matrix.dtype), -matrix)
            solved = dense.solve(both, jnp.column_stack([other, -offset]))
            usable = jnp.abs(solved).max() < eps**-0.75
            free, held = free & usable, jnp.where(usable, jnp.where(free, 0, landed), held)
            table = jnp.where(usable, solved[:, :-1], matrix)
            offset = jnp.where(usable, solved[:, -1], offset)
        noise = eps**0.75 * jnp.abs(matrix).max(1)
        basic = (table * held).sum(1) + offset
        pivots = jnp.diagonal(table)
        floor = jnp.where(pivots > noise, ratio(basic * basic, pivots), 0).max() * (8 * eps) ** 2
        fields = table, basic, held, free, lower, upper, noise, floor, pivots
        return cls(*fields, jnp.uint32(0), basic, basic, free[0])._chosen()

    def point(self) -> Array:
        return jnp.where(self.free, self.basic, self.held)

    def _clip(self, x: Array) -> Array:
        x = jnp.maximum(x, self.lower)
        return x if self.upper is None else jnp.minimum(x, self.upper)

    def violations(self) -> Array:
        """How far a free x is beyond its bounds, or how hard F pushes a held x off its bound."""
        can_rise = True if self.upper is None else self.held < self.upper
        pushed = jnp.where(self.basic < 0, can_rise, self.held > self.lower)
        beyond = jnp.abs(self.basic - self._clip(self.basic))
        return jnp.where(self.free, beyond, jnp.where(pushed, jnp.abs(self.basic), 0))

    def _chosen(self) -> "Tableau":
        """Pick the exchange that gains most, among those with a pivot clear of rounding."""
        wrong = self.violations()
        usable = self.pivots > jnp.where(self.free, 0, self.noise)
        gain = jnp.where(usable, wrong * wrong / jnp.where(usable, self.pivots, 1), 0)
        i = lax.argmax(gain, 0, jnp.uint32)
        # Keeping the row and column in the state lets XLA update the table in place.
        row, column = (lax.dynamic_index_in_dim(self.table, i, axis, False) for axis in (0, 1))
        return self._replace(next=i, row=row, column=column, wants_pivot=gain[i] > self.floor)

    def pivot(self) -> "Tableau":
        """One exchange; nothing, if none is wanted."""
        i, wanted = self.next, self.wants_pivot
        at = (jnp.arange(len(self.free), dtype=i.dtype) == i) & wanted
        inverse = jnp.where(wanted, 1 / jnp.where(wanted, self.row[i], 1), 0)
        target = jnp.where(self.free, self._clip(self.basic), 0)
        move = (target - self.basic)[i] * inverse
        return self._replace(
            table=exchange(self.table, self.row, self.column, at, at, inverse),
            basic=jnp.where(at, self.held + move, self.basic + move * self.column),
            held=jnp.where(at, target, self.held),
            free=self.free ^ at,
            pivots=jnp.where(at, inverse, self.pivots - self.column * inverse * self.row),
        )._chosen()

    def refined(self, value: Array) -> Array:
        """The point, corrected through the tableau for `value`, the true F there."""
        lacking = jnp.where(self.free, -value, 0)
        return self._clip(self.point() + jnp.where(self.free, (self.table * lacking).sum(1), 0))
