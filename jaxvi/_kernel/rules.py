"""A rule for each primitive on arrays: `rule(function, result's type, *operands, **parameters)`."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax import lax

from jaxvi._kernel.elements import ELEMENTWISE, HALVES, Unsupported, extremes, kind
from jaxvi._kernel.function import BOOL, INDEX, Array, Function, Index, Number, counters


def _each(rule: Callable[..., Number]) -> Callable[..., Array]:
    """From a rule on numbers, `rule(function, result's dtype, *operands, **parameters)`."""

    def on_arrays(f: Function, out: Any, *operands: Array, **params: Any) -> Array:
        at = lambda index: rule(f, out.dtype, *(x.entry(index) for x in operands), **params).text
        return Array(out.shape, out.dtype, at)

    return on_arrays


def _operation(name: str) -> Callable[..., Number]:
    def rule(f: Function, dtype: Any, *operands: Number, **_: Any) -> Number:
        """But for a comparison's, operands take the result's dtype, as a whole exponent must."""
        alike = (x if dtype == BOOL else f.converted(x, dtype) for x in operands)
        return f.rounded(f.call(name, dtype, *alike), dtype)

    return rule


def _select(f: Function, dtype: Any, which: Number, *cases: Number) -> Number:
    chosen = cases[0]
    for place, case in enumerate(cases[1:]):
        is_later = which if which.dtype == BOOL else f.call("gt", BOOL, which, Number(str(place)))
        chosen = f.call("choose", dtype, is_later, case, chosen)
    return chosen


def _round(f: Function, dtype: Any, x: Number, rounding_method: Any) -> Number:
    is_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return f.call("round_to_even" if is_even else "round", dtype, x)


def _bitcast(f: Function, dtype: Any, x: Number, **_: Any) -> Number:
    if dtype.itemsize != x.dtype.itemsize or {str(dtype), str(x.dtype)} & {*HALVES}:
        raise Unsupported(f"there is no rule for `bitcast_convert_type` of {x.dtype} to {dtype}")
    return f.call("bitcast", dtype, x)


def _without(index: Index, axes: Iterable[int]) -> list[str]:
    return [i for axis, i in enumerate(index) if axis not in axes]


def _with(index: Index, axis: int, i: Any) -> list[str]:
    return [*index[:axis], str(i), *index[axis:]]


def _moved(starts: Iterable[Any], steps: Iterable[int] | None = None) -> Callable[[Index], Index]:
    pairs = list(zip(starts, steps)) if steps else [(start, 1) for start in starts]
    return lambda index: [
        (f"{start} + " if start else "") + (i if step == 1 else f"{step} * ({i})")
        for i, (start, step) in zip(index, pairs)
    ]


def _transpose(f: Function, out: Any, x: Array, permutation: Any) -> Array:
    shape = [x.shape[axis] for axis in permutation]
    return x.view(shape, lambda index: [index[axis] for axis in np.argsort(permutation)])


def _reshape(f: Function, out: Any, x: Array) -> Array:
    if x.name or [n for n in x.shape if n != 1] != [n for n in out.shape if n != 1]:
        return Array.stored(x.name or f.copy(x).name or "", out.shape, x.dtype)
    long = lambda index: iter(i for i, n in zip(index, out.shape) if n != 1)
    spread = lambda rest: ["0" if n == 1 else next(rest) for n in x.shape]
    return x.view(out.shape, lambda index: spread(long(index)))


def _broadcast(f: Function, out: Any, x: Array, broadcast_dimensions: Any, **_: Any) -> Array:
    at = lambda index: x.entry([index[axis] for axis in broadcast_dimensions]).text
    is_same = math.prod(out.shape) == math.prod(x.shape)
    return _reshape(f, out, x) if is_same and x.name else Array(out.shape, x.dtype, at)


def _reverse(f: Function, out: Any, x: Array, dimensions: Any) -> Array:
    ways = [(n - 1, -1) if axis in dimensions else (0, 1) for axis, n in enumerate(x.shape)]
    return x.view(x.shape, _moved(*zip(*ways))) if ways else x


def _corner(f: Function, whole: Array, part: Any, starts: Iterable[Array]) -> Any:
    """A window is moved so that it lies within the array."""
    clamped = lambda start, last: f.scalar(f.call("clamped", INDEX, start, Number(str(last)))).text
    lasts = np.subtract(whole.shape, part.shape)
    return _moved([clamped(i.entry(), last) if last else 0 for i, last in zip(starts, lasts)])


def _update(f: Function, out: Any, x: Array, part: Array, *starts: Array) -> Array:
    corner, result = _corner(f, x, part, starts), f.copy(x)
    f.put(result.view(part.shape, corner), part)
    return result


def _concatenate(f: Function, out: Any, *parts: Array, dimension: int) -> Array:
    result, starts = f.new(out.shape, out.dtype), [0] * len(out.shape)
    for part in parts:
        f.put(result.view(part.shape, _moved(starts)), part)
        starts[dimension] += part.shape[dimension]
    return result


def _pad(f: Function, out: Any, x: Array, filler: Array, padding_config: Any) -> Array:
    if not x.shape:
        return x
    low, high, gaps = np.array(padding_config).T
    first, last = (-(np.minimum(edge, 0) // (gaps + 1)) for edge in (low, high))  # entries cut off
    kept = x.view(np.maximum(x.shape - first - last, 0).tolist(), _moved(first))
    result = f.copy(filler.view(out.shape, lambda _: ()))
    f.put(result.view(kept.shape, _moved(low + first * (gaps + 1), list(gaps + 1))), kept)
    return result


def _window(
    f: Function, x: Array, indices: Array, numbers: Any, sizes: Any, index: Index
) -> tuple[Number, Number]:
    """The entry of x for one of a gather or a scatter, and whether its window lies within x."""
    window, single, indexed, batch, partners = numbers
    outer, inner = _without(index, window), (index[axis] for axis in window)
    place = ["0" if axis in (*single, *batch) else next(inner) for axis in range(len(x.shape))]
    is_within = Number("true", BOOL)
    for axis, partner in zip(batch, partners):
        place[axis] = outer[partner]
    for column, axis in enumerate(indexed):
        start = indices.entry([*outer, str(column)]), Number(str(x.shape[axis] - sizes[axis]))
        place[axis] += " + " + f.call("clamped", INDEX, *start).text
        is_within = f.call("and", BOOL, is_within, f.call("is_within", BOOL, *start))
    return x.entry(place), is_within


def _gather(f: Function, out: Any, x: Array, indices: Array, **params: Any) -> Array:
    def at(index: Index) -> str:
        numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
        entry, is_within = _window(f, x, indices, numbers, sizes, index)
        if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return entry.text
        filler = Array.full((), x.dtype, params["fill_value"] if "key" not in str(x.dtype) else 0)
        return f.call("choose", x.dtype, is_within, entry, filler.entry()).text

    return Array(out.shape, out.dtype, at)


def _scatter(join: str | None, f: Function, out: Any, *operands: Array, **params: Any) -> Array:
    if join is None and params["update_jaxpr"] is not None:
        raise Unsupported("there is no rule for a `scatter` that applies a function")
    (x, indices, new), numbers = operands, params["dimension_numbers"]
    result, lengths = f.copy(x), (new.shape[axis] for axis in numbers.update_window_dims)
    single = *numbers.inserted_window_dims, *numbers.operand_batching_dims
    sizes = [1 if axis in single else next(lengths) for axis in range(len(x.shape))]

    def store(index: Index) -> str:
        old, is_within = _window(f, result, indices, numbers, sizes, index)
        value = _operation(join)(f, x.dtype, old, new.entry(index)) if join else new.entry(index)
        test = f"if ({is_within.text}) " * (params["mode"] != lax.GatherScatterMode.CLIP)
        return f"{{ {test}{old.text} = {value.text}; }}"

    f.loop(new.shape, store)
    return result


def _folded(
    f: Function, join: str, out: Any, shape: Any, term: Any, kept: Any, along: Any
) -> Array:
    """Join `term(index)` for all indices of this shape into the entries at `kept(index)`."""
    dtype = np.dtype("float32") if str(out.dtype) in HALVES else out.dtype
    low, high = extremes(dtype)
    ones = -1 if kind(dtype) == "i" else high
    start = {"mul": 1, "max": low, "min": high, "and": ones}.get(join, 0)
    result = f.copy(Array.full(out.shape, dtype, start))

    def step(index: Index) -> str:
        total = result.entry(kept(index))
        return f"{total.text} = {f.call(join, dtype, total, term(index, dtype)).text};"

    f.loop(shape, step, along(counters(shape)))
    rounded = lambda index: f.converted(result.entry(index), out.dtype).text
    return result if dtype == out.dtype else Array(out.shape, out.dtype, rounded)


def _reduce(join: str, f: Function, out: Any, x: Array, axes: Any, **_: Any) -> Array:
    term, kept = lambda index, _: x.entry(index), lambda index: _without(index, axes)
    return _folded(f, join, out, x.shape, term, kept, x.at)


def _product(f: Function, out: Any, x: Array, y: Array, dimension_numbers: Any, **_: Any) -> Array:
    """Its loops are those of x's axes and of y's free ones, in the order of the larger's memory."""
    (summed, partners), (batch, others) = dimension_numbers
    if x.table is not None and summed == (1,) and len(x.shape) == 2:  # by columns, in vectors
        x = _transpose(f, out, f.constant(x.table.T, x.dtype), (1, 0))
    paired, rank = dict(zip((*partners, *others), (*summed, *batch))), len(x.shape)
    free = [axis for axis in range(len(y.shape)) if axis not in paired]
    of_y = [paired[a] if a in paired else rank + free.index(a) for a in range(len(y.shape))]
    factors = lambda index: (x.entry(index), y.entry([index[axis] for axis in of_y]))
    term = lambda i, dtype: f.call("mul", dtype, *(f.converted(v, dtype) for v in factors(i)))
    kept = lambda index: [*(index[axis] for axis in batch), *_without(index, (*summed, *batch))]
    is_y_larger = math.prod(y.shape) > math.prod(x.shape) or (bool(free) and x.name is not None)
    shape = *x.shape, *(y.shape[axis] for axis in free)
    return _folded(f, "add", out, shape, term, kept, lambda i: factors(i)[is_y_larger].text)


def _extreme(better: str, f: Function, out: Any, x: Array, axes: Any, **_: Any) -> Array:
    """The first place of the extreme, where NaN beats every number."""
    best = f.copy(x.view(out.shape, lambda index: _with(index, axes[0], 0)))
    result = f.copy(Array.full(out.shape, out.dtype, 0))

    def step(index: Index) -> str:
        new, (old, at) = x.entry(index), (v.entry(_without(index, axes)) for v in (best, result))
        wins = f.call(better, BOOL, new, old).text
        return f"{{ if ({wins}) {old.text} = {new.text}, {at.text} = {index[axes[0]]}; }}"

    f.loop(x.shape, step)
    return result


def _running(join: str, f: Function, out: Any, x: Array, axis: int, reverse: bool) -> Array:
    result = f.copy(x)
    line = _reverse(f, out, result, [axis] * reverse)
    shift = [int(each == axis) for each in range(len(x.shape))]
    rest = line.view(np.subtract(x.shape, shift).tolist(), _moved(shift))
    joined = lambda i: _operation(join)(
        f, x.dtype, Number(line.at(i), x.dtype), Number(rest.at(i), x.dtype)
    )
    f.loop(rest.shape, lambda index: f"{rest.at(index)} = {joined(index).text};")
    return result


def _sort(f: Function, out: Any, *operands: Array, dimension: int, num_keys: int, **_: Any) -> Any:
    """By insertion, which is stable. NaN comes last."""
    if out.shape[dimension] == 1:
        return operands
    arrays, spares = list(map(f.copy, operands)), [f.new((), x.dtype).at(()) for x in operands]

    def insert(index: Index) -> str:
        others = _without(index, [dimension])
        pairs = [[x.entry(_with(others, dimension, j)) for j in ("j", "j - 1")] for x in arrays]
        test = "false"
        for new, old in reversed(pairs[:num_keys]):
            less, more = (f.call("sorts_before", BOOL, *p).text for p in ((new, old), (old, new)))
            test = f"({less} || (!{more} && {test}))"
        swaps = (
            f"{t} = {a.text}, {a.text} = {b.text}, {b.text} = {t}"
            for t, (a, b) in zip(spares, pairs)
        )
        return f"for (j = {index[dimension]}; j > 0 && {test}; j--) {', '.join(swaps)};"

    f.loop(out.shape, insert)
    return arrays


def _key(f: Function, out: Any, words: Array, **_: Any) -> Array:
    """A random key is held as one number, so that the rules which only move entries take it."""
    at = lambda index: f"((uint64_t){words.at([*index, '1'])} << 32 | {words.at([*index, '0'])})"
    return Array(out.shape, out.dtype, at)


def _words(f: Function, out: Any, key: Array) -> Array:
    at = lambda index: f"(uint32_t)({key.at(index[:-1])} >> 32 * ({index[-1]}))"
    return Array(out.shape, out.dtype, at)


#: Each entry is computed from those at its own index.
POINTWISE: dict[str, Callable[..., Any]] = {
    **{name: _each(_operation(name)) for name in ELEMENTWISE},
    "add_any": _each(_operation("add")),
    "bitcast_convert_type": _each(_bitcast),
    "convert_element_type": _each(lambda f, dtype, x, **_: f.converted(x, dtype)),
    "round": _each(_round),
    "select_n": _each(_select),
}
#: They only say where an entry is, so their results are never stored.
VIEWS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "dynamic_slice": lambda f, out, x, *at, **_: x.view(out.shape, _corner(f, x, out, at)),
    "empty": lambda f, out, **_: Array.full(out.shape, out.dtype, 0),
    "empty2": lambda f, out, **_: Array.full(out.shape, out.dtype, 0),
    "iota": lambda f, out, dimension, **_: Array(
        out.shape, out.dtype, lambda i: f.converted(Number(f"({i[dimension]})"), out.dtype).text
    ),
    "reshape": lambda f, out, x, dimensions, **_: _reshape(
        f, out, _transpose(f, out, x, dimensions) if dimensions else x
    ),
    "rev": _reverse,
    "slice": lambda f, out, x, **p: x.view(out.shape, _moved(p["start_indices"], p["strides"])),
    "squeeze": lambda f, out, x, **_: _reshape(f, out, x),
    "transpose": _transpose,
}
_JOINS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
#: They read each entry of an operand once.
SINGLE_PASS: dict[str, Callable[..., Any]] = {
    **{f"cum{name}": functools.partial(_running, join) for name, join in _JOINS.items()},
    **{f"reduce_{name}": functools.partial(_reduce, join) for name, join in _JOINS.items()},
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in ("and", "or", "xor")},
    "concatenate": _concatenate,
    "dynamic_update_slice": _update,
    "pad": _pad,
    "sort": _sort,
}
RULES: dict[str, Callable[..., Any]] = {
    **POINTWISE,
    **VIEWS,
    **SINGLE_PASS,
    **{name: functools.partial(_extreme, name) for name in ("argmax", "argmin")},
    **{f"scatter-{j}": functools.partial(_scatter, j) for j in ("add", "sub", "mul", "max", "min")},
    "scatter": functools.partial(_scatter, None),
    "dot_general": _product,
    "gather": _gather,
    "random_unwrap": _words,
    "random_wrap": _key,
}
