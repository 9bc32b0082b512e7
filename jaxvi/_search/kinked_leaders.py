"""A kink in a leader's cost or rows is one more follower, who picks the larger side."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form, Term
from jaxvi._form.layout import Layout
from jaxvi._form.region import Region, Rows
from jaxvi._linalg.vectors import joined, positive
from jaxvi._trace.closures import close
from jaxvi._trace.hinges import split
from jaxvi._trace.smoothness import Shape, shape_of


def _widened(region: Region, count: int, lower: float) -> Region:
    """With so many more entries, which its rows do not read."""
    n, pad = len(region.lower), lambda v, value: jnp.pad(v, (0, count), constant_values=value)

    def widened(rows: Rows) -> Rows:
        moving = rows.moving and (lambda x, y: rows.moving(x[:n], y[:n]))  # type: ignore[misc]
        values = lambda x: rows.values(x[:n])
        return replace(rows, values=values, moving=moving, recover=None, matrix=None)

    bounds = pad(region.lower, lower), pad(region.upper, jnp.inf)
    return Region(*bounds, True, region.has_upper, rows=tuple(map(widened, region.rows)))


def with_kinks_as_pairs(
    leader: Form, follower: Callable[[Array], Form], own: int, x: Array
) -> tuple[Form, Callable[[Array], Form], Array]:
    """Both problems and the start, with the kinks' excesses after x. `own` is the size of u."""
    n, (term,), blocks = len(x), leader.terms, leader.region.rows
    cost: Any = term.cost
    functions = {-1: close(lambda y: cost(y, y), x)} if term.set_valued else {}
    kinked = {i: rows.values for i, rows in enumerate(blocks) if rows.shape == Shape.KINKED}
    functions |= {i: close(values, x) for i, values in kinked.items()}
    leads = [split(function, (x,), None)[1] for function in functions.values()]
    ends = list(itertools.accumulate(map(len, leads), initial=n))
    parts = dict(zip(functions, map(slice, ends, ends[1:])))
    smooth = lambda key, z: split(functions[key], (z[:n],), z[parts[key]])
    z, count = joined([x, *map(positive, leads)], x), ends[-1] - n

    def restated(key: int, rows: Rows) -> Rows:
        values = lambda z: smooth(key, z)[0]
        return replace(rows, values=values, shape=shape_of(values, z)) if key in parts else rows

    def with_excesses(u: Array) -> Form:
        def operator(y: Array) -> Array:
            whole = joined([u, y], y)
            conditions = (whole[part] - smooth(key, whole)[1] for key, part in parts.items())
            return joined([form.operator(y[: n - own]), *conditions], y)

        form = follower(u)
        return Form.of(operator, _widened(form.region, count, 0.0), z[own:])

    region = _widened(leader.region, count, -jnp.inf)
    rows = tuple(itertools.starmap(restated, enumerate(region.rows)))
    region = replace(region, rows=rows, projections=leader.region.projections)
    value = (lambda z: smooth(-1, z)[0]) if -1 in parts else lambda z: cost(z[:n], z[:n])
    is_kinked = shape_of(value, z) == Shape.KINKED
    term = Term(
        close(jax.grad(value), z), set_valued=is_kinked, cost=close(lambda _, z: value(z), z, z)
    )
    layout: Layout = replace(leader.layout, hidden=count)
    return replace(leader, layout=layout, terms=(term,), region=region), with_excesses, z
