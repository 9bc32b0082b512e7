"""The last basis of a pivoting method, which already holds the inverse that a derivative needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._jax.directions import scattered
from jaxvi._linalg import dense
from jaxvi._linalg.vectors import max_norm


class Basis(NamedTuple):
    """For M, the Jacobian of a problem in x and its unscaled multipliers.

    With a `lift`, x has no bounds and M = [[Q, A'], [-A, 0]]. The rest then speaks of the Schur
    complement of Q, in the multipliers alone.
    """

    is_free: Array
    table: Array  # gives the free variables from their rows of M, and from the held ones
    lift: Array | None  # -Q^-1 A'

    def all_free(self) -> Array:
        size = 0 if self.lift is None else len(self.lift)
        return jnp.concatenate([jnp.ones(size, bool), self.is_free])

    def solve(self, form: Form, rhs: Array, transposed: bool) -> Array:
        """With the matrix whose rows are M's where a variable is free, and else the identity's.

        The result is NaN if Q is nearly singular.
        """
        n = 0 if self.lift is None else len(self.lift)
        origin = jnp.zeros(n, rhs.dtype)

        def through_own(v: Array) -> Array:
            if self.lift is None:
                return v
            own = Lifted(form, origin[:0]).dense_jacobian(origin)
            both = jnp.stack([v[:n], scattered(n, v.dtype)], axis=1)
            x, probe = dense.solve(own.T if transposed else own, both).T
            condition = max_norm(probe) * max_norm(own @ both[:, 1])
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
