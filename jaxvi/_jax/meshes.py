"""Values that type-check under `shard_map` and on explicit axes."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxvi._jax.internals import retyped, varying_of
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


def groups_of(size: int) -> int:
    """Into how many equal parts XLA may split a batch. On automatic axes no type shows it."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return math.gcd(size, jax.device_count())
    return math.gcd(size, math.prod(mesh.shape[axis] for axis in mesh.auto_axes))


def split_of(args: Any, batched: Any) -> Any:
    """The sharding of a batch's own axis, if explicit axes split it."""
    pairs = zip(jax.tree.leaves(args), jax.tree.leaves(batched))
    shardings = (jax.typeof(leaf).sharding for leaf, flag in pairs if flag)
    return next((s.update(spec=jax.P(s.spec[0])) for s in shardings if s.spec[0]), None)


def on_each_device(fn: Callable[..., T], args: Any, batched: Any, split: Any) -> T:
    """`fn` of each device's own share of a batch, with no exchange between them.

    What `fn` calls was traced for one instance, which the mesh does not split. So a share
    takes that type.
    """
    specs = jax.tree.map(lambda flag: split.spec if flag else jax.P(), batched)

    def local(*args: Any) -> T:
        manual = jax.sharding.get_abstract_mesh()
        with jax.sharding.use_abstract_mesh(split.mesh):
            results = fn(*jax.tree.map(lambda leaf: retyped(leaf, split.mesh), args))
            results = jax.tree.map(lambda leaf: retyped(leaf, manual), results)
        return results

    args = jax.tree.map(lambda leaf, spec: jax.reshard(leaf, split.update(spec=spec)), args, specs)
    return jax.shard_map(
        local, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
    )(*args)
