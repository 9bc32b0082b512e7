"""Sets given by a user's function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.layout import Layout
from jaxvi._form.region import Region, Rows
from jaxvi._jax.pytree import PyTree, as_data, assign, pytree_dataclass, require_callable
from jaxvi._jax.smoothness import shape_of
from jaxvi._jax.subgradients import close_safely
from jaxvi.sets.base import Set, template_of


@pytree_dataclass
class Sublevel(Set):
    """c(x) <= 0, for a convex `c`: scalar or vector, smooth or kinked.

    Kinks are noticed. Prefer a vector to the maximum of its entries: smooth rows are solved
    faster, and can be differentiated implicitly. `slater`, a point with c < 0, and
    `distance(x)`, an upper bound on the distance to the set, only serve the relaxed-projection
    methods, which otherwise look for such a point themselves.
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

    def _describe(self, layout: Layout, x: Array) -> Region:
        def stacked(y: Array) -> Array:
            parts = jax.tree.leaves(self.c(layout.unravel(y)))
            if not parts:
                raise ValueError("The `c` of a Sublevel returned nothing; it must return numbers.")
            return layout.ravel(parts)

        def distance(y: Array) -> Array:
            assert self.distance is not None
            return jnp.asarray(self.distance(layout.unravel(y)), x.dtype).reshape(())

        values = close_safely(stacked, x)
        size = values.results[0].size
        return Region.everything(
            x,
            rows=(Rows(values, size, shape_of(values, x)),) if size else (),
            slater=None if self.slater is None else layout.spread(self.slater, "slater"),
            distance=None if self.distance is None else distance,
        )

    def _template(self) -> PyTree:
        return template_of(self.slater)


@pytree_dataclass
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
        project = layout.flat_map(self.function, "The set's `project`")
        return Region.by_projection(x, close_safely(project, x))
