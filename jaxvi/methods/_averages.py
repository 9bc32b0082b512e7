"""Weighted averages of the iterates, with the running sums of the averaged certificate."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._certify.certificates import assess
from jaxvi._form.form import Form, Term
from jaxvi._form.reports import Report, Witness
from jaxvi._jax.pytree import select
from jaxvi._linalg.vectors import dot, max_norm, ratio


class Evidence(NamedTuple):
    """What one step adds to the certificate, times its size; or the weighted mean of many.

    So a step's normal is just the move that its projections made, and needs no division.

    Only point-to-set terms and normals enter: a single-valued term is evaluated at the answer,
    so that nothing rests on a monotonicity that nobody declared.
    """

    element: Array  # of the point-to-set terms
    normal: Array
    moment: Array  # the sum of <element or normal, its own point - the reference point>
    size: Array
    spread: Array
    rows: Array  # the rows' multipliers

    @classmethod
    def none(cls, form: Form, x: Array) -> "Evidence":
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        rows = jnp.zeros(0 if form.region.has_formula else form.region.row_count, x.dtype)
        return cls(zeros if form.is_set_valued else x[:0], zeros, zero, zero, zero, rows)

    def vector(self) -> Array:
        return self.normal + self.element if len(self.element) else self.normal

    def with_element(self, term: Term, u: Array) -> "Evidence":
        """Add u, a multiple of an element of the term at the reference point."""
        if not term.set_valued:
            return self
        return self._replace(element=self.element + u, size=self.size + jnp.abs(u).max())

    def with_normal(self, normal: Array, rows: Array | None = None) -> "Evidence":
        """Add a normal of the set at the reference point."""
        rows = self.rows if rows is None else self.rows + rows
        return self._replace(normal=self.normal + normal, rows=rows)

    def moved(self, shift: Array) -> "Evidence":
        """The same about a reference point that lies `shift` further on."""
        return self._replace(moment=self.moment - dot(self.vector(), shift))

    def report(self, form: Form, x: Array, variance: Array | None = None) -> Report:
        """The certificate of x, which must be the reference point."""
        single = form.single_valued(x)
        element = single + self.element if len(self.element) else single
        spread = self.spread if variance is None else jnp.maximum(self.spread, variance)
        size = self.size + max_norm(single)
        witness = Witness(element + self.normal, self.moment, spread, element, size)
        return Report(x, self.rows, witness)


def needs_variance(form: Form) -> bool:
    """Elements of a term not declared monotone speak for x only if their points are near x."""
    return any(term.set_valued and not term.monotone for term in form.terms)


class Average(NamedTuple):
    """Updated as Welford's running covariance is, so that no large sums cancel."""

    weight: Array
    x: Array
    mean: Evidence
    variance: Array | None

    @classmethod
    def empty(cls, form: Form, x: Array) -> "Average":
        zero = jnp.zeros((), x.dtype)
        return cls(zero, x, Evidence.none(form, x), zero if needs_variance(form) else None)

    def add(
        self, weight: Array, point: Array, new: Evidence, afresh: Array | None = None
    ) -> "Average":
        """Take in a point, and evidence about it that already carries its weight."""
        total = (self.weight if afresh is None else jnp.where(afresh, 0, self.weight)) + weight
        inverse = ratio(1, total)
        share = weight * inverse
        x = self.x + share * (point - self.x)
        news = jax.tree.map(lambda old, value: value - weight * old, self.mean, new)
        news = news.moved(x - point)
        mean = jax.tree.map(lambda old, change: old + inverse * change, self.mean, news)
        variance = self.variance
        if variance is not None:
            variance = variance + share * (dot(point - self.x, point - x) - variance)
        return Average(total, x, mean, variance)

    def report(self, form: Form, at: Array | None = None) -> Report:
        """The certificate of the average, or of another point `at`."""
        if at is None:
            x, mean = self.x, self.mean
        else:
            x, mean = at, self.mean.moved(at - self.x)
            mean = mean._replace(spread=mean.spread + max_norm(at - self.x))
        # Before the first step there is no evidence, but for one element at x itself.
        first = Evidence.none(form, x)
        for term in form.terms:
            if term.set_valued:
                first = first.with_element(term, term.total(x))
        return select(self.weight > 0, mean, first).report(form, x, self.variance)


class Averages(NamedTuple):
    """The average of all steps and, with restarts, that since the last power of two."""

    whole: Average
    recent: Average | None

    @classmethod
    def empty(cls, form: Form, x: Array, restart: bool) -> "Averages":
        return cls(Average.empty(form, x), Average.empty(form, x) if restart else None)

    def add(self, k: Array, weight: Array, point: Array, new: Evidence) -> "Averages":
        recent = self.recent and self.recent.add(weight, point, new, k & (k - 1) == 0)
        return Averages(self.whole.add(weight, point, new), recent)

    def report(self, form: Form, at: Callable[[Average], Array | None] = lambda _: None) -> Report:
        """The one with the better certificate."""
        if self.recent is None:
            return self.whole.report(form, at(self.whole))
        both = jax.tree.map(lambda *pair: jnp.stack(pair), *self)

        def judged(average: Average) -> tuple[Report, Array]:
            report = average.report(form, at(average))
            return report, assess(form, report).residual

        reports, residuals = jax.vmap(judged)(both)
        pair = [jax.tree.map(lambda leaf, i=i: leaf[i], reports) for i in (1, 0)]
        return select(residuals[1] < residuals[0], *pair)
