"""The strategies of a player in a game tree."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._form.layout import Layout
from jaxvi._form.region import Factor, Region, Rows
from jaxvi._jax.pytree import PyTree, assign, is_traced, static
from jaxvi._linalg.trees import Tree
from jaxvi._linalg.vectors import ratio
from jaxvi._trace.smoothness import Shape
from jaxvi.sets.base import Set, array_shape


def _whole_numbers(name: str, values: Any) -> tuple[int, ...]:
    array = None if is_traced(values) else np.asarray(values)
    if array is None or array.ndim != 1 or not array.size or array.dtype.kind not in "iu":
        raise TypeError(
            f"`{name}` must be a list of whole numbers, one a decision, and not traced; got "
            f"{values!r}."
        )
    return tuple(array.tolist())


class Treeplex(Set):
    """Sequence-form strategies: x >= 0, and each decision shares out the weight that reaches it.

    Decision k has `actions[k]` consecutive entries. They add up to entry `parents[k]`, or to 1
    where that is -1. Payoffs in a game tree are bilinear in such x. The projection is exact, and
    `MirrorProx` steps in the dilated entropy. Compile time grows with the depth of the tree.
    Rows: for each decision, the equality sum of its entries - its parent's = 0.

    >>> print(sets.Treeplex([-1, 0], [2, 2]).project([1.0, 0.5, 0.5, 0.0]).round(6))
    [0.7 0.3 0.6 0.1]
    """

    parents: Any = static()
    actions: Any = static()

    def __post_init__(self) -> None:
        assign(self, **{name: _whole_numbers(name, value) for name, value in vars(self).items()})
        parents, actions = self.parents, self.actions
        if len(parents) != len(actions) or min(actions) < 1:
            raise ValueError(
                "Treeplex needs one parent and at least one action for each decision; got "
                f"{len(parents)} `parents`, and {len(actions)} `actions` of {min(actions)} or more."
            )
        if wrong := [parent for parent in parents if not -1 <= parent < sum(actions)]:
            raise ValueError(
                f"Each of the `parents` is -1 or an entry below {sum(actions)}, got {wrong[0]}."
            )
        reached = {d for depth in Tree(parents, actions).depths for d in depth.decisions}
        if lost := sorted({*range(len(parents))} - reached):
            raise ValueError(f"The `parents` form a cycle: nothing leads to decision {lost[0]}.")

    def _describe(self, layout: Layout, x: Array) -> Region:
        tree = Tree(self.parents, self.actions)
        if array_shape(self, layout, 1) != (tree.size,):
            raise ValueError(
                f"This Treeplex has {tree.size} entries, but the unknown has shape {layout}."
            )

        def recover(y: Array, normal: Array) -> Array:
            """A decision's multiplier is its value; if nothing reaches it, its best action's."""

            def value(values: Array, actions: np.ndarray) -> Array:
                weights = jnp.append(y, 0)[actions]
                mean = (weights * jnp.where(weights > 0, values, 0)).sum(1)
                return ratio(mean, weights.sum(1), values.max(1))

            return tree.upwards(normal, value)[1]

        excess = lambda y: tree.sums(y) - tree.reaching(y)
        norms = jnp.asarray(np.sqrt(np.add(self.actions, np.array(self.parents) >= 0)), x.dtype)
        rows = Rows(excess, len(norms), Shape.AFFINE, equality=True, norms=norms, recover=recover)
        bounds, factors = (jnp.zeros_like(x), jnp.full_like(x, jnp.inf)), (Factor(0, len(x), tree),)
        return Region(*bounds, has_lower=True, rows=(rows,), formula=tree.project, factors=factors)

    def _template(self) -> PyTree:
        return np.zeros(sum(self.actions))
