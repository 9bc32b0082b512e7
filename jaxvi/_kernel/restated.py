"""Rules in JAX, which restate a primitive in simpler ones: `rule(*operands, **parameters)`."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.internals import eval_jaxpr, threefry
from jaxvi._kernel.elements import Unsupported
from jaxvi._trace.walker import LAUNCH


def _integer_power(x: Array, y: int) -> Array:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if y < 2:
        return x if y else jnp.ones_like(x)
    return _integer_power(x * x, y // 2) * x if y % 2 else _integer_power(x * x, y // 2)


def _split(x: Array, sizes: Any, axis: int) -> list[Array]:
    ends = itertools.pairwise([0, *itertools.accumulate(map(int, sizes))])
    return [lax.slice_in_dim(x, start, stop, axis=axis) for start, stop in ends]


def _tile(x: Array, reps: Any) -> Array:
    shape = [size for pair in zip(reps, x.shape) for size in pair]
    wide = lax.broadcast_in_dim(x, shape, range(1, 2 * x.ndim, 2))
    return wide.reshape(np.multiply(reps, x.shape, dtype=int))


def _rank(x: Array) -> Array:
    """Whole numbers in the total order of floats, in which -0 comes before 0 and NaN is last."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    x = x.astype(jnp.promote_types(x.dtype, jnp.float32))
    bits = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _top(x: Array, k: int, axis: int = -1, **_: Any) -> list[Array]:
    """Of equal entries the first, so the order is ascending in the negated place."""
    places = -lax.broadcasted_iota("int32", x.shape, axis % x.ndim)
    both = (jnp.flip(part, axis) for part in lax.sort((_rank(x), places, x), axis, num_keys=2)[1:])
    places, values = (lax.slice_in_dim(part, 0, k, axis=axis) for part in both)
    return [values, -places]


def _running_log_sum(x: Array, axis: int, reverse: bool) -> Array:
    rows, step = jnp.moveaxis(x, axis, 0), lambda total, row: (jnp.logaddexp(total, row),) * 2
    start = jnp.full(rows.shape[1:], -jnp.inf, x.dtype)
    return jnp.moveaxis(lax.scan(step, start, rows, reverse=reverse)[1], 0, axis)


def _inverse_erf(y: Array) -> Array:
    """Winitzki's approximation, then Newton's steps on erf, or in the tails on log erfc."""
    size, log = jnp.abs(y), jnp.log1p(-y) + jnp.log1p(y)
    shift = 2 / (math.pi * 0.147) + log / 2
    x = jnp.sqrt(jnp.maximum(jnp.sqrt(shift * shift - log / 0.147) - shift, 0))
    for _ in range(3):
        tail = lax.erfc(x)
        gap = jnp.where(size < 0.5, size - lax.erf(x), tail * jnp.log(tail / (1 - size)))
        x += gap * jnp.exp(x * x) * (math.sqrt(math.pi) / 2)
    return jnp.sign(y) * jnp.where(size == 1, jnp.inf, x)


def _threefry(first: Array, second: Array, a: Array, b: Array) -> list[Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
    keys = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    a, b = jnp.broadcast_arrays(a + first, b + second)
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a, b = a + b, (b << turn | b >> 32 - turn) ^ (a + b)
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + group
    return [a, b]


def _counters(shape: Any) -> list[Array]:
    return [jnp.zeros(shape, "uint32"), lax.iota("uint32", math.prod(shape)).reshape(shape)]


def _on_each_key(rule: str, *names: str, gives_keys: bool = True) -> Any:
    """From JAX's own rule on the two words of one key, which takes the parameters so named."""

    def mapped(keys: Array, *others: Array, impl: Any = None, **params: Any) -> Array:
        kind = impl.name if impl else jax.random.key_impl(keys)
        if threefry is None or kind != threefry.name:
            raise Unsupported(f"there is no rule for random keys of the kind {kind}")
        if params.get("num_streams", 1) != 1 or params.get("order") is not None:
            raise Unsupported("there is no rule for `random_bits` in several streams")
        fn: Any = lambda *own: getattr(threefry, rule)(*own, *(params[name] for name in names))
        shape = jnp.broadcast_shapes(keys.shape, *(each.shape for each in others))
        keys, *rest = (jnp.broadcast_to(each, shape) for each in (keys, *others))
        for _ in keys.shape:
            fn = jax.vmap(fn)
        words = fn(keys if impl else jax.random.key_data(keys), *rest)  # `impl` comes with a seed
        return jax.random.wrap_key_data(words, impl=threefry.name) if gives_keys else words

    return mapped


def in_plain_jax(*operands: Any, jaxpr: Any, sizes: Any, axes: Any) -> list[Any]:
    """What a launch computes: `jaxpr` over axes of these `sizes`. Each operand has some."""
    run = functools.partial(eval_jaxpr, jaxpr, ())
    for axis, size in reversed(list(enumerate(sizes))):
        run = jax.vmap(run, [0 if own[axis] else None for own in axes], axis_size=size)
    return run(*operands)


def _on_each_matrix(rule: Callable[..., Any]) -> Callable[..., Any]:
    def mapped(*operands: Array, **params: Any) -> Any:
        if operands[0].ndim == 2:
            return rule(*operands, **params)
        return lax.map(lambda own: mapped(*own, **params), operands)

    return mapped


@_on_each_matrix
def _lu(matrix: Array) -> list[Array]:
    rows, columns = (lax.iota("int32", size) for size in matrix.shape)

    def step(carry: tuple[Array, Array], k: Array) -> tuple[Any, Array]:
        i = lax.argmax(jnp.where(rows >= k, jnp.abs(carry[0][:, k]), -1), 0, "int32")
        table, order = (part.at[k].set(part[i]).at[i].set(part[k]) for part in carry)
        factors, is_below = table[:, k] / jnp.where(table[k, k] == 0, 1, table[k, k]), rows > k
        lower = jnp.where(columns == k, factors[:, None], table - factors[:, None] * table[k])
        return (jnp.where(is_below[:, None] & (columns >= k), lower, table), order), i

    (table, order), swaps = lax.scan(step, (matrix, rows), rows[: len(columns)])
    return [table, swaps, order]


@_on_each_matrix
def _cholesky(matrix: Array) -> Array:
    places = lax.iota("int32", len(matrix))

    def step(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(places >= k, rest[:, k], 0) / jnp.sqrt(rest[k, k])
        return rest - column[:, None] * column, column

    factor = lax.scan(step, matrix, places)[1].T
    return jnp.where((jnp.diagonal(factor) > 0).all(), factor, jnp.nan)


@_on_each_matrix
def _substitute(matrix: Array, rhs: Array, left_side: bool, lower: bool, **params: Any) -> Array:
    if params["transpose_a"] == left_side:
        matrix, lower = matrix.T, not lower
    places = lax.iota("int32", len(matrix))

    def step(x: Array, k: Array) -> tuple[Array, None]:
        row = x[k] if params["unit_diagonal"] else x[k] / matrix[k, k]
        is_open = (places > k if lower else places < k)[:, None]
        return jnp.where(is_open, x - matrix[:, k, None] * row, x).at[k].set(row), None

    x = lax.scan(step, rhs if left_side else rhs.T, places, reverse=not lower)[0]
    return x if left_side else x.T


RESTATED: dict[str, Callable[..., Any]] = {
    "cholesky": _cholesky,
    "clamp": lambda low, x, high: lax.min(lax.max(low, x), high),
    "cumlogsumexp": _running_log_sum,
    "eq_to": lambda a, b: _rank(a) == _rank(b),
    "erf_inv": _inverse_erf,
    "integer_pow": _integer_power,
    "iota_2x32_shape": _counters,
    LAUNCH: in_plain_jax,
    "le_to": lambda a, b: _rank(a) <= _rank(b),
    "lt_to": lambda a, b: _rank(a) < _rank(b),
    "lu": _lu,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": lambda x, *terms, **_: functools.reduce(
        lambda total, term: total * x + term, terms[::-1], jnp.zeros_like(x)
    ),
    "random_bits": _on_each_key("random_bits", "bit_width", "shape", gives_keys=False),
    "random_fold_in": _on_each_key("fold_in"),
    "random_seed": _on_each_key("seed"),
    "random_split": _on_each_key("split", "shape"),
    "split": _split,
    "square": lambda x: x * x,
    "stack": lambda *parts, axis: lax.concatenate([jnp.expand_dims(x, axis) for x in parts], axis),
    "threefry2x32": _threefry,
    "tile": _tile,
    "top_k": _top,
    "triangular_solve": _substitute,
    "unstack": lambda x, axis: [
        lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])
    ],
}
