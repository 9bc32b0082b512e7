"""Sets made of other sets. Their rows are their members' rows, depth first."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.layout import Layout
from jaxvi._form.region import Region, Rows, intersect
from jaxvi._jax.pytree import PyTree, assign
from jaxvi.sets.base import Set, require_set
from jaxvi.sets.bounds import Reals


def _is_set(value: Any) -> bool:
    return isinstance(value, Set)


def _rows_on(part: slice, rows: Rows) -> Rows:
    recover = rows.recover
    on_part = recover and (lambda x, normal: recover(x[part], normal[part]))
    return replace(rows, values=lambda x: rows.values(x[part]), recover=on_part, matrix=None)


def _blockwise(parts: Sequence[slice], maps: Sequence[Any]) -> Callable[[Array], Array]:
    return lambda x: jnp.concatenate([fn(x[part]) for part, fn in zip(parts, maps)])


class Product(Set):
    """One set for each part of the unknown: `sets` is a pytree of sets that matches it.

    Parts are taken in JAX's order, so a dict's by sorted key.

    >>> both = sets.Product({"price": sets.NonNegative(), "share": sets.Simplex()})
    >>> point = both.project({"price": -1.0, "share": [1.0, 1.0]})
    >>> print(point["price"], point["share"])
    0.0 [0.5 0.5]
    """

    sets: PyTree

    def __post_init__(self) -> None:
        for member in jax.tree.leaves(self.sets, is_leaf=_is_set):
            require_set("sets", member)

    def _describe(self, layout: Layout, x: Array) -> Region:
        structure: Any
        members, structure = jax.tree.flatten(self.sets, is_leaf=_is_set)
        unknown = layout.unravel(x)
        if type(unknown) in (list, tuple) and type(self.sets) in (list, tuple):
            unknown = type(self.sets)(unknown)
        try:
            pieces = structure.flatten_up_to(unknown)
        except ValueError as error:
            raise ValueError(
                f"The `sets` of a Product must match the unknown: they form {structure}, and the "
                f"unknown has shape {layout}."
            ) from error
        parts, regions, start = [], [], 0
        for member, piece in zip(members, pieces):
            inner = Layout.of(piece, x.dtype)
            parts.append(slice(start, start + inner.size))
            regions.append(member._region(inner, x[parts[-1]]))
            start += inner.size
        kth = lambda k: [
            r.projections[k] if k < len(r.projections) else jnp.asarray for r in regions
        ]
        most = max(len(region.projections) for region in regions)
        projections = tuple(_blockwise(parts, kth(k)) for k in range(most))
        exact = all(r.has_formula for r in regions) and not all(r.is_box for r in regions)
        factors = tuple(
            factor._replace(start=part.start + factor.start, stop=part.start + factor.stop)
            for part, region in zip(parts, regions)
            for factor in region.coupling
        )
        return Region(
            jnp.concatenate([region.lower for region in regions]),
            jnp.concatenate([region.upper for region in regions]),
            has_lower=any(region.has_lower for region in regions),
            has_upper=any(region.has_upper for region in regions),
            orthant=all(region.orthant for region in regions),
            rows=tuple(_rows_on(part, rows) for part, r in zip(parts, regions) for rows in r.rows),
            projections=projections,
            formula=_blockwise(parts, [region.project for region in regions]) if exact else None,
            factors=factors if exact else (),
        )

    def _template(self) -> PyTree:
        members, structure = jax.tree.flatten(self.sets, is_leaf=_is_set)
        shown = [member._template() for member in members]
        return None if any(part is None for part in shown) else jax.tree.unflatten(structure, shown)


class Intersection(Set):
    """The points that lie in all of the sets.

    >>> quarter = sets.Intersection(sets.Ball(), sets.NonNegative())
    >>> print(quarter.project([2.0, -1.0]).round(6))
    [1. 0.]
    """

    sets: tuple[Set, ...]

    def __init__(self, *sets: Set) -> None:
        for member in sets:
            require_set("sets", member)
        assign(self, sets=sets or (Reals(),))

    def _describe(self, layout: Layout, x: Array) -> Region:
        return intersect([member._region(layout, x) for member in self.sets])

    def _template(self) -> PyTree:
        return next((t for member in self.sets if (t := member._template()) is not None), None)

    def _members(self) -> tuple[Set, ...]:
        return self.sets
