"""What all sets share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxvi._derivatives.inner import nearest
from jaxvi._form.layout import Layout
from jaxvi._form.region import Region, Rows, intersect
from jaxvi._form.validation import as_unknown, cast_floats, raise_if_invalid, working_dtype
from jaxvi._jax.pytree import PyTree, Record, Requirements, as_array, is_overridden
from jaxvi._trace.cache import staged
from jaxvi._trace.smoothness import Shape, shape_of
from jaxvi._trace.subgradients import close_safely

_PARTS = ("project", "bounds", "inequalities", "equalities")


class Set(Record):
    """The base of every set. A subclass defines `project`, or else bounds and rows.

    Those are `bounds`, `inequalities` and `equalities`. The set is where all that it defines
    holds. It is a frozen dataclass and a pytree, so its annotated fields can be swept and
    differentiated.

    >>> class Slab(sets.Set):
    ...     width: float
    ...     def inequalities(self, x):
    ...         return jnp.array([1.0, -1.0]) * x.sum() - self.width
    >>> print(Slab(1.0).project([2.0, 1.0]).round(6))
    [1. 0.]
    """

    def bounds(self) -> tuple[PyTree, PyTree]:
        """lower and upper, which broadcast against the unknown. None stands for no bound."""
        return None, None

    def inequalities(self, x: PyTree) -> Any:
        """Numbers that are at most 0 in the set: convex in x, or else smooth."""
        return NotImplemented

    def equalities(self, x: PyTree) -> Any:
        """Numbers that are 0 in the set, smooth in x."""
        return NotImplemented

    def project(self, x: PyTree) -> PyTree:
        """The point of the set nearest to `x`, by an inner solve where no formula exists.

        It is differentiable, and NaN if the inner solve fails, as on an empty set.
        """
        return staged(_stated, *self._prepare(x))(_project)

    def violation(self, x: PyTree) -> Array:
        """The most by which `x` breaks a bound or a row, or differs from a projection."""
        return staged(_described, *self._prepare(x))(_violation)

    def _prepare(self, x: PyTree) -> tuple["Set", PyTree]:
        raise_if_invalid(self)
        dtype = working_dtype(x, self)
        return cast_floats(self, dtype), as_unknown(x, dtype)

    def _describe(self, layout: Layout, x: Array) -> Region:
        """The bounds and rows, on flat vectors like `x`."""
        if all(getattr(type(self), name) is getattr(Set, name) for name in _PARTS):
            raise TypeError(f"{type(self).__name__} must define one of {', '.join(_PARTS)}.")
        lower, upper = self.bounds()
        # The methods for kinks need a convex set, so a kink in an equality is left to Newton's.
        level = lambda rows: replace(rows, equality=True, shape=min(rows.shape, Shape.ROOTED))
        equalities = map(level, self._rows("equalities", layout, x))
        rows = *self._rows("inequalities", layout, x), *equalities
        if lower is None and upper is None:
            return Region.everything(x, rows=rows)
        low = layout.spread(lower, "lower", -np.inf)
        high = layout.spread(upper, "upper", np.inf)
        return Region(
            low, high, has_lower=lower is not None, has_upper=upper is not None, rows=rows
        )

    def _rows(self, name: str, layout: Layout, x: Array) -> tuple[Rows, ...]:
        if getattr(type(self), name) is getattr(Set, name):
            return ()

        shapes = []

        def stacked(y: Array) -> Array:
            shapes.append(Layout.of(given := getattr(self, name)(layout.unravel(y)), x.dtype))
            if not (parts := jax.tree.leaves(given)):
                raise ValueError(
                    f"The function for the {name} of a {type(self).__name__} returned nothing; "
                    "it must return numbers."
                )
            return layout.ravel(parts)

        values = close_safely(stacked, x)
        size = values.results[0].size
        return (Rows(values, size, shape_of(values, x), layout=shapes[0]),) if size else ()

    def _region(self, layout: Layout, x: Array, projects: bool = True) -> Region:
        """The whole set, with what a user's subclass adds to one of ours."""
        parts = [self._describe(layout, x)]
        if type(self)._describe is not Set._describe and is_overridden(self, *_PARTS[1:]):
            parts.append(Set._describe(self, layout, x))
        if projects and is_overridden(self, "project"):
            parts.insert(0, projected(self.project, layout, x))
        return intersect(parts)

    def _template(self) -> PyTree:
        """An array or pytree with the shape of the unknown, if the set shows it; else None."""
        return template_of(*self.bounds())

    def _requirements(self) -> Requirements:
        has_fields = vars(self).keys() >= {"lower", "upper"}  # which the messages show
        for broken, message in bound_requirements(*self.bounds()):
            yield broken, message if has_fields else message.partition(", got")[0]

    def _members(self) -> tuple["Set", ...]:
        """Sets whose intersection this one is."""
        return (self,)


def projected(project: Callable[[PyTree], PyTree], layout: Layout, x: Array) -> Region:
    return Region.by_projection(x, close_safely(layout.flat_map(project, "The set's `project`"), x))


def _described(feasible: Set, x: PyTree, projects: bool = True) -> tuple[Region, PyTree]:
    flat = (layout := Layout.of(x)).ravel(x)
    return feasible._region(layout, flat, projects).closed(flat, _with_fall_backs), x


def _stated(feasible: Set, x: PyTree) -> tuple[Region, PyTree]:
    """Without a user's own projection, which may be the caller."""
    return _described(feasible, x, projects=False)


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


def bound_requirements(lower: PyTree, upper: PyTree) -> Requirements:
    if isinstance(lower, dict) and isinstance(upper, dict):  # which may have other keys
        for key in {**lower, **upper}:
            yield from bound_requirements(lower.get(key), upper.get(key))
        return
    lows, highs = jax.tree.leaves(lower), jax.tree.leaves(upper)
    yield from ((low == np.inf, "`lower` must be below +inf, got {lower}") for low in lows)
    yield from ((high == -np.inf, "`upper` must be above -inf, got {upper}") for high in highs)
    if len(lows) == 1 and not np.ndim(lows[0]):
        lows = lows * len(highs)
    if len(highs) == 1 and not np.ndim(highs[0]):
        highs = highs * len(lows)
    for low, high in zip(lows, highs) if len(lows) == len(highs) else ():
        shapes = np.shape(low)[::-1], np.shape(high)[::-1]
        if any(a != b and 1 not in (a, b) for a, b in zip(*shapes)):
            raise ValueError(
                f"The bounds do not broadcast: `lower` has shape {np.shape(low)} and `upper` "
                f"has shape {np.shape(high)}."
            )
        yield low > high, "the bounds must have lower <= upper, got lower={lower} and upper={upper}"
