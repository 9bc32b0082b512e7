"""Variational inequalities whose set moves with the unknown."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._api.terms import template_of_operator, terms_of
from jaxvi._derivatives.inner import nearest
from jaxvi._form.entry import Problem
from jaxvi._form.form import Form, Term, total
from jaxvi._form.layout import Layout
from jaxvi._form.region import Region, Rows, with_pattern
from jaxvi._form.validation import raise_if_invalid
from jaxvi._jax.pytree import PyTree, pytree_dataclass, require_callable
from jaxvi._linalg.vectors import joined
from jaxvi._trace.closures import close
from jaxvi._trace.indexing import Indices
from jaxvi._trace.smoothness import Shape
from jaxvi._trace.sparsity import dependence
from jaxvi._trace.subgradients import close_safely
from jaxvi.sets.base import Set, require_set


@pytree_dataclass
class QVI(Problem):
    """Find x in K(x) with <F(x), y - x> >= 0 for every y in K(x): a quasi-VI.

    F is `operator`, and K is `feasible`, a function from x to a set. Use it where what is allowed
    depends on the outcome: obstacles that give way, limits set by other players. The multipliers
    are those of K(x) at the solution. A cone or a `Projection` that moves has none.

    >>> problem = jaxvi.QVI(lambda x: x - 5.0, lambda x: sets.Box(0.0, 1.0 + x / 2))
    >>> solution = jaxvi.solve(problem, 0.0)
    >>> print(solution.x.round(6), solution.multipliers.upper.round(6))
    2.0 3.0
    """

    operator: Callable[[PyTree], PyTree]
    feasible: Callable[[PyTree], Set]

    def __post_init__(self) -> None:
        require_callable("operator", self.operator)
        if isinstance(self.feasible, Set):
            raise TypeError(
                "The `feasible` of a QVI is a function from x to a set; for a fixed set, use `VI`."
            )
        require_callable("feasible", self.feasible)

    def _template(self) -> PyTree:
        return template_of_operator(self.operator)

    def _flatten(self, layout: Layout, x: Array) -> Form:
        def set_at(point: Array) -> Set:
            require_set("feasible(x)", found := self.feasible(layout.unravel(point)))
            raise_if_invalid(found)
            return found

        at = lambda point: set_at(point)._region(layout, point).closed(point, nearest)
        here, terms = at(x), terms_of(self.operator, layout, x)
        if here.shape == Shape.KINKED or any(term.set_valued for term in terms):
            raise TypeError(
                "A QVI needs a single-valued operator, and constraints that are smooth in the "
                "constrained point. State a maximum of constraints as a vector."
            )
        moving = lambda fn: moves(lambda point: fn(at(point)), x)
        landed = lambda region: jnp.concatenate([project(x) for project in region.projections])
        if here.projections and moving(landed).any():
            # With no rows to carry multipliers, the problem is the equation x = P(x - F(x)).
            gap = close(lambda y: y - at(y).project(y - total(terms, y)), x)
            return Form(layout, "QVI", (Term(with_pattern(gap, x)),), Region.everything(x))
        below = np.flatnonzero(moving(lambda region: region.lower))
        above = np.flatnonzero(moving(lambda region: region.upper))

        bounds = lambda point, y: beyond(at(point), y, below, above)
        block = lambda i, point, y: at(point).rows[i].values(y)
        rows = [
            replace(_moving(functools.partial(block, i), x, r.equality), layout=r.layout)
            for i, r in enumerate(here.rows)
        ]
        rows += [_moving(bounds, x, False)] if len(below) + len(above) else []
        region = Region(
            lower=here.lower.at[below].set(-jnp.inf),
            upper=here.upper.at[above].set(jnp.inf),
            has_lower=here.has_lower,
            has_upper=here.has_upper,
            rows=tuple(sorted(rows, key=lambda r: r.equality)),
            projections=here.projections,
            formula=None if rows else here.formula,
            moving_bounds=Indices({0: below, 1: above}),
            projector=nearest,
        )
        return Form(layout, "QVI", terms, region)


def beyond(region: Region, y: Array, below: np.ndarray, above: np.ndarray) -> Array:
    """Rows for some lower and some upper bounds. An infinite one is always met."""
    pairs = (region.lower[below], y[below], 1), (region.upper[above], y[above], -1)
    excess = lambda b, v, sign: jnp.where(
        jnp.isinf(b), -1, sign * (jnp.where(jnp.isinf(b), 0, b) - v)
    )
    return joined([excess(*pair) for pair in pairs], y)


def moves(fn: Callable[[Array], Array], x: Array) -> np.ndarray:
    """Which entries of fn(x) can depend on x."""
    needs = dependence(fn, x)
    count = close(fn, x).results[0].size if needs is None else 0
    return np.ones(count, bool) if needs is None else np.diff(needs.indptr) > 0


def _moving(fn: Callable[[Array, Array], Array], x: Array, equality: Any) -> Rows:
    moving = with_pattern(close_safely(fn, x, x), x)
    values = with_pattern(close(lambda y: moving(y, y), x), x)
    return Rows(values, values.results[0].size, Shape.SMOOTH, equality, moving=moving)
