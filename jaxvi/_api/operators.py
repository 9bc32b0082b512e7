"""Operators with a structure that the methods can use. Any function of x is an operator too."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxvi._form.layout import Layout
from jaxvi._jax.pytree import (
    PyTree,
    Requirements,
    as_array,
    assign,
    is_array,
    pytree_dataclass,
    require_callable,
)
from jaxvi._jax.settings import exact_product
from jaxvi._linalg.matrices import in_dtype, is_sparse, require_real
from jaxvi._trace.subgradients import subgradient


@pytree_dataclass
class Affine:
    """x -> matrix @ x + offset, on the unknown's entries in one flat vector.

    The matrix is dense, BCOO or SciPy sparse. Prefer this to a function: it shows the shape of
    the unknown, and lets small problems be solved by pivoting.

    >>> print(jaxvi.Affine([[0.0, 1.0], [-1.0, 0.0]], 1.0)(jnp.array([1.0, 2.0])))
    [3. 0.]
    """

    matrix: Any
    offset: Any = 0.0

    _matrices = ("matrix",)

    def __post_init__(self) -> None:
        assign(self, matrix=as_array(self.matrix))

    def _data(self, layout: Layout) -> tuple[Any, Array]:
        matrix = in_dtype(self.matrix, layout.dtype)
        if matrix.shape != (layout.size, layout.size):
            batch = " For a batch of problems, use `jax.vmap`." * (matrix.ndim > 2)
            raise ValueError(
                f"The `matrix` of Affine has shape {matrix.shape}, but the unknown has shape "
                f"{layout}, so it must have shape {(layout.size, layout.size)}.{batch}"
            )
        require_real(self.offset, "`offset`")
        if is_array(self.offset) and self.offset.shape == (layout.size,):
            return matrix, jnp.asarray(self.offset, layout.dtype)
        return matrix, layout.spread(self.offset, "offset")

    def __call__(self, x: PyTree) -> PyTree:
        layout = Layout.of(x)
        matrix, offset = self._data(layout)
        return layout.unravel(exact_product(matrix, layout.ravel(x)) + offset)


@pytree_dataclass
class Sum:
    """T1 + ... + Tm. The splitting methods visit the terms one by one; the others add them.

    >>> print(jaxvi.Sum(jnp.sin, jaxvi.Subdifferential(jnp.abs))(-jnp.pi / 2))
    -2.0
    """

    terms: tuple[Any, ...]

    def __init__(self, *terms: Callable[[PyTree], PyTree]) -> None:
        if not terms:
            raise ValueError("Sum needs at least one term.")
        for term in terms:
            require_callable("terms", term)
        assign(self, terms=terms)

    def __call__(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda *parts: sum(parts), *(term(x) for term in self.terms))


@pytree_dataclass
class Stacked:
    """The sum of m terms of one form, or m problems of one form for a `System`.

    `term` is a pytree, such as a `Partial` or an `Affine`, whose arrays have a leading axis m;
    single numbers are shared. Compile time does not grow with m.

    >>> pulls = jaxvi.Stacked(jax.tree_util.Partial(lambda t, x: x - t, jnp.arange(4.0)))
    >>> print(pulls(1.0))
    -2.0
    """

    term: Any

    _matrices = ()  # those in `term` have a leading axis

    def _count(self) -> int:
        leaves = jax.tree.leaves(self.term, is_leaf=is_sparse)
        if any(is_sparse(leaf) and leaf.ndim < 3 for leaf in leaves):
            raise ValueError("A sparse matrix in Stacked needs a leading batch axis.")
        lengths = {leaf.shape[0] for leaf in leaves if getattr(leaf, "ndim", 0)}
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError(
                "The arrays in the `term` of Stacked must share a leading axis, one entry a "
                f"term, but their lengths are {sorted(lengths)}. Pass the data through "
                "`jax.tree_util.Partial`, not by closure."
            )
        return lengths.pop()

    def _at(self, index: Any) -> Any:
        def pick(leaf: Any) -> Any:
            if not getattr(leaf, "ndim", 0):
                return leaf
            return leaf[index] if is_sparse(leaf) else jnp.asarray(leaf)[index]

        return jax.tree.map(pick, self.term, is_leaf=is_sparse)

    def _each(self, fn: Callable[[Any], Any]) -> Any:
        """`fn` of every term, stacked."""
        return jax.vmap(lambda i: fn(self._at(i)))(np.arange(self._count(), dtype=np.uint32))

    def __call__(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda parts: parts.sum(0), self._each(lambda term: term(x)))


@pytree_dataclass
class Sampled:
    """F(x) = E `sample(x, key)`: an operator that is known only by samples, such as minibatches.

    `solve` then needs a `key`, and SOLVED needs a `tol`, which the residual meets with 99%
    confidence on fresh samples. For a finite sum prefer `Stacked`, which is certified exactly.

    >>> noisy = jaxvi.Sampled(lambda x, key: x - 2.0 + jax.random.normal(key))
    >>> print(jaxvi.solve(jaxvi.VI(noisy), 0.0, tol=0.05, key=jax.random.key(0)).x.round(1))
    2.0
    """

    sample: Callable[[PyTree, Array], PyTree]

    def __post_init__(self) -> None:
        require_callable("sample", self.sample)

    def __call__(self, x: PyTree) -> PyTree:
        raise TypeError(
            "A `Sampled` operator has no value, only `sample(x, key)`. It can be the operator of a "
            "VI, a QVI or an Inclusion, or a term of its `Sum`."
        )


@pytree_dataclass
class Subdifferential:
    """The subdifferential of a convex function `f`, which may have kinks.

    Calling it gives one subgradient, right under `jit` too. A VI with this operator minimises
    `f`. If `f` is smooth, pass `jax.grad(f)` instead: it is solved faster.

    >>> print(jaxvi.Subdifferential(jnp.linalg.norm)(jnp.zeros(2)))
    [0. 0.]
    """

    f: Callable[[PyTree], Array]

    def __post_init__(self) -> None:
        require_callable("f", self.f)

    def __call__(self, x: PyTree) -> PyTree:
        return subgradient(self.f, x, "The `f` of a Subdifferential")


@pytree_dataclass
class PointToSet:
    """A monotone point-to-set operator T, given by a function that returns one element of T(x).

    Using it declares that T is monotone, and the certificate relies on that.

    >>> median = jaxvi.PointToSet(lambda x: jnp.sign(x - jnp.array([1.0, 2.0, 9.0])).sum())
    >>> print(jaxvi.solve(jaxvi.VI(median), 0.0).x.round(6))
    2.0
    """

    select: Callable[[PyTree], PyTree]

    def __post_init__(self) -> None:
        require_callable("select", self.select)

    def __call__(self, x: PyTree) -> PyTree:
        return self.select(x)


@pytree_dataclass
class Resolvent:
    """A maximal monotone operator B, given by `resolvent(x, step)` = (I + step B)^-1 x.

    For B the subdifferential of g, that is the proximal map of step g. `select(x)`, one element
    of B(x), is needed only by the halfspace methods.

    >>> ridge = jaxvi.Resolvent(lambda x, step: x / (1 + step))
    >>> print(jaxvi.solve(jaxvi.Inclusion(lambda x: x - 4.0, ridge), 0.0).x.round(6))
    2.0
    """

    resolvent: Callable[[PyTree, Array], PyTree]
    select: Callable[[PyTree], PyTree] | None = None

    def __post_init__(self) -> None:
        require_callable("resolvent", self.resolvent)
        if self.select is not None:
            require_callable("select", self.select)


@pytree_dataclass
class Weighted:
    weight: Any

    def _requirements(self) -> Requirements:
        for weight in jax.tree.leaves(self.weight):
            yield weight < 0, "`weight` must not be negative, got {weight}"


@pytree_dataclass
class _SoftThreshold(Weighted):
    def __call__(self, x: PyTree, step: Array) -> PyTree:
        layout = Layout.of(x)
        flat, cut = layout.ravel(x), step * layout.spread(self.weight, "weight")
        return layout.unravel(jnp.where(jnp.abs(flat) < cut, 0, flat - jnp.sign(flat) * cut))


_SoftThreshold.__name__ = "l1"


def _weighted_sign(weight: Any, x: PyTree) -> PyTree:
    layout = Layout.of(x)
    return layout.unravel(layout.spread(weight, "weight") * jnp.sign(layout.ravel(x)))


def l1(weight: Any = 1.0) -> Resolvent:
    """The subdifferential of sum(weight |x|), whose resolvent is soft thresholding.

    >>> lasso = jaxvi.Inclusion(lambda x: x - jnp.array([3.0, 0.2]), jaxvi.l1(1.0))
    >>> print(jaxvi.solve(lasso, jnp.zeros(2)).x.round(6))
    [2. 0.]
    """
    threshold = _SoftThreshold(weight)
    return Resolvent(threshold, Partial(_weighted_sign, threshold.weight))
