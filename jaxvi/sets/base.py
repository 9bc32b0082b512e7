"""What all sets share."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvi._derivatives.inner import nearest
from jaxvi._form.layout import Layout
from jaxvi._form.region import Region
from jaxvi._form.validation import as_unknown, cast_floats, raise_if_invalid, working_dtype
from jaxvi._jax.cache import staged
from jaxvi._jax.pytree import PyTree, as_array


class Set:
    """A closed convex set. A subclass says what it is in `_describe`."""

    def project(self, x: PyTree) -> PyTree:
        """The point of the set nearest to `x`, by an inner solve where no formula exists.

        It is differentiable, and NaN if the inner solve fails, as on an empty set.
        """
        return staged(_described, *self._prepare(x))(_project)

    def violation(self, x: PyTree) -> Array:
        """The most by which `x` breaks a bound or a row, or differs from a projection."""
        return staged(_described, *self._prepare(x))(_violation)

    def _prepare(self, x: PyTree) -> tuple["Set", PyTree]:
        raise_if_invalid(self)
        dtype = working_dtype(x, self)
        return cast_floats(self, dtype), as_unknown(x, dtype)

    def _describe(self, layout: Layout, x: Array) -> Region:
        """The set on flat vectors like `x`."""
        raise NotImplementedError

    def _template(self) -> PyTree:
        """An array or pytree with the shape of the unknown, if the set shows it; else None."""
        return None

    def _members(self) -> tuple["Set", ...]:
        """Sets whose intersection this one is."""
        return (self,)


def _described(feasible: Set, x: PyTree) -> tuple[Region, PyTree]:
    layout = Layout.of(x)
    flat = layout.ravel(x)
    return feasible._describe(layout, flat).closed(flat, _with_fall_backs), x


def _with_fall_backs(region: Region, x: Array) -> tuple[Array, Array]:
    return nearest(region, x, methods=None)


def _project(region: Region, x: PyTree) -> PyTree:
    return Layout.of(x).unravel(region.project(Layout.of(x).ravel(x)))


def _violation(region: Region, x: PyTree) -> Array:
    return region.violation(Layout.of(x).ravel(x))


def require_set(name: str, value: Any) -> None:
    if not isinstance(value, Set):
        hint = "; call it, as in `sets.NonNegative()`" if isinstance(value, type) else ""
        raise TypeError(f"`{name}` must be a set from `jaxvi.sets`, got {value!r}{hint}.")


def template_of(*values: PyTree) -> PyTree:
    """The broadcast shape of some data, unless all are single numbers."""
    shown = []
    for value in values:
        if isinstance(value, tuple) and all(np.ndim(item) == 0 for item in jax.tree.leaves(value)):
            value = as_array(value)
        if value is not None and not jax.tree_util.all_leaves([value]):
            return value
        if value is not None and np.ndim(value):
            shown.append(np.shape(value))
    return np.zeros(np.broadcast_shapes(*shown)) if shown else None


def scalar(name: str, value: Any, like: Array) -> Array:
    """A set's parameter that must be one number."""
    if np.size(value) != 1:
        raise ValueError(
            f"`{name}` must be one number, got shape {np.shape(value)}; to vary it, use `jax.vmap`."
        )
    return jax.numpy.asarray(value, like.dtype).reshape(())


def array_shape(owner: Any, layout: Layout, axes: int) -> tuple[int, ...]:
    """The shape of the unknown, for a set that needs one array with at least `axes` axes."""
    if len(layout.shapes) != 1 or len(layout.shapes[0]) < axes:
        raise ValueError(
            f"{type(owner).__name__} needs one array with at least {axes} axes, got an unknown of "
            f"shape {layout}. For a pytree, give each part its set with `sets.Product`."
        )
    return layout.shapes[0]
