"""Read a user's operator: its terms, what is declared about them, and the shape it shows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._api.operators import Affine, PointToSet, Sampled, Stacked, Subdifferential, Sum
from jaxvi._form.estimates import GENERATOR
from jaxvi._form.form import Term
from jaxvi._form.layout import Layout
from jaxvi._form.region import with_pattern
from jaxvi._jax.pytree import PyTree, pytree_dataclass, static
from jaxvi._linalg.matrices import is_sparse
from jaxvi._linalg.sparse import declared
from jaxvi._trace.closures import close
from jaxvi._trace.smoothness import Shape, shape_of
from jaxvi._trace.subgradients import close_safely, subgradient


@pytree_dataclass
class CostGradients:
    """x -> a subgradient of `cost(x, y)` in y at y = x: the operator of a game.

    It is point-to-set if the cost has kinks, but nobody has declared it monotone.
    """

    cost: Callable[[PyTree, PyTree], Array]
    name: str = static()

    def __call__(self, x: PyTree) -> PyTree:
        return subgradient(lambda y: self.cost(x, y), x, self.name)

    def is_kinked(self, x: PyTree) -> bool:
        return shape_of(lambda y: self.cost(x, y), x) == Shape.KINKED


def _split(operator: Any) -> list[Any]:
    if isinstance(operator, Sum):
        return [part for term in operator.terms for part in _split(term)]
    if isinstance(operator, Stacked) and isinstance(operator.term, Sum):
        # Each part keeps the whole stack's data, since its own may all be shared.
        parts = enumerate(_split(operator.term))
        return [Stacked(_Part(operator.term, index, _is_declared(part))) for index, part in parts]
    return [operator]


@pytree_dataclass
class _Part:
    whole: Sum
    index: int = static()
    declared: bool = static()

    def __call__(self, x: PyTree) -> PyTree:
        return _split(self.whole)[self.index](x)


def _is_declared(operator: Any) -> bool:
    if isinstance(operator, Stacked):
        return _is_declared(operator.term)
    if isinstance(operator, _Part):
        return operator.declared
    return isinstance(operator, (Subdifferential, PointToSet))


def _cost_of(operator: Any) -> Callable[[PyTree, PyTree], Array] | None:
    """The function of (x, y) whose subgradient in y the operator is, if it shows one."""
    if isinstance(operator, CostGradients):
        return operator.cost
    if isinstance(operator, Subdifferential):
        return lambda x, y: operator.f(y)
    if isinstance(operator, _Part):
        return _cost_of(_split(operator.whole)[operator.index])
    if isinstance(operator, Stacked) and _cost_of(operator.term) is not None:
        return lambda x, y: operator._each(lambda term: _cost_of(term)(x, y)).sum()  # type: ignore[misc]
    return None


def _with_cost(term: Term, operator: Any, layout: Layout, x: Array) -> Term:
    if (cost := _cost_of(operator)) is None:
        return term
    closed = close_safely(lambda a, b: 1.0 * cost(layout.unravel(a), layout.unravel(b)), x, x)
    return replace(term, cost=with_pattern(closed, x))


def _term(operator: Any, layout: Layout, x: Array) -> Term:
    if isinstance(operator, Sampled):
        keyed = lambda y, bits: operator.sample(y, jax.random.wrap_key_data(bits, impl=GENERATOR))
        draw = close_safely(layout.flat_map(keyed, "`sample`"), x, fixed := np.zeros(2, np.uint32))
        return Term(close(lambda y: draw(y, fixed), x), draw=draw)
    is_declared = _is_declared(operator)
    # A subgradient has had its ties broken.
    closed = close if isinstance(operator, (CostGradients, Subdifferential)) else close_safely
    if not isinstance(operator, Stacked):
        kinked = isinstance(operator, CostGradients) and operator.is_kinked(layout.unravel(x))
        total = closed(layout.flat_map(operator, "The operator"), x)
        return Term(with_pattern(total, x), set_valued=is_declared or kinked, monotone=is_declared)
    count = operator._count()
    one = layout.flat_map(lambda y, i: operator._at(i)(y), "A term of the operator")
    member = close_safely(one, x, np.uint32(0))
    indices = jnp.arange(count, dtype=jnp.uint32)
    total = close(lambda y: jax.vmap(member, (None, 0))(y, indices).sum(0), x)
    return Term(with_pattern(total, x), member, count, is_declared, is_declared)


def terms_of(operator: Any, layout: Layout, x: Array) -> tuple[Term, ...]:
    return tuple(_with_cost(_term(part, layout, x), part, layout, x) for part in _split(operator))


def affine_data(operator: Any, layout: Layout) -> tuple[Any, Array] | None:
    """The matrix and offset of an operator that is made of `Affine` terms alone."""
    parts = _split(operator)
    if not all(isinstance(part, Affine) for part in parts):
        return None
    matrices, offsets = zip(*(part._data(layout) for part in parts))
    if len(set(map(is_sparse, matrices))) > 1:
        return None
    if len(matrices) > 1 and is_sparse(matrices[0]):
        return None
    return declared(sum(matrices[1:], matrices[0])), sum(offsets[1:], offsets[0])


def template_of_operator(operator: Any) -> np.ndarray | None:
    """A vector as long as the unknown, if an `Affine` term shows it."""
    for node in jax.tree.leaves(operator, is_leaf=lambda node: isinstance(node, Affine)):
        if isinstance(node, Affine) and len(getattr(node.matrix, "shape", ())) > 1:
            return np.zeros(node.matrix.shape[-1])
    return None
