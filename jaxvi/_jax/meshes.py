"""Values that type-check under `shard_map` and on explicit axes."""

from typing import Any, TypeVar

import jax
from jax import lax

from jaxvi._jax.internals import varying_of
from jaxvi._jax.pytree import PyTree

T = TypeVar("T")


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` over which any leaf varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(varying_of(jax.typeof(v)) for v in jax.tree.leaves(tree)))


def on_mesh(tree: T) -> T:
    """Under explicit axes, JAX cannot mix plain constants with values that are on the mesh."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    is_plain = lambda leaf: jax.typeof(leaf).sharding.mesh.empty
    return jax.tree.map(lambda v: jax.reshard(v, jax.P()) if is_plain(v) else v, tree)


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as varying over `axes`, as a loop's carry must be under `shard_map`."""

    def cast(leaf: Any) -> Any:
        missing = axes - varying_of(jax.typeof(leaf))
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    tree = on_mesh(tree)
    return jax.tree.map(cast, tree) if axes else tree
