"""The cases of a sweep, and arrays as they are kept on the host."""

import hashlib
import math
from typing import Any

import jax
import numpy as np

from jaxvi._jax.pytree import PyTree, lists_to_arrays

_BLOCK = 2**24  # bytes read at a time, since cases may be larger than memory


def grid(**axes: Any) -> dict[str, np.ndarray]:
    """Every combination of the axes' values, as flat arrays. The last axis varies fastest.

    An axis may hold texts or objects, such as methods: `sweep` hands those over as they are.

    >>> jaxvi.grid(a=[1, 2], b=[10, 20])
    {'a': array([1, 1, 2, 2]), 'b': array([10, 20, 10, 20])}
    """
    if not axes:
        raise ValueError("`grid` needs at least one axis, as in `grid(scale=[0.1, 1.0])`.")
    values = [_axis(v) for v in axes.values()]
    indices = np.indices([len(v) for v in values]).reshape(len(values), -1)
    return {name: v[index] for name, v, index in zip(axes, values, indices)}


def _axis(values: Any) -> Any:
    if isinstance(values, (list, tuple)) and values and all(map(is_key, values)):
        return jax.numpy.stack(values)
    return values if is_key(values) else np.atleast_1d(np.asarray(values))


def is_key(array: Any) -> bool:
    dtype = getattr(array, "dtype", np.dtype(bool))
    return not isinstance(dtype, np.dtype) and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def on_host(array: Any) -> np.ndarray:
    """As NumPy, without reading a memory map; random keys become their bits."""
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def checked(cases: PyTree) -> tuple[PyTree, int]:
    """The cases as arrays, and how many there are."""
    leaves, structure = jax.tree.flatten(lists_to_arrays(cases))
    leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
    cases = jax.tree.unflatten(structure, leaves)
    lengths = {leaf.shape[0] if leaf.shape else None for leaf in leaves}
    if len(lengths) != 1 or None in lengths:
        named = jax.tree.leaves_with_path(cases)
        shapes = {jax.tree_util.keystr(path) or "cases": leaf.shape for path, leaf in named}
        raise ValueError(
            f"The arrays in `cases` must share a leading axis, one entry a case; got {shapes}."
        )
    return cases, lengths.pop() or 0


def digest(cases: PyTree) -> str:
    """SHA-256 of each array's place, dtype, shape and bytes."""
    hashed = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(cases):
        array = on_host(leaf)
        place = jax.tree_util.keystr(path, simple=True, separator="/")
        hashed.update(f"{place}:{array.dtype.name}:{list(array.shape)}".encode())
        rows = max(1, _BLOCK // max(1, array.itemsize * math.prod(array.shape[1:])))
        for start in range(0, len(array), rows):
            hashed.update(array[start : start + rows].tobytes())
    return hashed.hexdigest()
