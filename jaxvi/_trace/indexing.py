"""Follow entries through the primitives that only move them, on the host."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxvi._jax.internals import Literal, Tracer, eval_context, inputs, jaxprs_in_params

_FOLDED = 1024  # entries


def _broadcast(x: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: Any, value: Any, *, padding_config: Any) -> Any:
    for axis, (low, high, between) in enumerate(padding_config):
        places = low + (between + 1) * np.arange(x.shape[axis])
        length = low + high + x.shape[axis] + between * max(x.shape[axis] - 1, 0)
        kept, x = (places >= 0) & (places < length), np.moveaxis(x, axis, 0)
        padded = np.full((length, *x.shape[1:]), value, x.dtype)
        padded[places[kept]] = x[kept]
        x = np.moveaxis(padded, 0, axis)
    return x


def _window(shape: Any, starts: Any, sizes: Any) -> tuple[slice, ...]:
    starts = np.clip(np.array(starts, int), 0, np.subtract(shape, sizes))
    return tuple(slice(start, start + size) for start, size in zip(starts, sizes))


def _update(x: Any, new: Any, *starts: Any) -> Any:
    x = np.array(x)
    x[_window(x.shape, starts, new.shape)] = new
    return x


# In NumPy, since XLA would compile each of them.
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x.shape, starts, slice_sizes)],
    "dynamic_update_slice": _update,
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": lambda a, b, **_: a * b,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, **_: x,
}
#: For each primitive that takes indices, how many operands come before them.
_DATA_FIRST = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}


def is_whole(aval: Any) -> bool:
    return getattr(getattr(aval, "dtype", None), "kind", "") in ("i", "u", "b")


def _applied(equation: Any, args: Sequence[Any], **changes: Any) -> list[Any]:
    name, params = equation.primitive.name, {**equation.params, **changes}
    if (rule := _MOVES.get(name, _ARITHMETIC.get(name))) is not None:
        result = rule(*args, **params)
    else:
        with eval_context():
            result = equation.primitive.bind(*args, **equation.primitive.get_bind_params(params))
    return list(result) if equation.primitive.multiple_results else [result]


def evaluate_now(equation: Any, args: Sequence[Any]) -> list[np.ndarray]:
    """One equation on concrete arrays, even while something is being traced."""
    results = _applied(equation, args)
    return [np.asarray(result, v.aval.dtype) for result, v in zip(results, equation.outvars)]


def moved_entries(equation: Any, known: Callable[[int], Any]) -> tuple[int, list[Any]] | None:
    """How many operands hold data, and for each result where in those its entries were, or -1."""
    name = equation.primitive.name
    if name not in _MOVES and name != "gather":
        return None
    count = _DATA_FIRST.get(name, len(equation.invars))
    indices = [known(i) for i in range(count, len(equation.invars))]
    if any(index is None for index in indices):
        return None
    places, start = [], 0
    for variable in equation.invars[:count]:
        size = math.prod(variable.aval.shape)
        places.append(np.arange(start, start + size, dtype=np.int32).reshape(variable.aval.shape))
        start += size
    changes = {"fill_value": -1} if name == "gather" else {}
    return count, list(map(np.asarray, _applied(equation, [*places, *indices], **changes)))


def landing_places(equation: Any, indices: np.ndarray) -> np.ndarray:
    """Where each update of a scatter lands, or -1: the gather that is its transpose says."""
    numbers = equation.params["dimension_numbers"]
    operand, _, updates = (v.aval for v in equation.invars)
    dropped = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    windows = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in dropped else next(windows) for axis in range(operand.ndim)]
    places = np.arange(operand.size, dtype=np.int32).reshape(operand.shape)
    mode = "clip" if equation.params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    with eval_context():
        dimensions = lax.GatherDimensionNumbers(*numbers)
        return np.asarray(lax.gather(places, indices, dimensions, sizes, mode=mode, fill_value=-1))


class Indices:
    """Whole-number arrays by their place among a function's constants, compared by value."""

    def __init__(self, arrays: dict[int, np.ndarray]) -> None:
        self.arrays = arrays
        digest = lambda array: hashlib.sha256(array.tobytes()).digest()
        self._key = tuple((i, a.shape, a.dtype, digest(a)) for i, a in arrays.items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Indices) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _indexing(jaxpr: Any) -> set[Any]:
    """The variables from which indices are computed."""
    found: set[Any] = set()
    for equation in reversed(jaxpr.eqns):
        name, operands = equation.primitive.name, equation.invars
        if name in _DATA_FIRST:
            used = operands[_DATA_FIRST[name] :]
        else:
            used = operands[1:2] if name.startswith(("scatter", "bcoo")) else []
        nested = any(map(_indexing, jaxprs_in_params(equation.params)))
        if nested or found.intersection(equation.outvars):
            used = operands
        found.update(v for v in used if not isinstance(v, Literal) and is_whole(v.aval))
    return found


def concrete_indices(jaxpr: Any, consts: Sequence[Any]) -> Indices:
    """Those of the constants that a pattern of sparsity would rest on."""
    is_index = lambda const: not isinstance(const, Tracer) and is_whole(jax.typeof(const))
    arrays = [i for i, const in enumerate(consts) if is_index(const)]
    used, variables = _indexing(jaxpr) if arrays else set(), inputs(jaxpr)
    return Indices({i: np.array(consts[i]) for i in arrays if variables[i] in used})


def opaque(constant: Any) -> Any:
    """Hidden from XLA, which takes seconds to fold operations on a long constant."""
    return lax.optimization_barrier(constant) if np.size(constant) > _FOLDED else constant


def take(values: Any, places: np.ndarray) -> Any:
    """`values[places]` for a vector, with no test of the places."""
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    at = opaque(places.astype(np.uint32)[..., None])
    return lax.gather(values, at, numbers, (1,), mode="promise_in_bounds")
