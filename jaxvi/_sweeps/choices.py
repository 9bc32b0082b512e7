"""Cases that hold objects, such as methods. Each choice among those is a sweep of its own."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._jax.pytree import PyTree


def is_choice(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OU"


def _numbered(values: np.ndarray) -> list[int]:
    """In the order of their first appearance. Texts are the same if equal, others if identical."""
    first: dict[Any, int] = {}
    return [first.setdefault(v if isinstance(v, str) else id(v), len(first)) for v in values]


def parts_of(fn: Callable[[PyTree], Any], cases: PyTree) -> Iterator[tuple[np.ndarray, Any, Any]]:
    """For each choice: the places of its cases, their function, and their numbers."""
    leaves, structure = jax.tree.flatten(cases)
    if any(is_choice(leaf) and leaf.ndim > 1 for leaf in leaves):
        raise ValueError("Objects and texts in `cases` must be one a case, as `grid` gives them.")
    numbers = np.array([_numbered(leaf) for leaf in leaves if is_choice(leaf)]).T
    groups = np.unique(numbers, axis=0, return_inverse=True)[1].ravel()
    for group in range(groups.max() + 1):
        places = np.flatnonzero(groups == group)

        def chosen(given: list[Any], first: int = places[0]) -> Any:
            own = (leaf.item(first) if is_choice(leaf) else g for leaf, g in zip(leaves, given))
            return fn(jax.tree.unflatten(structure, own))

        yield places, chosen, [places if is_choice(leaf) else leaf[places] for leaf in leaves]


def texts_of(cases: PyTree, places: Any) -> list[str]:
    """What a checkpoint can keep of each choice: its texts, and the names of its objects."""
    name = lambda v: v if isinstance(v, str) else getattr(v, "__name__", type(v).__name__)
    choices = list(filter(is_choice, jax.tree.leaves(cases)))
    return [", ".join(name(leaf.item(part[0])) for leaf in choices) for part in places]


def merged(places: list[np.ndarray], results: list[PyTree], join: Any = jnp.concatenate) -> PyTree:
    """The parts' results, in the order of the cases."""
    types = [jax.tree.map(lambda leaf: (leaf.shape[1:], str(leaf.dtype)), r) for r in results]
    if other := next((kind for kind in types if str(kind) != str(types[0])), None):
        raise ValueError(
            f"All cases must give results of one shape, but one gives {types[0]}, another {other}."
        )
    order = np.argsort(np.concatenate(places))
    return jax.tree.map(lambda *parts: join(parts)[order], *results)
