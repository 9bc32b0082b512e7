"""Frozen dataclasses that are pytrees, and the forms in which they take data."""

import dataclasses
import inspect
import numbers
from collections.abc import Iterator
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
import optax
import scipy.sparse
from jax.tree_util import GetAttrKey, Partial

from jaxvi._jax.internals import Tracer, sparse

PyTree: TypeAlias = Any
#: Conditions on an object's numbers, each with the message for when it fails.
Requirements: TypeAlias = Iterator[tuple[Any, str]]

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that belongs to the pytree's structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@jax.tree_util.register_static
class _Concrete(int):
    """A count in a user's class, which may set a shape, and so is not traced."""


def is_from_jaxvi(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith("jaxvi.")


def is_overridden(value: Any, *names: str) -> bool:
    """Whether a user's class defines one of these methods of `value`."""
    found = (getattr(type(value), name) for name in names)
    return any(callable(each) and not is_from_jaxvi(each) for each in found)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree_dataclass(cls: type[T]) -> type[T]:
    """Make a frozen dataclass and register it, passing its fields through `as_data`.

    Unflattening bypasses `__init__`, because JAX rebuilds pytrees around placeholders.
    """
    built: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(built)
    fixed = [f.name for f in fields if f.metadata.get("static")]
    moving = [f.name for f in fields if not f.metadata.get("static")]
    names, construct = fixed + moving, built.__init__
    whole = {f.name for f in fields if f.type in (int, "int") and not is_from_jaxvi(cls)}

    def stored(name: str, value: Any) -> Any:
        return _Concrete(value) if name in whole and type(value) is int else as_data(value)

    def init(self: Any, *args: Any, **kwargs: Any) -> None:
        construct(self, *args, **kwargs)
        assign(self, **{name: stored(name, getattr(self, name)) for name in moving})

    def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
        own = self.__getattribute__
        return list(map(own, moving)), tuple(map(own, fixed))

    def flatten_with_keys(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(self)
        return list(zip(map(GetAttrKey, moving), children)), structure

    def unflatten(structure: Any, children: Any) -> Any:
        self = object.__new__(built)
        vars(self).update(zip(names, (*structure, *children)))
        return self

    init.__wrapped__ = construct  # type: ignore[attr-defined]
    built.__init__ = init
    jax.tree_util.register_pytree_with_keys(built, flatten_with_keys, unflatten, flatten)
    return built


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Record:
    """Every subclass is a `pytree_dataclass`, unless it builds or steps itself in its own way."""

    _is_frozen = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = (vars(cls).get(name) for name in ("__init__", "init", "step"))
        if not is_from_jaxvi(cls) and any(map(inspect.isfunction, own)):
            cls._is_frozen = False
        if cls._is_frozen:
            for name in inspect.get_annotations(cls).keys() - vars(cls).keys():
                if inspect.isfunction(getattr(cls, name, None)):  # no default for a field `step`
                    setattr(cls, name, dataclasses.field())
            pytree_dataclass(cls)
            del cls.__setattr__, cls.__delattr__  # a decorator of the user's would refuse them

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_frozen:
            raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")
        vars(self)[name] = value


def assign(instance: Any, **values: Any) -> None:
    """Set fields of a frozen dataclass while it is being built."""
    vars(instance).update(values)


def is_array(value: Any) -> bool:
    return isinstance(value, (Tracer, np.ndarray, np.generic, jax.Array))  # the last is slow


def is_traced(value: Any) -> bool:
    return isinstance(value, Tracer)


def _is_nested_numbers(value: Any) -> bool:
    if isinstance(value, list):
        return all(_is_nested_numbers(item) for item in value)
    return isinstance(value, numbers.Number)


def lists_to_arrays(tree: PyTree) -> PyTree:
    """Turn each nested list of Python numbers into one array."""

    def is_table(value: Any) -> bool:
        return isinstance(value, list) and _is_nested_numbers(value)

    leaves, structure = jax.tree.flatten(tree, is_table)
    arrays = [np.asarray(v) if isinstance(v, list) else v for v in leaves]
    return jax.tree.unflatten(structure, arrays)


def as_data(value: Any) -> Any:
    """The form in which a field is stored, so that every leaf is a number."""
    if is_traced(value):
        return value
    if type(value) is int:
        return float(value)
    if scipy.sparse.issparse(value):
        with jax.ensure_compile_time_eval():
            floats = value.tocsr().astype(np.result_type(value.dtype, 1.0))
            return sparse.BCOO.from_scipy_sparse(floats)
    if isinstance(value, (list, dict)):
        return lists_to_arrays(value)
    if type(value) is tuple:
        return tuple(as_data(item) for item in value)
    if callable(value) and jax.tree_util.all_leaves([value]):
        # JAX compares functions, and a dataclass would compare its arrays.
        by_fields = dataclasses.is_dataclass(value)
        return Partial(value.__call__ if by_fields else value)
    return value


def as_array(value: Any) -> Any:
    """For a field that can only be one array: tuples and lists of arrays are its rows."""
    if not isinstance(value, (list, tuple)):
        return value
    traced = any(map(is_traced, jax.tree.leaves(value)))
    return jax.numpy.asarray(value) if traced else np.asarray(value)


def require_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, got {type(value).__name__}.")


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`where` over two pytrees of one structure."""
    return optax.tree.where(condition, if_true, if_false)


def constant(tree: T) -> T:
    """`stop_gradient`, after which an array that occurs twice is still one, and is copied once."""
    distinct = {id(leaf): leaf for leaf in jax.tree.leaves(tree)}
    stopped = dict(zip(distinct, jax.lax.stop_gradient(list(distinct.values()))))
    return jax.tree.map(lambda leaf: stopped[id(leaf)], tree)
