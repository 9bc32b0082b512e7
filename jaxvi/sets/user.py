"""Sets given by a user's function."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._form.layout import Layout
from jaxvi._form.region import Region
from jaxvi._jax.pytree import PyTree, as_data, assign, require_callable
from jaxvi.sets.base import Set, projected, template_of


class Level(Set):
    """h(x) = 0, for a smooth `h`, scalar or vector: dynamics, balances, a sphere.

    With a curved `h` the set is not convex, and a solution is a point that meets the KKT
    conditions. Rows: the entries of h(x), as equalities.

    >>> circle = sets.Level(lambda x: x @ x - 25.0)
    >>> problem = jaxvi.VI(lambda x: x - jnp.array([0.6, 0.8]), circle)
    >>> print(jaxvi.solve(problem, jnp.ones(2)).x.round(6))
    [3. 4.]
    """

    h: Callable[[PyTree], Any]

    def __post_init__(self) -> None:
        require_callable("h", self.h)

    def equalities(self, x: PyTree) -> Any:
        return self.h(x)


class Sublevel(Set):
    """c(x) <= 0, for a convex `c`: scalar or vector, smooth or kinked.

    Kinks are noticed. Prefer a vector to the maximum of its entries: smooth rows are solved
    faster, and can be differentiated implicitly. `slater`, a point with c < 0, and
    `distance(x)`, an upper bound on the distance to the set, only serve the relaxed-projection
    methods, which otherwise look for such a point themselves. A smooth `c` need not be convex:
    a solution is then a point that meets the KKT conditions.
    Rows: the entries of c(x), as inequalities.

    >>> disc = sets.Sublevel(lambda x: x @ x - 25.0)
    >>> print(disc.project([6.0, 8.0]).round(6), disc.violation([6.0, 8.0]))
    [3. 4.] 75.0
    """

    c: Callable[[PyTree], Any]
    slater: PyTree = None
    distance: Callable[[PyTree], Array] | None = None

    def __post_init__(self) -> None:
        require_callable("c", self.c)
        if self.distance is not None:
            require_callable("distance", self.distance)

    def inequalities(self, x: PyTree) -> Any:
        return self.c(x)

    def _describe(self, layout: Layout, x: Array) -> Region:
        def distance(y: Array) -> Array:
            assert self.distance is not None
            return jnp.asarray(self.distance(layout.unravel(y)), x.dtype).reshape(())

        slater = None if self.slater is None else layout.spread(self.slater, "slater")
        given = None if self.distance is None else distance
        return replace(super()._describe(layout, x), slater=slater, distance=given)

    def _template(self) -> PyTree:
        return template_of(self.slater)


class Projection(Set):
    """The convex set on which your own function projects. It has no rows.

    Use it when you know a formula that the other sets do not cover.

    >>> diagonal = sets.Projection(lambda x: jnp.full_like(x, x.mean()))
    >>> print(diagonal.project([1.0, 3.0]))
    [2. 2.]
    """

    function: Callable[[PyTree], PyTree]

    def __init__(self, project: Callable[[PyTree], PyTree]) -> None:
        require_callable("project", project)
        assign(self, function=as_data(project))

    def _describe(self, layout: Layout, x: Array) -> Region:
        return projected(self.function, layout, x)
