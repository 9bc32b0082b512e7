"""The map between a user's unknown, any pytree, and one flat vector."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.pytree import PyTree, as_array, is_traced
from jaxvi._linalg.matrices import require_real


@dataclasses.dataclass(frozen=True)
class Layout:
    """Leaves in JAX's order, each in row-major order."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    hidden: int = 0  # entries of our own, after the user's

    @classmethod
    def of(cls, tree: PyTree, dtype: Any = None) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        dtype = jnp.result_type(float, *leaves) if dtype is None else dtype
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves), np.dtype(dtype))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes) + self.hidden

    def __str__(self) -> str:
        return str(self.structure.unflatten(self.shapes))

    def zeros(self) -> Array:
        return jnp.zeros(self.size, self.dtype)

    def _raveled(self, leaf: Any) -> Array:
        """Every call traces this again, so it does nothing that it need not."""
        is_ready = is_traced(leaf) and leaf.dtype == self.dtype and not leaf.weak_type
        array = leaf if is_ready else jnp.asarray(leaf, self.dtype)
        return array if array.ndim == 1 else array.reshape(-1)

    def ravel(self, tree: PyTree) -> Array:
        require_real(tree, "A function's result")
        leaves = list(map(self._raveled, jax.tree.leaves(tree)))
        leaves += [jnp.zeros(self.hidden, self.dtype)] if self.hidden else []
        return leaves[0] if len(leaves) == 1 else jnp.concatenate(leaves)

    def unravel(self, flat: Array | np.ndarray) -> PyTree:
        """Leading axes of `flat` become leading axes of every leaf."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            part = flat if stop - start == flat.shape[-1] else flat[..., start:stop]
            leaves.append(part if len(shape) == 1 else part.reshape(flat.shape[:-1] + shape))
            start = stop
        return self.structure.unflatten(leaves)

    def ravel_like(self, tree: PyTree, name: str) -> Array:
        """Ravel what `name` returned, which must have the shapes of the unknown."""
        if jax.tree_util.treedef_is_leaf(self.structure):
            tree = as_array(tree)
        elif isinstance(tree, (list, tuple)) and self.structure.node_data()[0] in (list, tuple):
            tree = self.structure.node_data()[0](tree)
        given = Layout.of(tree, self.dtype)
        if given != self:
            raise ValueError(
                f"{name} returned shape {given} for an unknown of shape {self}; they must match."
            )
        return self.ravel(tree)

    def flat_map(self, fn: Callable[..., PyTree], name: str) -> Callable[..., Array]:
        """A function from the unknown to its own shape, restated on flat vectors."""
        return lambda x, *args: self.ravel_like(fn(self.unravel(x), *args), name)

    def spread(self, value: PyTree, name: str, absent: Any = None) -> Array:
        """Broadcast a number, an array or a prefix of the unknown's pytree, and ravel it.

        Keys that a dict leaves out get `absent`, if that is given.
        """
        if absent is not None:
            value = _filled(value, self.structure.unflatten([0] * len(self.shapes)), absent)
        if jax.tree_util.treedef_is_leaf(self.structure):
            value = as_array(value)
        require_real(value, f"`{name}`")
        try:
            full = jax.tree.broadcast(value, self.structure.unflatten([0] * len(self.shapes)))
            leaves = [jnp.asarray(leaf, self.dtype) for leaf in jax.tree.leaves(full)]
            pairs = zip(leaves, self.shapes, strict=True)
            return self.ravel([jnp.broadcast_to(leaf, shape) for leaf, shape in pairs])
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"`{name}` has shape {Layout.of(value, self.dtype)}, which does not broadcast "
                f"to the unknown's shape {self}."
            ) from error


def _filled(value: PyTree, like: PyTree, absent: Any) -> PyTree:
    if isinstance(value, dict) and isinstance(like, dict):
        return value | {key: _filled(value.get(key), part, absent) for key, part in like.items()}
    return absent if value is None else value


def names_of(root: str, tree: PyTree) -> list[str]:
    """For each entry of the flat vector, as the user would write it."""
    return [
        f"{root}{jax.tree_util.keystr(path)}{list(index) or ''}"
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(leaf.shape)
    ]
