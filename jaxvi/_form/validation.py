"""Turn a user's arguments into checked data of one dtype."""

import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxvi._jax.pytree import PyTree, is_array, is_from_jaxvi, is_traced, lists_to_arrays
from jaxvi._linalg.matrices import require_real
from jaxvi._thresholds import PIVOTING
from jaxvi._trace.zeros import is_mostly_zeros


def _checked_nodes(leaves: Sequence[Any], structure: Any) -> Iterator[tuple[Sequence[Any], Any]]:
    """The leaves and the structure of each object that has requirements."""
    kind, *_ = structure.node_data() or [type(leaves[0])]  # a user's subclass may be a leaf
    if hasattr(kind, "_requirements"):
        yield leaves, structure
    for child in structure.children():
        own, leaves = leaves[: child.num_leaves], leaves[child.num_leaves :]
        yield from _checked_nodes(own, child)


def _on_host(leaf: Any) -> Any:
    return jax.device_get(leaf) if not is_traced(leaf) and isinstance(leaf, jax.Array) else leaf


def raise_if_invalid(tree: PyTree) -> None:
    """Raise for every requirement that concrete numbers break."""
    for leaves, structure in _checked_nodes(*jax.tree.flatten(tree)):
        if leaves and all(map(is_traced, leaves)):
            continue
        node = structure.unflatten(map(_on_host, leaves))
        for broken, message in node._requirements():
            if not is_traced(broken) and np.any(broken):
                raise ValueError(f"{type(node).__name__}: {message.format(**vars(node))}.")


def is_invalid(tree: PyTree) -> Any:
    """Whether any requirement is broken, for numbers that may be traced."""
    nodes = (part.unflatten(leaves) for leaves, part in _checked_nodes(*jax.tree.flatten(tree)))
    flags = [broken for node in nodes for broken, _ in node._requirements()]
    # Each operation on a traced flag adds to the fixed cost of a sweep.
    open_ = [np.any(f) if np.ndim(f) else f for f in flags if is_traced(f) or np.any(f)]
    return functools.reduce(operator.or_, open_) if open_ else np.False_


@functools.cache
def _kind(dtype: Any) -> str:
    """As NumPy names it, for JAX's own dtypes too."""
    is_inexact = jnp.issubdtype(dtype, jnp.inexact)
    return "" if not is_inexact else "f" if jnp.issubdtype(dtype, jnp.floating) else "c"


def _stated_dtypes(tree: PyTree) -> set[Any]:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if is_array(leaf)]
    return {a.dtype for a in arrays if _kind(a.dtype) and not getattr(a, "weak_type", False)}


def working_dtype(x0: PyTree, problem: PyTree) -> np.dtype:
    """The floating dtype of `x0`, else that of the problem's leaves, else JAX's default."""
    stated = _stated_dtypes(x0) or _stated_dtypes(problem) or {float}
    usable = map(jax.dtypes.canonicalize_dtype, stated)
    dtype = np.dtype(functools.reduce(jnp.promote_types, usable))
    if dtype not in (np.float32, np.float64):
        require_real(np.zeros((), dtype), "The data")
        raise TypeError(f"jaxvi computes in float32 or float64, but the data are {dtype}.")
    return dtype


def as_unknown(x0: PyTree, dtype: np.dtype) -> PyTree:
    """`x0` as a pytree of arrays of `dtype`."""

    def convert(leaf: Any) -> Any:
        require_real(leaf, "`x0`")
        if not (is_array(leaf) or isinstance(leaf, (int, float))):
            raise TypeError(f"`x0` must be an array or a pytree of arrays, got {leaf!r} in it.")
        return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)

    x0 = jax.tree.map(convert, lists_to_arrays(x0))
    if not sum(leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError("`x0` has no entries: the problem needs at least one unknown.")
    return x0


def cast_floats(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Give every floating leaf `dtype`. Integers may be indices, and stay as they are."""

    def cast(leaf: Any) -> Any:
        if type(leaf) is float:
            return np.asarray(leaf, dtype)
        floating = is_array(leaf) and _kind(leaf.dtype) == "f"
        settled = not floating or (leaf.dtype == dtype and not getattr(leaf, "weak_type", False))
        return leaf if settled else leaf.astype(dtype)

    return jax.tree.map(cast, tree)


def with_sparse_matrices(problem: PyTree) -> PyTree:
    """The large concrete matrices that our own classes hold are sparse, if mostly zeros."""
    is_large = lambda leaf: leaf.shape[1] > PIVOTING
    wanted = lambda leaf: (
        is_array(leaf) and leaf.ndim == 2 and is_large(leaf) and is_mostly_zeros(leaf)
    )
    if not any(map(wanted, jax.tree.leaves(problem))):
        return problem

    def sparser(node: Any) -> Any:
        if not has_matrices(node) or not is_from_jaxvi(type(node)):
            return node
        own = {name: value for name in node._matrices if wanted(value := getattr(node, name))}
        return replace(
            node, **{name: scipy.sparse.csr_array(np.asarray(m)) for name, m in own.items()}
        )

    has_matrices = lambda node: hasattr(node, "_matrices")
    return jax.tree.map(sparser, problem, is_leaf=has_matrices)
