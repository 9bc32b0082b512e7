"""The structure of a sweep's results as JSON, so that it is read back without the function."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax

from jaxvi._form.solution import Diagnosis, History, Multipliers, Solution
from jaxvi._jax.pytree import PyTree

_OURS = {cls.__name__: cls for cls in (Solution, Multipliers, History, Diagnosis)}


def describe(tree: PyTree) -> Any:
    """Nested {"type", "keys", "children"}, with "leaf" for each array and null for None."""
    if tree is None or jax.tree_util.all_leaves([tree]):
        return None if tree is None else "leaf"
    items = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    is_unset = lambda p, child: child is None and p[0].name == "diagnosis"
    items = [item for item in items if not (isinstance(tree, Solution) and is_unset(*item))]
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


def without_diagnoses(tree: PyTree) -> PyTree:
    """Results as in a folder whose solutions hold none."""
    is_solution = lambda node: isinstance(node, Solution)
    strip = lambda node: dataclasses.replace(node, diagnosis=None) if is_solution(node) else node
    return jax.tree.map(strip, tree, is_leaf=is_solution)


def lacks_diagnoses(description: Any) -> bool:
    if not isinstance(description, dict):
        return False
    lacks = description["type"] == "Solution" and "diagnosis" not in description["keys"]
    return lacks or any(map(lacks_diagnoses, description["children"]))
