"""Small products, scatters and running sums, restated in operations that a kernel can hold."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.internals import all_equations, may_tune, rewritten
from jaxvi._jax.kernels import SAFE, fits, is_safe

_PAIRS = 1024  # of an entry and a term that may go into it, each of which costs an operation


def summed_product(left: Any, right: Any, numbers: Any, spare: int = 0) -> Any:
    """`dot_general` as a product and a sum, elementwise along the `spare` last axes."""
    (summed, partners), (batch, others) = numbers
    own, paired = left.ndim - spare, dict(zip((*partners, *others), (*summed, *batch)))
    # The left factor keeps the order of its axes, and the right one's free axes follow them.
    free = itertools.count(own)
    places = [paired[axis] if axis in paired else next(free) for axis in range(right.ndim)]
    order, rank = sorted(range(right.ndim), key=places.__getitem__), next(free)
    left = jnp.expand_dims(left, range(own, rank - spare))
    right = jnp.expand_dims(right.transpose(order), [*{*range(rank)} - {*places}])
    kept = [axis for axis in range(rank) if axis not in summed]
    wanted = [*batch, *(axis for axis in kept if axis not in batch)]
    return (left * right).sum(tuple(summed)).transpose([kept.index(axis) for axis in wanted])


def _by_rows(left: Any, right: Any, numbers: Any) -> Any:
    """A product of two matrices as products with a vector."""
    (inner,), (other,) = numbers[0]
    rows, matrix = jnp.moveaxis(left, inner, 1), jnp.moveaxis(right, other, 0)
    if len(rows) <= matrix.shape[1]:
        return lax.map(lambda row: row @ matrix, rows)
    return lax.map(lambda column: rows @ column, matrix.T).T


def _products(equation: Any) -> list[Callable[..., Array]]:
    numbers, dtype = equation.params["dimension_numbers"], equation.outvars[0].aval.dtype
    ranks = [v.aval.ndim for v in equation.invars] + [len(axes[0]) for axes in numbers]
    forms = (summed_product, _by_rows) if ranks == [2, 2, 1, 0] else (summed_product,)
    return [lambda a, b, f=f: f(a.astype(dtype), b.astype(dtype), numbers) for f in forms]


def _hits(params: Any, shape: tuple[int, ...], indices: Array, updates: Array) -> Array:
    """Whether each update goes to each entry. The transposed scatter, a gather, tells."""
    places = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.float32)
    numbers, mode = params["dimension_numbers"], params["mode"]
    zeros = lambda shape: jnp.zeros(shape, places.dtype)
    scatter = lambda terms: lax.scatter_add(zeros(shape), indices, terms, numbers, mode=mode)
    (targets,) = jax.linear_transpose(scatter, zeros(updates.shape))(places.reshape(shape))
    return targets.reshape(-1, 1) == places


def _added(params: Any, x: Array, indices: Array, updates: Array) -> Array:
    terms = jnp.where(_hits(params, x.shape, indices, updates), updates.reshape(-1, 1), 0)
    return x + terms.sum(0, x.dtype).reshape(x.shape)


def _replaced(params: Any, x: Array, indices: Array, updates: Array) -> Array:
    order = jnp.arange(updates.size, dtype=jnp.int32)[:, None]
    last = jnp.where(_hits(params, x.shape, indices, updates), order, -1).max(0).reshape(x.shape)
    return jnp.where(last < 0, x, jnp.take(updates, last, mode="clip"))


def _running_sum(params: Any, x: Array) -> Array:
    terms = jnp.moveaxis(x, params["axis"], -1)[..., None, :]
    earlier = jnp.tri(terms.shape[-1], dtype=bool)
    sums = jnp.where(earlier.T if params["reverse"] else earlier, terms, 0).sum(-1, x.dtype)
    return jnp.moveaxis(sums, -1, params["axis"])


_BY_PAIRS: dict[str, Any] = {"scatter": _replaced, "scatter-add": _added, "cumsum": _running_sum}


def _forms(equation: Any) -> list[Callable[..., Array]]:
    name, types = equation.primitive.name, [v.aval for v in equation.invars]
    if name == "dot_general":
        return [] if is_safe(equation) else _products(equation)
    if name not in _BY_PAIRS or getattr(types[0].dtype, "kind", "") not in ("f", "i", "u"):
        return []
    if name == "scatter" and equation.params["update_jaxpr"] is not None:  # as `at[...].apply`
        return []
    pairs = types[0].size * types[-1].size
    is_small = isinstance(pairs, int) and 0 < pairs <= _PAIRS
    is_local = all(t.sharding.mesh.empty for t in types)  # a transpose would sum over a mesh
    return [functools.partial(_BY_PAIRS[name], equation.params)] if is_small and is_local else []


def restated(equation: Any) -> Any:
    """One that computes the same within a kernel, or else this one."""
    for form in _forms(equation):
        (call,) = jax.make_jaxpr(jax.jit(form))(*(v.aval for v in equation.invars)).eqns
        if is_safe(call):
            return call.replace(invars=equation.invars, outvars=equation.outvars)
    return equation


def fitted(jaxpr: Any) -> Any:
    """The program in a form that `fits`, or None."""
    if not may_tune():
        return None
    if fits(jaxpr):
        return jaxpr
    if not {e.primitive.name for e in all_equations(jaxpr)} <= {"dot_general", *_BY_PAIRS, *SAFE}:
        return None
    return plain if fits(plain := rewritten(jaxpr, restated, fits)) else None
