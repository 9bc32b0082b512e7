"""Optimisation over equilibria."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._api.quasi import beyond, moves
from jaxvi._api.terms import CostGradients, terms_of
from jaxvi._derivatives.inner import nearest
from jaxvi._form.entry import Problem
from jaxvi._form.form import Form, Term
from jaxvi._form.layout import Layout
from jaxvi._form.lifted import Lifted
from jaxvi._form.pairs import Pairs
from jaxvi._form.region import Region, Rows, with_pattern
from jaxvi._form.validation import cast_floats, raise_if_invalid
from jaxvi._jax.pytree import PyTree, pytree_dataclass, require_callable
from jaxvi._linalg.vectors import finite_or, joined, ratio
from jaxvi._search.kinked_leaders import with_kinks_as_pairs
from jaxvi._trace.closures import close
from jaxvi._trace.smoothness import Shape
from jaxvi.sets import Intersection, Product, Reals
from jaxvi.sets.base import Set, require_set


@pytree_dataclass
class MPEC(Problem):
    """Minimise objective(u, x) over u in `feasible`, where x solves the problem `follower(u)`.

    `shared` is a set of pairs (u, x), which binds the leader and not the followers. The follower
    is any smooth problem on bounds and rows, and several are one `nash`. Of several responses, the
    leader takes the best for itself. `solve` takes and returns the pair (u, x). SOLVED means
    B-stationary: feasible, and with no descent on any piece of the response that meets there. That
    is a local optimum at best, so try several starts.

    >>> follower = lambda q: jaxvi.lcp(jnp.eye(3) + 1, jnp.array([5.0, 6.0, 7.0]) - 13 + q)
    >>> loss = lambda q, y: -(13 - q - y.sum()) * q
    >>> print(jaxvi.solve(jaxvi.MPEC(loss, follower), (0.0, jnp.zeros(3))).x[0].round(6))
    8.0
    """

    objective: Callable[[PyTree, PyTree], Array]
    follower: Callable[[PyTree], Any]
    feasible: Set = Reals()
    shared: Set | None = None

    _is_staged_whole = True

    def __post_init__(self) -> None:
        if isinstance(self.follower, Problem):
            raise TypeError("`follower` must be a function from the leader's u to a problem.")
        require_callable("objective", self.objective)
        require_callable("follower", self.follower)
        require_set("feasible", self.feasible)
        if self.shared is not None:
            require_set("shared", self.shared)

    def _template(self) -> PyTree:
        if (u := self.feasible._template()) is None:
            return None
        x = self._problem(jax.tree.map(lambda leaf: jnp.ones(np.shape(leaf)), u))._template()
        return None if x is None else (u, x)

    def _problem(self, u: PyTree) -> Problem:
        if not isinstance(problem := self.follower(u), Problem) or isinstance(problem, MPEC):
            raise TypeError(
                "`follower(u)` must return a problem such as `mcp`, `VI`, `nash` or `QVI`, got "
                f"{type(problem).__name__}."
            )
        raise_if_invalid(problem)
        return problem

    def _flatten(self, layout: Layout, x: Array) -> Form:
        """On z: u, x, the followers' multipliers, and a slack for each pair."""
        if not isinstance(both := layout.unravel(x), (tuple, list)) or len(both) != 2:
            raise ValueError(f"The unknown of an MPEC is the pair (u, x); got shape {layout}.")
        own, theirs = (Layout.of(part, x.dtype) for part in both)
        problem = lambda u: cast_floats(self._problem(own.unravel(u)), x.dtype)
        follower = _with_fixed_bounds(
            lambda u: problem(u)._flatten(theirs, x[own.size :]), x[: own.size]
        )
        start = follower(x[: own.size])
        _require_smooth(start, "The follower", start.shape < Shape.HINGE)
        sets = Product((self.feasible, Reals())), self.shared or Reals()
        region = Intersection(*sets)._region(layout, x).closed(x, nearest)
        cost = CostGradients(lambda _, pair: self.objective(*pair), "`objective`")
        leader = Form(layout, "MPEC", terms_of(cost, layout, x), region)
        if leader.is_kinked:
            leader, follower, x = with_kinks_as_pairs(leader, follower, own.size, x)
            start = follower(x[: own.size])
        _require_smooth(leader, "The leader's problem", True)
        return _joined(leader, follower, start, x)


def _require_smooth(form: Form, who: str, is_smooth: bool) -> None:
    if form.region.projections or form.resolvent or not form.is_plain or form.is_noisy:
        raise TypeError(
            f"{who} in an MPEC must be one problem on bounds and rows, with no `within` and no "
            "samples. State a cone, a `Projection` or a `Resolvent` by smooth rows."
        )
    if form.is_kinked or not (is_smooth and form.has_tangents):
        raise TypeError(
            f"{who} in an MPEC must be smooth, with forward-mode derivatives; only the leader may "
            "use `abs`, `max` and `min`. State another kink by one more unknown and its bounds."
        )


def _with_fixed_bounds(form_at: Callable[[Array], Form], u: Array) -> Callable[[Array], Form]:
    """The bounds that move with u become rows."""
    sides = lambda v: form_at(v).region.lower, lambda v: form_at(v).region.upper
    below, above = (np.flatnonzero(moves(side, u)) for side in sides)

    def restated(v: Array) -> Form:
        form = form_at(v)
        if not (count := len(below) + len(above)):
            return form
        old = form.region
        limits = Rows(lambda y: beyond(old, y, below, above), count, Shape.AFFINE)
        lower, upper = old.lower.at[below].set(-jnp.inf), old.upper.at[above].set(jnp.inf)
        region = replace(old, lower=lower, upper=upper, rows=(limits, *old.rows), formula=None)
        return replace(form, region=region)

    return restated


def _joined(leader: Form, follower: Callable[[Array], Form], start: Form, x: Array) -> Form:
    n, region, theirs = len(x), leader.region, start.region
    k, rows = n - start.size, theirs.row_count
    first, last = k if theirs.has_bounds else n, n + theirs.inequalities
    inside = theirs.pushed_in(x[k:], 0.1)
    lifted = Lifted.of(start, inside, rows=True)
    pad = lambda v, value: jnp.pad(v, (0, rows + last - first), constant_values=value)

    def conditions(z: Array) -> Array:
        """Those with a slack come last."""
        values = Lifted(follower(z[:k]), lifted.scale).operator(z[k : n + rows])
        return joined([values[: first - k], values[last - k :], values[first - k : last - k]], z)

    z = pad(joined([region.pushed_in(x, 0.1)[:k], inside], x), 0.1)
    plain = with_pattern(close(conditions, z), z)
    count = start.size + rows
    steepness = Rows(plain, count, Shape.SMOOTH).gradient_norms(z)
    weights = lax.stop_gradient(ratio(1, finite_or(steepness), 1))
    slacks = lambda z: jnp.pad(z[n + rows :], (count - last + first, 0))
    stated = Rows(lambda z: weights * plain(z) - slacks(z), count, Shape.SMOOTH, equality=True)

    far = jnp.full(k, jnp.inf, x.dtype)
    low, high = (joined([s * far, b], x) for s, b in zip((-1, 1), lifted.bounds()))
    lower, upper = pad(region.lower, -jnp.inf)[: n + rows], pad(region.upper, jnp.inf)[: n + rows]
    # A follower's bound that the leader's keep out of reach is as good as none.
    at_least = jnp.where(lower > low, -jnp.inf, low)[first:last]
    at_most = jnp.where(upper < high, jnp.inf, high)[first:last]
    lower = joined(
        [jnp.where(lower > low, lower, low), jnp.where(at_most < jnp.inf, -jnp.inf, 0)], x
    )
    upper = joined(
        [jnp.where(upper < high, upper, high), jnp.where(at_least > -jnp.inf, jnp.inf, 0)], x
    )
    on_x = lambda r: replace(r, values=lambda z: r.values(z[:n]), recover=None, matrix=None)
    whole = Region(
        lower.astype(x.dtype),
        upper.astype(x.dtype),
        has_lower=True,
        has_upper=True,
        rows=(*map(on_x, region.rows), stated),
    )
    (term,) = leader.terms
    own: Any = term.cost
    cost = with_pattern(close(lambda a, b: own(a[:n], b[:n]), z, z), z)
    gradient = with_pattern(close(lambda z: pad(term.total(z[:n]), 0), z), z)
    layout = replace(leader.layout, hidden=len(z) - n + leader.layout.hidden)
    pairs = Pairs(at_least, at_most, first, theirs.has_upper, rows)
    terms = (Term(gradient, cost=cost),)
    return Form(layout, "MPEC", terms, whole.closed(z, nearest), pairs=pairs, own_rows=count)
