"""The ellipsoid method with accuracy certificates."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.loops import inner_loop, when
from jaxvi._certify.certificates import assess
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.directions import scattered
from jaxvi._jax.loops import scan
from jaxvi._jax.mapping import Work
from jaxvi._jax.pytree import Requirements, select, static
from jaxvi._linalg import dense
from jaxvi._linalg.vectors import dot, finite_or, norm, positive, ratio
from jaxvi.methods._averages import Average, Evidence, needs_variance
from jaxvi.methods._steps import give_up, running
from jaxvi.methods.base import Method
from jaxvi.methods.pace import Pace

_ROUNDS = 8  # ellipsoids tried before giving up


class _Search(NamedTuple):
    """One ellipsoid {centre + axes @ u: |u| <= 1}, and the best answer so far."""

    centre: Array
    axes: Array
    cuts: Array
    due: Array  # the number of cuts at which to certify next
    origin: Array
    radius: Array
    rounds: Array
    answer: Report
    residual: Array


class _State(NamedTuple):
    search: _Search
    record: Array  # rows of centre, cut, shift and kind
    estimate: Array
    evaluations: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.search.answer.x


class Ellipsoid(Method):
    """The ellipsoid method, with the certificates of Nemirovski, Onn and Rothblum.

    Each step halves an ellipsoid through its centre, by an element of T or by a violated
    constraint. The answer is a weighted mean of the centres. It takes point-to-set operators
    and kinked constraints to full accuracy, in about 40 n^2 steps, so use it up to some 40
    unknowns. The set needs an interior.

    `radius` is that of a ball round x0 that holds a solution; by default it grows as needed.
    `capacity` is the number of steps recorded for one certificate.

    >>> problem = jaxvi.VI(jaxvi.Subdifferential(lambda x: jnp.abs(x - 1.5).sum()))
    >>> print(jaxvi.solve(problem, jnp.zeros(2), methods.Ellipsoid()).x.round(8))
    [1.5 1.5]
    """

    radius: Any = None
    capacity: int | None = static(default=None)

    takes = ("point-to-set",)

    @classmethod
    def _objection(cls, form: Form) -> str | None:
        if form.resolvent is not None:
            return "an operator known only by its resolvent"
        thin = form.region.row_count > form.region.inequalities
        return super()._objection(form) or ("a set with no interior" if thin else None)

    def _requirements(self) -> Requirements:
        if self.radius is not None:
            yield self.radius <= 0, "`radius` must be positive, got {radius}"
        if self.capacity is not None:
            yield self.capacity < 1, "`capacity` must be at least 1, got {capacity}"

    def _capacity(self, n: int) -> int:
        return self.capacity or 40 * n * (n + 1) + 200

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        x, n = form.region.clip(x), form.size
        shape = self._capacity(n), 3 * n + 1
        dense.require_memory(math.prod(shape), x.dtype, "Ellipsoid", "RelaxedSplitting")
        radius = jnp.asarray(100 * (1 + norm(x)) if self.radius is None else self.radius, x.dtype)
        far, zero = jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
        answer = Average.empty(form, x).report(form)
        search = _afresh(form, _Search(x, x, zero, zero, x, radius, zero, answer, far), x, radius)
        return _State(search, jnp.zeros(shape, x.dtype), far, zero, running())

    def advance(self, form: Form, state: _State) -> _State:
        search, n = state.search, form.size
        x, axes = search.centre, search.axes
        cut = form.region.cut(x)
        productive = cut.value <= 0
        element = form.operator(jnp.where(productive, x, form.region.clip(x)))
        e = jnp.where(productive, element, cut.normal)
        # Where T overflows, far out, a cut towards the origin stands in but certifies nothing.
        sound = jnp.isfinite(dot(e, e))
        e = jnp.where(sound, e, x - search.origin)
        row = jnp.where(cut.row != 0, jnp.arange(2, len(cut.row) + 2, dtype=x.dtype), 0).sum()
        kind = jnp.where(sound, jnp.where(productive, 1, row), -1)
        q = (axes * e[:, None]).sum(0)
        p = ratio(q, norm(q))
        reach = (axes * p).sum(1)
        entry = jnp.concatenate([x, e, ratio(reach, norm(q)), kind[None]])
        record = lax.dynamic_update_index_in_dim(state.record, entry, search.cuts, 0)
        stretch = n / math.sqrt(n * n - 1) if n > 1 else 1.0
        squeezed = stretch * axes + (n / (n + 1) - stretch) * reach[:, None] * p
        search = search._replace(centre=x - reach / (n + 1), axes=squeezed, cuts=search.cuts + 1)
        epsilon = jnp.finfo(x.dtype).eps
        lost = ~(norm(reach) > epsilon * (norm(x) + 1e-3 * search.radius * epsilon**0.5))
        ends = lost | (search.cuts >= len(record))
        due = (ends | (search.cuts >= search.due)) & (state.status == RUNNING.value)
        search = when(due, lambda s: self._certify(form, s, record, ends), search)
        status = give_up(state.status, search.rounds >= _ROUNDS, Status.STALLED)
        estimate = jnp.where(due, 0, jnp.inf).astype(x.dtype)
        count = state.evaluations + productive * form.evaluations
        return _State(search, record, estimate, count, status)

    def _certify(self, form: Form, search: _Search, record: Array, ends: Array) -> _Search:
        answer, found = _weighted(form, search, record)
        residual = jnp.where(found, assess(form, answer).residual, jnp.inf)
        better = residual < search.residual
        best, least = select(better, (answer, residual), (search.answer, search.residual))
        search = search._replace(answer=best, residual=least, due=search.cuts + search.cuts // 2)
        x = finite_or(jnp.where(found, answer.x, search.centre), search.origin)
        escaped = norm(x - search.origin) > search.radius / 2
        growth = jnp.where(escaped, 100.0 if self.radius is None else 1.0, 1e-3).astype(x.dtype)
        rounds = search.rounds + jnp.where(escaped & (self.radius is not None), _ROUNDS, 1)
        fresh = _afresh(form, search._replace(rounds=rounds), x, growth * search.radius)
        return select(ends, fresh, search)

    def report(self, form: Form, state: _State) -> Report:
        return state.search.answer

    def pace(self, form: Form) -> Pace:
        pace = super().pace(form)
        capacity = self._capacity(form.size)
        return pace._replace(
            steps=min(_ROUNDS * capacity, 2**30),
            # The certificate bounds a gap, which may be the square of the error in x.
            aim=1e-13 if form.layout.dtype == jnp.float64 else 1e-6,
            patience=0,
            gap=2**28,  # it says itself when it has a new certificate
            work=Work(6 * form.size * capacity),
            counts_terms=True,
            kind_of_report=Ellipsoid,
        )


def _fixed(form: Form) -> Array:
    """The variables with equal bounds, along which the ellipsoid is flat."""
    return form.region.lower == form.region.upper


def _afresh(form: Form, search: _Search, x: Array, radius: Array) -> _Search:
    n = len(x)
    axes, due = jnp.diag(jnp.where(_fixed(form), 0, radius)), jnp.int32(4 * n * (n + 1))
    return search._replace(centre=x, axes=axes, cuts=jnp.int32(0), due=due, origin=x, radius=radius)


def _shortest_axis(axes: Array, fixed: Array) -> Array:
    """By inverse iteration, since the eigenvalues of axes @ axes.T are lost in rounding."""
    factors = dense.Factors.of(lax.stop_gradient(axes / jnp.abs(axes).max() + jnp.diag(fixed)))
    unit = lambda v: v / jnp.abs(v).max()
    step = lambda d, _: unit(factors.substitute(unit(factors.substitute(d)), transposed=True))
    start = scattered(len(axes), axes.dtype) * ~fixed + 0 * lax.stop_gradient(axes[0])
    return finite_or(scan(step, start, None, 4), start)


def _weighted(form: Form, search: _Search, record: Array) -> tuple[Report, Array]:
    """Walk the steps backwards for their weights. Returns the answer, and whether there is one."""
    n, last = form.size, record[search.cuts - 1]
    reference, none = last[:n], Evidence.none(form, last[:n])
    exact = (last[-1] == 1) & (
        (last[n : 2 * n] == 0) | _fixed(form)
    ).all()  # the last centre is a solution
    rows = jnp.arange(2, len(none.rows) + 2)

    def step(carry: Any) -> Any:
        index, g, sums = carry
        entry = record[index]
        offset, e, h, kind = entry[:n] - reference, entry[n : 2 * n], entry[2 * n : -1], entry[-1]
        r = positive(dot(g, h))
        productive = kind == 1
        normal = jnp.where(productive | (kind < 0), 0, e)
        evidence = none.with_normal(normal, (rows == kind).astype(e.dtype))
        if form.is_set_valued:
            inside = jnp.where(productive, entry[:n], form.region.clip(reference))
            single = form.single_valued(inside)
            term = next(term for term in form.terms if term.set_valued)
            evidence = evidence.with_element(term, jnp.where(productive, e - single, 0))
        weight = jnp.where(exact, index == search.cuts - 1, r.sum())
        moments = productive, productive * offset, productive * dot(offset, offset)
        parts = *moments, *evidence.moved(-offset)
        sums = [total + weight * part for total, part in zip(sums, parts)]
        return index - 1, g - r[:, None] * e, sums

    d, zero = _shortest_axis(search.axes, _fixed(form)), jnp.zeros((), record.dtype)
    start = search.cuts - 1, jnp.stack([d, -d]), [zero, 0 * reference, zero, *none]
    weight, *sums = inner_loop(lambda carry: carry[0] >= 0, step, start, len(record))[2]
    shift, squares, *mean = (ratio(total, weight) for total in sums)
    variance = positive(squares - dot(shift, shift)) if needs_variance(form) else None
    x, duals, witness, *_ = Evidence(*mean).moved(shift).report(form, reference + shift, variance)
    assert witness is not None
    return Report(x, duals, witness._replace(v=jnp.where(_fixed(form), 0, witness.v))), weight > 0
