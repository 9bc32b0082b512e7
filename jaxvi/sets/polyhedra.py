"""Sets given by linear rows."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._form.layout import Layout
from jaxvi._form.region import Region, Rows
from jaxvi._jax.pytree import PyTree, Requirements, as_array, assign
from jaxvi._jax.settings import exact_product
from jaxvi._linalg.matrices import in_dtype, is_sparse, require_real, row_norms
from jaxvi._linalg.sparse import declared
from jaxvi._linalg.vectors import dot, positive, ratio
from jaxvi._trace.smoothness import Shape
from jaxvi.sets.base import Set, bound_requirements, scalar, template_of
from jaxvi.sets.bounds import Box


def _linear_rows(matrix: Any, rhs: Any, names: str, x: Array, equality: bool) -> tuple[Rows, ...]:
    if matrix is None or np.shape(matrix) == (0,):
        return ()
    matrix = in_dtype(matrix, x.dtype)
    if matrix.ndim != 2 or matrix.shape[1] != x.size:
        raise ValueError(
            f"`{names[0]}` has shape {matrix.shape}, but the unknown has {x.size} entries, so it "
            f"must have shape (rows, {x.size})."
        )
    size = matrix.shape[0]
    if np.shape(rhs) not in ((), (1,), (size,)):
        raise ValueError(
            f"`{names[1]}` has shape {np.shape(rhs)}, but `{names[0]}` has shape {matrix.shape}, "
            f"so it must have shape ({size},)."
        )
    require_real(rhs, f"`{names[1]}`")
    rhs = jnp.broadcast_to(jnp.asarray(rhs, x.dtype), size)
    # A row with an infinite limit becomes the constant -1, which no multiplier can act on.
    absent = (rhs == jnp.inf) & (not equality)
    rhs = jnp.where(absent, 0, rhs)
    norms = jnp.where(absent, 0, row_norms(lax.stop_gradient(matrix)))
    # A row of zeros has no units, so its limit can only be judged beside the others.
    noise = 16 * jnp.finfo(x.dtype).eps * jnp.abs(rhs).max(initial=0)
    is_idle = (norms == 0) & (jnp.abs(rhs) <= noise)
    rhs -= lax.stop_gradient(jnp.where(is_idle, rhs, 0))
    values = lambda y: jnp.where(absent, -1, exact_product(matrix, y) - rhs)
    given = None if is_sparse(given := declared(matrix)) else given
    rows = Rows(values, size, Shape.AFFINE, equality, norms, matrix=given, is_absent=absent)
    return (rows,) if size else ()


class Polyhedron(Set):
    """G x <= h, A x = b and lower <= x <= upper. Any of the three may be left out.

    The matrices, dense or sparse, act on the unknown's entries in one flat vector. Rows may be
    redundant, and entries of `h` infinite.
    Rows: the inequalities G x - h <= 0, and the equalities A x - b = 0.

    >>> triangle = sets.Polyhedron(G=[[1.0, 1.0]], h=[1.0], lower=0.0)
    >>> print(triangle.project([2.0, 1.5]).round(6))
    [0.75 0.25]
    """

    G: Any = None
    h: Any = None
    A: Any = None
    b: Any = None
    lower: Any = None
    upper: Any = None

    _matrices = ("G", "A")

    def __post_init__(self) -> None:
        assign(self, **{name: as_array(getattr(self, name)) for name in "GhAb"})
        for matrix, rhs in ("Gh", "Ab"):
            if (getattr(self, matrix) is None) != (getattr(self, rhs) is None):
                raise ValueError(f"Polyhedron needs `{matrix}` and `{rhs}` together, or neither.")

    def _describe(self, layout: Layout, x: Array) -> Region:
        rows = _linear_rows(self.G, self.h, "Gh", x, False)
        rows += _linear_rows(self.A, self.b, "Ab", x, True)
        return replace(Box(self.lower, self.upper)._describe(layout, x), rows=rows)

    def _template(self) -> PyTree:
        widths = [m.shape[-1] for m in (self.G, self.A) if len(getattr(m, "shape", ())) > 1]
        return np.zeros(widths[0]) if widths else template_of(self.lower, self.upper)

    def _requirements(self) -> Requirements:
        return bound_requirements(self.lower, self.upper)


class Halfspace(Set):
    """<a, x> <= b, where `a` has the shape of the unknown or broadcasts to it.

    Rows: the inequality <a, x> - b <= 0.

    >>> print(sets.Halfspace([1.0, 1.0], 1.0).project([2.0, 1.0]))
    [1. 0.]
    """

    a: Any
    b: Any

    def _describe(self, layout: Layout, x: Array) -> Region:
        a, b = layout.spread(self.a, "a"), scalar("b", self.b, x)
        (rows,) = _linear_rows(a[None], b, "ab", x, False)

        def project(y: Array) -> Array:
            return y - ratio(positive(dot(a, y) - b), dot(a, a)) * a

        rows = replace(rows, recover=lambda y, v: positive(ratio(dot(v, a), dot(a, a)))[None])
        return Region.everything(x, rows=(rows,), formula=project)

    def _template(self) -> PyTree:
        return template_of(self.a)
