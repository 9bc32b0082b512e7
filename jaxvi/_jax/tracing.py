"""Functions traced to a jaxpr, with all that they close over turned into pytree leaves."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxvi._jax.pytree import PyTree, pytree_dataclass, static

T = TypeVar("T")


def _varying_axes(aval: Any) -> frozenset[Any]:
    return aval.manual_axis_type.varying


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` over which any leaf varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(_varying_axes(jax.typeof(v)) for v in jax.tree.leaves(tree)))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as varying over `axes`, as a loop's carry must be under `shard_map`."""

    def cast(leaf: Any) -> Any:
        missing = axes - _varying_axes(jax.typeof(leaf))
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


@pytree_dataclass
class Closed:
    """A function whose data are explicit, as `custom_jvp` and `custom_vmap` need them."""

    consts: tuple[Any, ...]
    jaxpr: Any = static()
    outputs: Any = static()

    def __call__(self, *args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        inputs = self.jaxpr.invars[len(self.jaxpr.invars) - len(leaves) :]
        leaves = [vary(leaf, _varying_axes(v.aval)) for leaf, v in zip(leaves, inputs)]
        return self.outputs.unflatten(jax.core.eval_jaxpr(self.jaxpr, self.consts, *leaves))


def close(fn: Callable[..., Any], *args: Any) -> Closed:
    """Trace `fn` at arguments like `args`."""
    # The new lambda keeps JAX from reusing a trace whose closure has since changed.
    traced: Any
    traced, shapes = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*args)
    # From JAX 0.11 a jaxpr holds its constants, and would keep tracers alive.
    jaxpr = traced.with_consts([]) if hasattr(traced, "with_consts") else traced.jaxpr
    return Closed(tuple(traced.consts), jaxpr, jax.tree.structure(shapes))
