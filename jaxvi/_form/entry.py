"""From a user's arguments to a flat problem and a first guess."""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._form.form import Form
from jaxvi._form.layout import Layout
from jaxvi._form.reports import Report
from jaxvi._form.solution import Solution
from jaxvi._form.validation import (
    as_unknown,
    cast_floats,
    raise_if_invalid,
    with_sparse_matrices,
    working_dtype,
)
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._jax.pytree import PyTree
from jaxvi._trace.closures import close


class Problem:
    """What can describe itself in the standard form."""

    _is_staged_whole: ClassVar[bool] = (
        False  # a first, lean program would save little, and often fail
    )

    def _flatten(self, layout: Layout, x: jax.Array) -> Form:
        """The problem on flat vectors like `x`."""
        raise NotImplementedError

    def _template(self) -> PyTree:
        """An array or pytree with the shape of the unknown, if a part shows it; else None."""
        raise NotImplementedError


def is_method(value: Any) -> bool:
    """A `Method` is known by `_closed`, since a field of its own may hide `init` or `step`."""
    steps = all(callable(getattr(value, name, None)) for name in ("init", "step"))
    return steps or hasattr(value, "_closed")


def prepare(method: Any, problem: Any, x0: PyTree) -> tuple[Any, Any, PyTree, Any]:
    """Check what is concrete, and bring all to one dtype. Runs before `jit`.

    The multipliers are those of a `Solution`; () for any other start, and None for no start.
    """
    if not isinstance(problem, Problem):
        raise TypeError(
            "`problem` must be a VI, QVI, Inclusion, System, Equilibrium, FixedPoint or MPEC, got "
            f"{type(problem).__name__}. For an operator F, use `jaxvi.VI(F, feasible)`."
        )
    raise_if_invalid((method, problem))
    if is_method(x0):
        raise TypeError(f"`x0` is a method, {type(x0).__name__}; pass it as `method=`.")
    multipliers: Any = None if x0 is None else ()
    if isinstance(x0, Solution):
        if np.ndim(x0.status):
            raise ValueError(
                f"`x0` is a batch of solutions, of shape {np.shape(x0.status)}; pass it through "
                "`jax.vmap` or `jaxvi.sweep`."
            )
        x0, multipliers = x0.x, x0.multipliers
    dtype = working_dtype(x0, problem)
    if x0 is None:
        if (template := problem._template()) is None:
            raise ValueError("The problem does not show the shape of its unknown: pass `x0`.")
        x0 = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), dtype), template)
    if method is None:  # a named one may be dense, or read the problem's fields itself
        problem = with_sparse_matrices(problem)
    method, problem, multipliers = cast_floats((method, problem, multipliers), dtype)
    return method, problem, as_unknown(x0, dtype), multipliers


def flatten(
    method: Any, problem: Any, x0: PyTree, multipliers: Any, seed: jax.Array | None = None
) -> tuple[Form, Report]:
    """Trace the problem. The guess has duals only if it is a warm start."""
    layout = Layout.of(x0)
    x = layout.ravel(x0)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # Under `shard_map`, every loop's carry must vary as the data do, closures included.
        data = close(lambda: problem._flatten(layout, x)).consts
        schedule = getattr(method, "stepsize", None)
        steps = close(schedule, jnp.int32(0)).consts if callable(schedule) else ()
        x = vary(x, varying_axes((method, data, steps, seed)))
    form = problem._flatten(layout, x)
    form = replace(form, seed=seed, is_guessed=multipliers is not None)
    if form.pairs is not None:
        return form, Report(jnp.pad(x, (0, form.layout.hidden)))
    if not multipliers:
        return form, Report(x)
    moving = form.region.moving_bounds.arrays.values() if form.region.moving_bounds else ()
    bounds = [layout.ravel(side)[at] for side, at in zip(multipliers[2:], moving)]
    rows = jnp.concatenate([multipliers.inequality, *bounds, multipliers.equality])
    duals = jnp.zeros(form.region.dual_size, x.dtype)
    # A solution of a problem with other rows still gives its x.
    fits = len(rows) == form.region.row_count
    return form, Report(x, duals.at[: len(rows)].set(rows) if fits else duals)
