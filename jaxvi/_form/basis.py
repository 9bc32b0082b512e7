"""The last basis of a pivoting method, which already holds the inverse that a derivative needs.

Each kind solves with the Jacobian of a problem in x and its unscaled multipliers, in which the row
of a variable that is held is the identity's. The result is NaN if that may be singular.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.region import Region
from jaxvi._jax.directions import scattered
from jaxvi._linalg import dense
from jaxvi._linalg.bordered import Bordered
from jaxvi._linalg.tiny import placed
from jaxvi._linalg.vectors import joined, max_norm


class Table(NamedTuple):
    """A tableau of that Jacobian, M.

    With a `lift`, x has no bounds and M = [[Q, A'], [-A, 0]]. The rest then speaks of the Schur
    complement of Q, in the multipliers alone.
    """

    is_free: Array
    table: Array  # gives the free variables from their rows of M, and from the held ones
    lift: Array | None  # -Q^-1 A'
    own: dense.Reusable | None  # Q

    def all_free(self, form: Form) -> Array:
        size = 0 if self.lift is None else len(self.lift)
        return jnp.concatenate([jnp.ones(size, bool), self.is_free])

    def solve(self, form: Form, rhs: Array, transposed: bool) -> Array:
        n = 0 if self.lift is None else len(self.lift)
        origin = jnp.zeros(n, rhs.dtype)

        def through_own(v: Array) -> Array:
            if self.own is None:
                return v
            own, probe = Lifted(form, origin[:0]).dense_jacobian(origin), scattered(n, v.dtype)
            x = self.own.solve(v[:n], transposed)
            condition = max_norm(self.own.solve(probe)) * max_norm(own @ probe)
            is_regular = condition < jnp.finfo(v.dtype).eps ** -0.5
            return jnp.concatenate([jnp.where(is_regular, x, jnp.nan), v[n:]])

        def through_table(v: Array) -> Array:
            x, given = v[:n], v[n:]
            if self.lift is not None:
                given += jnp.where(self.is_free, form.region.jacobian(origin) @ x, 0)
            z = jnp.where(self.is_free, self.table @ given, given)
            return z if self.lift is None else jnp.concatenate([x + self.lift @ z, z])

        if transposed:
            return through_own(jax.vjp(through_table, rhs)[1](rhs)[0])
        return through_table(through_own(rhs))


def with_bounds(region: Region, rows: Array, lower: Array, upper: Array) -> Array:
    """An entry for each constraint: the rows, then the lower bounds and the upper, if any."""
    return joined([rows, *[lower] * region.has_lower, *[upper] * region.has_upper], rows)


def apart(region: Region, entries: Array) -> tuple[Array, Array, Array]:
    """The parts that `with_bounds` joined."""
    m, n = region.row_count, len(region.lower)
    none = jnp.zeros(n, entries.dtype)
    lower = entries[m : m + n] if region.has_lower else none
    return entries[:m], lower, entries[-n:] if region.has_upper else none


class WorkingSet(NamedTuple):
    """Constraints that bind. `factors` is for x over `units`, and for normals of length 1."""

    factors: Bordered
    members: Array  # the constraint in each slot
    units: Array
    scales: Array  # that give each constraint such a normal
    own_condition: Array  # of the operator's matrix

    @property
    def is_shifted(self) -> Array:
        """Whether that matrix is singular, so that `factors` has one near it."""
        return self.own_condition == jnp.inf

    def condition(self) -> Array:
        """At a vertex the operator has no say in x."""
        is_vertex = self.factors.rank == len(self.units)
        own = jnp.where(is_vertex & self.is_shifted, 1, self.own_condition)
        return jnp.maximum(own, self.factors.condition())

    @property
    def slots(self) -> Array:
        """For each constraint its slot, from 1; or 0."""
        numbers = self.factors.used * np.arange(1, len(self.members) + 1, dtype=self.units.dtype)
        return placed(numbers, self.members, len(self.scales))

    def all_free(self, form: Form) -> Array:
        rows, lower, upper = apart(form.region, self.slots)
        return joined([lower + upper == 0, rows > 0], rows)

    def correction(self, forces: Array, values: Array, slots: Array) -> tuple[Array, Array]:
        """The x and multipliers whose forces are these, with these values of the members."""
        values = _picked(self.scales * values, self.members)
        x, y = self.factors.solve(self.units * forces, values)
        return self.units * x, self.scales * _picked(jnp.pad(y, (1, 0)), slots)

    def solve(self, form: Form, rhs: Array, transposed: bool) -> Array:
        region, n, is_free = form.region, form.size, self.all_free(form)

        def forward(b: Array) -> Array:
            idle = jnp.where(is_free, 0, b)[n:]
            forces = b[:n] - region.normal(0 * self.units, idle) if len(idle) else b
            x, y = self.correction(forces, with_bounds(region, -b[n:], -b[:n], b[:n]), self.slots)
            return jnp.where(is_free, joined([x, y[: region.row_count]], x), b)

        x = jax.vjp(forward, rhs)[1](rhs)[0] if transposed else forward(rhs)
        return jnp.where(self.is_shifted & (self.factors.rank < n), jnp.nan, x)


def _picked(values: Array, places: Array) -> Array:
    return values.at[places.astype(jnp.uint32)].get(mode="promise_in_bounds")


Basis: TypeAlias = Table | WorkingSet
