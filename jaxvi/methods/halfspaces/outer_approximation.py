"""The outer approximation method of Briceño-Arias."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form, Term, total
from jaxvi._form.region import Region
from jaxvi._form.reports import Report, Witness
from jaxvi._form.slopes import step_near
from jaxvi._jax.pytree import Requirements, as_array, assign
from jaxvi._linalg.vectors import dot, max_norm, norm, ratio
from jaxvi._trace.closures import close
from jaxvi.methods._search import backtrack
from jaxvi.methods._steps import check_step, running, step_at
from jaxvi.methods.base import Method
from jaxvi.methods.pace import Pace


class _State(NamedTuple):
    x: Array
    last: Report  # q, the last image of T, with what supports it
    step: Array
    k: Array
    evaluations: Array
    status: Array


class OuterApproximation(Method):
    """Briceño-Arias: y = R x, q = T y, z = x - y + R q, x <- x + relaxation (Q z - x).

    For a `FixedPoint`, T is `outer` and R is `inner`. For an `Inclusion` or an `Equilibrium`,
    R = I - a forward and T is the resolvent, of the bifunction by an inner solve; with no
    `stepsize` it backtracks for a. Q stands for `within`: the subgradient projector of one
    constraint a step, and for an `Intersection` the mean over its members under `weights`.
    Use it to pick, among many solutions, one that lies in `within`.

    >>> diagonal = lambda x: jnp.full(2, x.mean())
    >>> problem = jaxvi.FixedPoint(diagonal, within=sets.Sublevel(lambda x: 1.0 - x[0]))
    >>> print(jaxvi.solve(problem, jnp.zeros(2), methods.OuterApproximation()).x.round(6))
    [1. 1.]
    """

    stepsize: Any = None
    relaxation: Any = 1.0
    weights: Any = None

    takes = ("resolvent", "point-to-set", "within")

    def __post_init__(self) -> None:
        assign(self, weights=as_array(self.weights))

    @classmethod
    def _objection(cls, form: Form) -> str | None:
        if form.kind not in ("FixedPoint", "Inclusion", "Equilibrium"):
            return f"a problem of type {form.kind}"
        rough = any(term.set_valued for term in _forward_terms(form))
        return super()._objection(form) or ("a point-to-set `forward`" if rough else None)

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        wrong = (self.relaxation <= 0) | (self.relaxation > 1)
        yield wrong, "`relaxation` must lie in (0, 1], got {relaxation}"
        if self.weights is not None:
            yield self.weights <= 0, "`weights` must be positive, got {weights}"

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        x, zero = form.region.clip(x), jnp.int32(0)
        step = step_at(self.stepsize, zero, x) if self.stepsize is not None else step_near(form, x)
        last = Report(x)
        if form.kind == "Equilibrium":
            value, nothing = form.operator(x), jnp.zeros_like(step)
            witness = Witness(value, nothing, nothing, value, max_norm(value))
            none = jnp.zeros(form.region.dual_size, x.dtype)
            last = Report(x, none, witness if form.is_kinked else None)
        return _State(x, last, step, zero, zero, running())

    def advance(self, form: Form, state: _State) -> _State:
        x = state.x
        step = state.step if self.stepsize is None else step_at(self.stepsize, state.k, x)
        if form.maps is not None:
            outer, inner = form.maps
            y = inner(x)
            q = outer(y)
            z, last, work = x - y + inner(q), Report(q), jnp.int32(2)
        else:
            z, last, step, work = self._forward_backward_forward(form, state, step)
        x = x + self.relaxation * (self._towards_within(form, z, state.k) - x)
        if form.region.has_bounds:  # unlike the paper's, a user's operator may be undefined outside
            x = jnp.where(jnp.isfinite(form.operator(x)).all(), x, form.region.clip(x))
        status = check_step(state.status, step)
        return _State(x, last, step, state.k + 1, state.evaluations + work, status)

    def _forward_backward_forward(self, form: Form, state: _State, step: Array) -> Any:
        x, terms = state.x, _forward_terms(form)
        value = total(terms, x)

        def attempt(a: Array) -> tuple[Array, tuple[Array, Report]]:
            y = x - a * value
            by_solve = form.kind == "Equilibrium"
            last = _resolve(form, y, a, state.last) if by_solve else Report(form.project(y, a))
            change = a * (total(terms, last.x) - value)
            noise = 4 * jnp.finfo(x.dtype).eps * (norm(x) + a * norm(value))
            return norm(change) <= 0.7 * norm(last.x - x) + noise, (last.x - change, last)

        if self.stepsize is not None or not terms:
            return *attempt(step)[1], step, jnp.int32(2)
        longer = jnp.minimum(1.1 * step, jnp.finfo(x.dtype).max ** 0.25)
        # At a solution every step passes the test, and must not grow on that account.
        first = jnp.where((state.last.x != x).any() | (state.k == 0), longer, step)
        _, (z, last), step, tries = backtrack(attempt, first, 0.5, 40)
        return z, last, step, 1 + tries

    def _towards_within(self, form: Form, z: Array, k: Array) -> Array:
        count = len(form.within)
        weights = jnp.ones(count, z.dtype) if self.weights is None else self.weights
        if jnp.shape(weights) != (count,):
            raise ValueError(
                f"`weights` has shape {jnp.shape(weights)}, but `within` has {count} members."
            )
        moves = [_approach(member, z, k) - z for member in form.within]
        return z + sum(weight * move for weight, move in zip(weights / weights.sum(), moves))

    def report(self, form: Form, state: _State) -> Report:
        q, duals, witness, *_ = state.last
        if witness is not None:
            witness = witness._replace(spread=witness.spread + max_norm(state.x - q))
        return Report(state.x, duals, witness)

    def pace(self, form: Form) -> Pace:
        return super().pace(form)._replace(kind_of_report=OuterApproximation)


def _forward_terms(form: Form) -> tuple[Term, ...]:
    return form.terms[len(form.terms) - form.forward_terms if form.kind == "Equilibrium" else 0 :]


def _approach(member: Region, z: Array, k: Array) -> Array:
    """The projection, or without a formula the subgradient projector of one row, in turn."""
    if member.has_formula:
        return member.project(z)
    if member.rows:
        turn = (jnp.arange(member.dual_size) == k % member.row_count).astype(z.dtype)
        normal = member.normal(z, turn)
        excess = dot(member.excess(z)[0], turn[: member.row_count])
        z = z - ratio(excess, dot(normal, normal)) * normal
    for project in member.projections:
        z = project(z)
    return member.clip(z)


def _resolve(form: Form, y: Array, step: Array, guess: Report) -> Report:
    """The q in C with step f(q, .) + <q - y, . - q> >= 0, and its support as a solution."""
    assert form.inner_solver is not None
    pull = Term(close(lambda q: (q - y) / step, y))
    terms = (*form.terms[: len(form.terms) - form.forward_terms], pull)
    inner = replace(form, kind="VI", terms=terms, within=())
    found = form.inner_solver(inner, guess._replace(witness=None))
    if not form.is_kinked:
        return Report(found.x, found.duals)
    # Trading the pull for `forward` turns the inner certificate into one for the whole problem.
    swap = total(_forward_terms(form), found.x) - pull.total(found.x)
    element = found.value + swap
    bound = found.residual
    return Report(found.x, found.duals, Witness(swap, bound, bound, element, max_norm(element)))
