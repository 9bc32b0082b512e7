"""The solutions of a family of problems, as smooth pieces of a curve in v = (w, t)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.lifted import Lifted
from jaxvi._form.residuals import natural, natural_jacobian
from jaxvi._jax.loops import loop, scan
from jaxvi._linalg.needs import ROUGH_STEP
from jaxvi._linalg.square import Matrix
from jaxvi._linalg.vectors import dot, finite_or, joined, max_norm, ratio

_CORRECTIONS = 8


class Point(NamedTuple):
    """On the curve. Lengths are in `units`, and the tangent's largest entry is one of them."""

    v: Array
    tangent: Array
    rooms: Array  # until each entry's lower and upper side changes; below 0 beyond a corner
    rates: Array  # of those, along the tangent


class Curve(NamedTuple):
    """On a box, `sides` says which entries are held: -1 at the lower bound, 1 at the upper."""

    at: Callable[[Array], Lifted]
    sides: Array
    units: Array
    step: Array  # of the natural residual, on another set than a box

    def _bounds(self, t: Array) -> Array:
        return jnp.stack(self.at(t).bounds())

    def _value(self, v: Array) -> Array:
        lifted = self.at(v[-1])
        return lifted.operator(v[:-1]) if lifted.is_box else natural(lifted, v[:-1], self.step)

    def _jacobian(self, v: Array) -> Matrix:
        lifted, w = self.at(v[-1]), v[:-1]
        if lifted.is_box:
            return lifted.jacobian(w).mapped(finite_or)
        return natural_jacobian(lifted, w, self.step)

    def _newton(self, v: Array, normal: Array) -> tuple[Point, Array, Array]:
        """The tangent at v, the step to the curve at a right angle to `normal`, and the misfit.

        The last row and column are eliminated, so any solver will do. Near a fold that loses
        digits, which refinement brings back.
        """
        w, t, is_held, units = v[:-1], v[-1], self.sides != 0, self.units[:-1]
        value, drift = jax.jvp(lambda t: self._value(v.at[-1].set(t)), (t,), (self.units[-1],))
        bounds, shifts = jax.jvp(self._bounds, (t,), (self.units[-1],))
        matrix, drift = self._jacobian(v).scaled(None, units), finite_or(drift)
        weights = ratio(1, jnp.maximum(matrix.row_max(), jnp.abs(drift)), 1)
        own = lambda both: finite_or(jnp.where(self.sides < 0, *both)) / units
        rows, diagonal = jnp.where(is_held, 0, weights), is_held.astype(w.dtype)
        column = jnp.where(is_held, -own(shifts), weights * drift)
        misfit = jnp.where(is_held, w / units - own(bounds), weights * value)
        solve = matrix.solver(rows, diagonal, ROUGH_STEP)
        across = solve(column)

        def bordered(rhs: Array) -> Array:
            def refine(d: Array, _: None) -> Array:
                found = solve(
                    rhs[:-1] - rows * (matrix @ d[:-1]) - diagonal * d[:-1] - column * d[-1]
                )
                lacking = rhs[-1] - dot(normal, d) - dot(normal[:-1], found)
                last = lacking / (normal[-1] - dot(normal[:-1], across))
                return d + jnp.append(found - last * across, last)

            return scan(refine, 0 * rhs, None, 2)

        sides = jnp.stack([jnp.append(-misfit, 0), jnp.append(0 * misfit, 1)])
        move, tangent = jax.lax.map(bordered, sides)
        tangent /= max_norm(tangent)
        signs, force = jnp.array([[1], [-1]], w.dtype), weights * value
        change = weights * (matrix @ tangent[:-1] + drift * tangent[-1])
        rooms = jnp.where(is_held, signs * force, signs * (w - bounds) / units)
        rates = signs * jnp.where(
            is_held, change, tangent[:-1] - finite_or(shifts) / units * tangent[-1]
        )
        can_change = (
            (~is_held | (self.sides == -signs)) & (bounds[0] < bounds[1]) & self.at(t).is_box
        )
        return (
            Point(v, tangent, jnp.where(can_change, rooms, jnp.inf), rates),
            move,
            max_norm(misfit),
        )

    def corrected(self, guess: Array, normal: Array) -> tuple[Point, Array, Array, Array]:
        """The curve's point in the plane through `guess`; if it was found; its error; the steps."""
        eps = jnp.finfo(guess.dtype).eps

        def step(carry: Any) -> Any:
            _, v, last, _, _, k = carry
            point, move, misfit = self._newton(v, normal)
            size = max_norm(joined([move, misfit, 0 * point.tangent], v))
            # An ill-conditioned problem's steps end in noise, and not at 0.
            is_found = (size <= eps**0.75) | ((size > last / 2) & (last <= eps**0.5))
            ends = is_found | ~(size <= 0.75 * last) | (k + 1 >= _CORRECTIONS)
            return point, v + self.units * move, size, is_found, ends, k + 1

        zeros, no = jnp.zeros((2, len(guess) - 1), guess.dtype), jnp.array(False)
        start = Point(guess, guess, zeros, zeros), guess, 1 + 0 * guess[0], no, no, jnp.int32(0)
        point, v, error, is_found, _, count = loop(lambda carry: ~carry[4], step, start)
        return point._replace(v=v), is_found, error, count
