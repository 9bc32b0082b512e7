"""Pivoting for small affine problems."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import when
from jaxvi._form.basis import Table
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted, dual_size
from jaxvi._form.reports import Report
from jaxvi._jax.mapping import Work
from jaxvi._linalg import dense
from jaxvi._linalg.vectors import max_norm
from jaxvi.methods.pace import Pace
from jaxvi.methods.pivoting._frame import NEAR, Exchanging, has_moved, reported, status_at, unscaled
from jaxvi.methods.pivoting._lemke import lemke_on_box
from jaxvi.methods.pivoting._tableau import Tableau


class _Lcp(NamedTuple):
    """The problem in the variables that have bounds. Unbounded x = lift @ (them, 1)."""

    matrix: Array
    offset: Array
    lift: Array | None
    own: dense.Reusable | None  # the operator's matrix, which made `lift`
    condition: Array  # of that


class _State(NamedTuple):
    tableau: Tableau
    lcp: _Lcp
    guess: Array
    evaluations: Array

    @property
    def estimate(self) -> Array:
        return jnp.where(self.tableau.wants_pivot, jnp.inf, 0)

    @property
    def status(self) -> Array:
        return status_at(self.estimate)


class Pivoting(Exchanging):
    """Principal pivoting, for an affine operator on a box or a polyhedron.

    Each step exchanges the one index that most violates complementarity. Where that stalls or
    cycles, Lemke's method takes over. The answer is exact up to rounding, and for batches of up
    to a hundred or so unknowns this is the fastest method. It is dense.

    >>> print(jaxvi.solve(jaxvi.lcp([[2, 1], [1, 2]], [-4, -5]), method=methods.Pivoting()).x)
    [1. 2.]
    """

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        region, n, lifted = form.region, form.size, unscaled(form)
        size = n + region.row_count
        dense.require_memory(size**2, x.dtype, "Pivoting", "Newton or a first-order method")
        origin = jnp.zeros(size, x.dtype)
        offset = form.affine[1] if form.affine and size == n else lifted.operator(origin)
        lift, own, condition = None, None, jnp.ones((), x.dtype)
        lower, upper = lifted.bounds()
        w = lifted.join(x, origin[n:] if duals is None else duals)
        near = None if duals is None and not form.is_guessed else w
        if duals is None and form.is_guessed and region.rows:
            near = _with_forces(form, x)
        if not region.has_bounds and region.rows:  # one factorisation leaves an LCP in the duals
            own = dense.Reusable.of(matrix := Lifted(form, origin[:0]).dense_jacobian(origin[:n]))
            rows, condition = region.jacobian(origin[:n]), own.condition(matrix)
            lift = -own.solve(jnp.vstack([rows, offset[:n]]).T)
            reduced = -rows @ lift
            matrix, offset = reduced[:, :-1], reduced[:, -1] + offset[n:]
            lower, upper, near = lower[n:], upper[n:], None if near is None else near[n:]
        else:
            matrix = lifted.dense_jacobian(origin)
        one_sided = (region.orthant or lift is not None) and region.row_count == region.inequalities
        tableau = Tableau.of(matrix, offset, lower, None if one_sided else upper, near)
        return _State(tableau, _Lcp(matrix, offset, lift, own, condition), w, jnp.int32(1))

    def _refreshed(self, form: Form, state: _State) -> _State:
        """The tableau holds the whole problem, so another one gets its own, near the same point."""
        fresh = self.start(form, state.guess[: form.size])
        data = lambda each: (each.lcp[:3], each.tableau.lower, each.tableau.upper)
        near = _reported(form, state, state.tableau.point())
        afresh = lambda _: self.start(form, near.x, near.duals)
        return when(has_moved(data(fresh), data(state)), afresh, state)

    def advance(self, form: Form, state: _State) -> _State:
        tableau, steps = state.tableau, state.evaluations + state.tableau.wants_pivot
        # After this many it may be cycling, so it stops and leaves the problem to Lemke's method.
        floor = jnp.where(steps > 3 * len(tableau.basic) + 20, jnp.inf, tableau.floor)
        return state._replace(tableau=tableau._replace(floor=floor).pivot(), evaluations=steps)

    def report(self, form: Form, state: _State) -> Report:
        tableau, (matrix, offset, *_) = state.tableau, state.lcp
        z = tableau.refined(matrix @ tableau.point() + offset)
        noise = jnp.finfo(z.dtype).eps ** 0.75 * (max_norm(offset) + max_norm(tableau.basic))
        stuck = (state.estimate == 0) & (tableau.violations() > noise).any()
        if not form.fast_only or _often_stalls(form):
            z = when(stuck, lambda _: lemke_on_box(matrix, offset, tableau.lower, tableau.upper), z)
        if _often_stalls(form):
            return _reported(form, state, z)
        condition = jnp.maximum(tableau.condition(matrix, offset), state.lcp.condition)
        lift = None if state.lcp.lift is None else state.lcp.lift[:, :-1]
        basis = Table(tableau.free > 0, tableau.table, lift, state.lcp.own)
        condition = jnp.where(stuck, jnp.inf, condition)
        return _reported(form, state, z)._replace(condition=condition, basis=basis)

    def pace(self, form: Form) -> Pace:
        size = form.size + dual_size(form, rows=True)
        pace = super().pace(form)._replace(work=Work(16 * size**2, matrix=size))
        return pace if _often_stalls(form) else pace._replace(second_look=(_Lemke(),))


def _often_stalls(form: Form) -> bool:
    """Beside bounds, rows leave zeros on the diagonal, so Lemke's method is no rare need."""
    return bool(form.region.rows) and form.region.has_bounds


def _with_forces(form: Form, x: Array) -> Array:
    """A guess at x, with multipliers that balance F there, for the rows that nearly bind."""
    region, rows = form.region, form.region.jacobian(x)
    sizes = jnp.abs(rows) @ jnp.abs(x) + jnp.abs(region.values(0 * x))
    binds = region.is_equality | (region.values(x) > -NEAR * sizes)
    rows = jnp.where(binds[:, None] & (x > region.lower) & (x < region.upper), rows, 0)
    gram = rows @ rows.T
    shift = jnp.where(jnp.diag(gram) > 0, jnp.finfo(x.dtype).eps ** 0.5 * jnp.diag(gram), 1)
    return jnp.concatenate([x, dense.solve(gram + jnp.diag(shift), -rows @ form.operator(x))])


class _Lemke(Pivoting):
    """Lemke's method alone."""

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        return super().start(form, x)

    def advance(self, form: Form, state: _State) -> _State:
        return state

    def report(self, form: Form, state: _State) -> Report:
        tableau, (matrix, offset, *_) = state.tableau, state.lcp
        return _reported(form, state, lemke_on_box(matrix, offset, tableau.lower, tableau.upper))

    def pace(self, form: Form) -> Pace:
        return super().pace(form)._replace(steps=0, restarts=True)


def _reported(form: Form, state: _State, z: Array) -> Report:
    lift = state.lcp.lift
    w = z if lift is None else jnp.concatenate([lift[:, :-1] @ z + lift[:, -1], z])
    return reported(form, w, state.guess)
