"""The problems that `solve` takes."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvi._api.operators import Resolvent, Stacked
from jaxvi._api.terms import CostGradients, affine_data, template_of_operator, terms_of
from jaxvi._derivatives.inner import nearest, solve_roughly
from jaxvi._form.entry import Problem
from jaxvi._form.form import Form, Term
from jaxvi._form.layout import Layout
from jaxvi._form.region import Region
from jaxvi._jax.pytree import PyTree, assign, pytree_dataclass, require_callable
from jaxvi._trace.closures import close
from jaxvi._trace.subgradients import close_safely
from jaxvi.sets import Reals
from jaxvi.sets.base import Set, require_set


class _Stated(Problem):
    """A problem made of users' operators and sets."""

    def _template(self) -> PyTree:
        """An array or pytree with the shape of the unknown, if a part shows it; else None."""
        parts = list(vars(self).values())
        shown = [part._template() for part in parts if isinstance(part, Set)]
        shown = [template for template in shown if template is not None]
        sized = next((t for t in map(template_of_operator, parts) if t is not None), None)
        if sized is not None:
            shown = [t for t in shown if Layout.of(t).size == sized.size]
        return shown[0] if shown else sized

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None and name in ("within", "inner"):
                continue
            if name in ("feasible", "within"):
                require_set(name, value)
            elif name != "backward" and (value is not None or name != "forward"):
                require_callable(name, value)


def _region(feasible: Set, layout: Layout, x: Array) -> Region:
    return feasible._region(layout, x).closed(x, nearest)


def _restricted(form: Form, problem: Any, x: Array) -> Form:
    members = () if problem.within is None else problem.within._members()
    within = tuple(_region(member, form.layout, x) for member in members)
    return replace(form, kind=type(problem).__name__, within=within)


def _stacked_runs(groups: list[Form]) -> tuple[Form, ...]:
    """Neighbours of one form as one stack, which is compiled once."""

    def signature(group: Form) -> Any:
        leaves, structure = jax.tree.flatten(group)
        return structure, [(leaf.shape[1:], leaf.dtype) for leaf in leaves]

    runs = (list(run) for _, run in itertools.groupby(groups, signature))
    return tuple(jax.tree.map(lambda *parts: jax.numpy.concatenate(parts), *run) for run in runs)


@pytree_dataclass
class VI(_Stated):
    """Find x in C with <F(x), y - x> >= 0 for every y in C.

    F is `operator` and C is `feasible`. With F a gradient this minimises over C, and on the
    whole space it is the equation F(x) = 0.

    >>> problem = jaxvi.VI(lambda x: x - jnp.array([3.0, 4.0]), sets.Ball())
    >>> print(jaxvi.solve(problem, jnp.zeros(2)).x.round(6))
    [0.6 0.8]
    """

    operator: Callable[[PyTree], PyTree]
    feasible: Set = Reals()

    def _flatten(self, layout: Layout, x: Array) -> Form:
        terms, region = terms_of(self.operator, layout, x), _region(self.feasible, layout, x)
        return Form(layout, "VI", terms, region, affine_data(self.operator, layout))


@pytree_dataclass
class Inclusion(_Stated):
    """Find x in `within` with 0 in forward(x) + backward(x).

    `backward` is a `Resolvent`, or a set, which stands for its normal cone. Use it for a smooth
    part plus a kinked part whose proximal map is known. `within` selects among the solutions:
    if none lies in it, the problem is not solved.

    >>> problem = jaxvi.Inclusion(lambda x: x - 3.0, jaxvi.l1(1.0))
    >>> print(jaxvi.solve(problem, 0.0).x.round(6))
    2.0
    """

    forward: Callable[[PyTree], PyTree]
    backward: Resolvent | Set
    within: Set | None = None

    def __post_init__(self) -> None:
        require_callable("forward", self.forward)
        super().__post_init__()
        if not isinstance(self.backward, (Resolvent, Set)):
            raise TypeError(f"`backward` must be a `Resolvent` or a set, got {self.backward!r}.")

    def _flatten(self, layout: Layout, x: Array) -> Form:
        backward = self.backward
        if isinstance(backward, Set):
            return _restricted(VI(self.forward, backward)._flatten(layout, x), self, x)
        form = VI(self.forward)._flatten(layout, x)
        if form.is_set_valued:
            raise TypeError(
                "With a `Resolvent`, `forward` must be single-valued. For several point-to-set "
                "terms, use `VI(Sum(...))`."
            )
        resolvent = close_safely(layout.flat_map(backward.resolvent, "The `resolvent`"), x, x[0])
        select = backward.select and close(layout.flat_map(backward.select, "`select`"), x)
        return _restricted(replace(form, resolvent=resolvent, select=select), self, x)


@pytree_dataclass
class System(_Stated):
    """Find one x in `within` that solves all of the `problems`.

    They are a sequence of VIs or inclusions, or `Stacked(problem)` for one whose arrays have a
    leading axis, which compiles once however many there are.

    >>> first = jaxvi.VI(lambda x: jnp.array([x[0] - 1.0, 0.0]))
    >>> second = jaxvi.VI(lambda x: jnp.array([0.0, x[1] + 2.0]), sets.NonNegative())
    >>> print(jaxvi.solve(jaxvi.System([first, second]), jnp.ones(2)).x.round(6) + 0)
    [1. 0.]
    """

    problems: Sequence[Any] | Stacked
    within: Set | None = None

    def __post_init__(self) -> None:
        given = self.problems
        assign(self, problems=tuple(given) if isinstance(given, (list, tuple)) else given)
        if not self._groups():
            raise ValueError("System needs at least one problem.")
        for group in self._groups():
            member = group.term if isinstance(group, Stacked) else group
            if not isinstance(member, (VI, Inclusion)) or isinstance(given, Problem):
                raise TypeError(
                    "`problems` must be a sequence of VIs or inclusions, or `Stacked(problem)`; "
                    f"got {type(member).__name__}."
                )
        if self.within is not None:
            require_set("within", self.within)

    def _groups(self) -> tuple[Any, ...]:
        return self.problems if isinstance(self.problems, tuple) else (self.problems,)

    def _template(self) -> PyTree:
        for group in self._groups():
            if isinstance(group, Stacked):
                group = group._at(np.uint32(0))
            if (template := group._template()) is not None:
                return template
        return super()._template()

    def _flatten(self, layout: Layout, x: Array) -> Form:
        components = []
        for group in self._groups():
            if isinstance(group, Stacked):
                components.append(group._each(lambda member: member._flatten(layout, x)))
            else:
                components.append(jax.vmap(lambda g=group: g._flatten(layout, x), axis_size=1)())
        if any(part.is_noisy for part in components):
            raise TypeError("The operators in a System cannot be `Sampled`.")
        if any(part.is_set_valued for part in components):
            raise TypeError(
                "The operators in a System must be single-valued. State a point-to-set part as "
                "the `Resolvent` of an `Inclusion`."
            )
        form = Form(layout, "", (), Region.everything(x), components=_stacked_runs(components))
        return _restricted(form, self, x)


@pytree_dataclass
class Equilibrium(_Stated):
    """Find x in `within` and C with f(x, y) + <forward(x), y - x> >= 0 for every y in C.

    f is `bifunction`: convex in y, smooth or kinked, with f(x, x) = 0. C is `feasible`.

    >>> problem = jaxvi.Equilibrium(lambda x, y: (x + y - 4.0) * (y - x), sets.Box(0.0, 5.0))
    >>> print(jaxvi.solve(problem, 0.0).x.round(6))
    2.0
    """

    bifunction: Callable[[PyTree, PyTree], Array]
    feasible: Set
    forward: Callable[[PyTree], PyTree] | None = None
    within: Set | None = None

    def _flatten(self, layout: Layout, x: Array) -> Form:
        slope = terms_of(CostGradients(self.bifunction, "`bifunction`"), layout, x)
        forward = () if self.forward is None else terms_of(self.forward, layout, x)
        region = _region(self.feasible, layout, x)
        options: Any = dict(forward_terms=len(forward), inner_solver=solve_roughly)
        form = Form(layout, "", slope + forward, region, **options)
        return _restricted(form, self, x)


@pytree_dataclass
class FixedPoint(_Stated):
    """Find x in `within` with outer(inner(x)) = x. Without `inner`, outer(x) = x.

    >>> print(jaxvi.solve(jaxvi.FixedPoint(jnp.cos), 1.0).x.round(6))
    0.739085
    """

    outer: Callable[[PyTree], PyTree]
    inner: Callable[[PyTree], PyTree] | None = None
    within: Set | None = None

    def _flatten(self, layout: Layout, x: Array) -> Form:
        outer = close_safely(layout.flat_map(self.outer, "`outer`"), x)
        inner = close_safely(layout.flat_map(self.inner or (lambda y: y), "`inner`"), x)
        term = Term(close(lambda y: y - outer(inner(y)), x))
        form = Form(layout, "", (term,), Region.everything(x), maps=(outer, inner))
        return _restricted(form, self, x)
