"""The structure of a sweep's results as JSON, so that it is read back without the function."""

import collections
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax

from jaxvi._form.solution import Diagnosis, History, Multipliers, Solution
from jaxvi._jax.pytree import PyTree

_OURS = {cls.__name__: cls for cls in (Solution, Multipliers, History, Diagnosis)}
# Fields that a folder may lack.
_LATER = (Solution, "diagnosis"), (Solution, "progress"), (History, "evaluations")


def describe(tree: PyTree) -> Any:
    """Nested {"type", "keys", "children"}, with "leaf" for each array and null for None."""
    if tree is None or jax.tree_util.all_leaves([tree]):
        return None if tree is None else "leaf"
    items = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    is_left_out = lambda path: (type(tree), getattr(path[0], "name", "")) in _LATER
    items = [(path, child) for path, child in items if child is not None or not is_left_out(path)]
    keys = [getattr(path[0], "key", None) if isinstance(tree, dict) else None for path, _ in items]
    keys = [
        key if type(key) in (str, int, float, bool) else jax.tree_util.keystr(path, simple=True)
        for key, (path, _) in zip(keys, items)
    ]
    kind = type(tree).__name__ if type(tree) in (tuple, list, *_OURS.values()) else "dict"
    if kind == "dict" and isinstance(tree, tuple) and hasattr(tree, "_fields"):
        kind = "namedtuple"
    return {"type": kind, "keys": keys, "children": [describe(child) for _, child in items]}


def rebuild(description: Any, leaves: Iterator[Any]) -> PyTree:
    """The tree around these leaves. A class of the user's comes back as a dict of its fields."""
    if description is None or description == "leaf":
        return description and next(leaves)
    kind, keys = description["type"], description["keys"]
    children = [rebuild(child, leaves) for child in description["children"]]
    if kind in ("tuple", "list"):
        return tuple(children) if kind == "tuple" else children
    if kind == "namedtuple":
        return collections.namedtuple("Stored", keys, rename=True)(*children)
    fields = dict(zip(keys, children))
    return _OURS[kind](**fields) if kind in _OURS else fields


def _lacks(description: Any, kind: str, field: str) -> bool:
    if not isinstance(description, dict):
        return False
    lacks = description["type"] == kind and field not in description["keys"]
    return lacks or any(_lacks(child, kind, field) for child in description["children"])


def as_stored(tree: PyTree, description: Any) -> PyTree:
    """Results without those of our fields that a folder of this description does not hold."""
    strips: Any = {Solution: dataclasses.replace, History: History._replace}
    for cls, field in _LATER:
        if _lacks(description, cls.__name__, field):
            is_one = lambda node, cls=cls: isinstance(node, cls)
            less = functools.partial(strips[cls], **{field: None})
            tree = jax.tree.map(
                lambda n, f=less, t=is_one: f(n) if t(n) else n, tree, is_leaf=is_one
            )
    return tree
