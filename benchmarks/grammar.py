"""Random functions of a vector, drawn from the operations of `jax.numpy`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SIZE = 6


def _misnamed(name: str, value: Callable[..., Any], slope: Callable[..., Any]) -> Any:
    """A user's rule for a derivative, on a function that bears the name of another."""
    fn = lambda x: value(x)
    fn.__name__ = name
    fn = jax.custom_jvp(fn)
    fn.defjvp(lambda x, dx: (fn(*x), slope(*x) * dx[0]))
    return fn


@jax.jit
def hypot(a: Any, b: Any) -> Any:
    return jnp.sqrt(1 + a * a + 2 * b * b)


_RULES = [
    _misnamed("relu", lambda x: jnp.maximum(x, 0), lambda x: jnp.where(x > 0, 1, 0.1)),
    _misnamed("relu6", jnp.tanh, jnp.cos),
    _misnamed("with_ties_broken", jnp.abs, lambda x: 2 + 0 * x),
    _misnamed("any_lane", jnp.round, jnp.ones_like),
    jax.custom_jvp(jnp.floor),
]
_RULES[-1].defjvps(lambda dx, _, x: 0.5 * dx)


def _near_tie(a: Any, rng: Any) -> Any:
    """The largest entry comes twice, the second time a last place or two higher."""
    top, eps = lax.stop_gradient(jnp.abs(a).max() + 1), jnp.finfo(a.dtype).eps
    first, second = rng.permutation(SIZE)[:2]
    return jnp.where(
        np.arange(SIZE) == first, top, jnp.where(np.arange(SIZE) == second, top * (1 + 2 * eps), a)
    )


@jax.jit
def _while(a: Any, b: Any, count: Any) -> Any:
    step = lambda c: (jnp.sin(c[0]) + jnp.roll(b, 1) / 2, c[1] + 1)
    return lax.while_loop(lambda c: c[1] < count, step, (a, jnp.zeros_like(count)))[0]


@jax.jit
def _scans(a: Any, b: Any) -> Any:
    backwards = lax.scan(lambda c, v: (jnp.sin(c + v),) * 2, b[0], a, reverse=True)[1]
    return lax.fori_loop(0, 3, lambda k, c: jnp.cos(c) * b[k], backwards)


@jax.jit
def _branches(a: Any, p: Any, b: Any, i: Any) -> Any:
    either = lax.cond(p[1], lambda: a[::-1] * b, lambda: jnp.sin(b))
    return lax.switch(i[2], [jnp.sin, jnp.flip, jnp.negative], either)


def _widened(i: Any, short: str, wide: Any) -> Any:
    """Numbers that are exact in a short type, and sums of products that only the wide one holds."""
    whole = (i % 97 + 2 ** (jnp.finfo(short).nmant // 2 + 1)).astype(short)
    return jnp.sin(jnp.matmul(_table(whole), whole, preferred_element_type=wide))


_square = lambda rng: rng.normal(size=(SIZE, SIZE))
_places = lambda rng: rng.integers(-2, SIZE + 1, SIZE)  # some twice, some from the end or outside
_table = lambda v: jnp.tile(v, SIZE + 1)[: SIZE * (SIZE + 1)].reshape(SIZE, SIZE + 1)[:, :SIZE]

#: The kinds of the result and of the operands (f: floats, i: integers, b: booleans), and the
#: operation, which also gets a random generator for its constants.
OPERATIONS: list[tuple[str, Callable[..., Any]]] = [
    ("fff", lambda r, a, b: a * b + r.normal()),
    ("fff", lambda r, a, b: a / (1.5 + jnp.cos(b)) - b),
    ("ff", lambda r, a: jnp.exp(-a * a) + jnp.log(0.1 + a * a)),
    ("ff", lambda r, a: (1 + a * a) ** r.uniform(-2, 1) + jnp.tanh(a) ** 3),
    ("fff", lambda r, a, b: jnp.maximum(a, b + r.normal()) - jnp.abs(b - r.normal())),
    ("ff", lambda r, a: jax.nn.relu(a + r.normal()) + jax.nn.softplus(a) + jax.nn.softmax(a)),
    ("fff", lambda r, a, b: hypot(a, b) - jnp.hypot(a, 1 + b * b)),
    ("ff", lambda r, a: _RULES[r.integers(len(_RULES))](a + r.normal())),
    ("ff", lambda r, a: _square(r).astype(a.dtype) @ a / 3),
    ("fff", lambda r, a, b: (jnp.outer(a, b) @ _table(a)).mean(0) / 3),
    ("ff", lambda r, a: jnp.pad(a[1:4], (1, 2)) + jnp.concatenate([a[4:], a[::-1][:4]])),
    ("ff", lambda r, a: jnp.diff(jnp.pad(a, 1), 2) + lax.pad(a[::2], a[0], [(0, 1, 1)])),
    ("ff", lambda r, a: a[_places(r)] + a.at[_places(r)].get(mode="fill", fill_value=0.5)),
    ("ffi", lambda r, a, i: a[i % SIZE] + a[i[0]]),
    ("fff", lambda r, a, b: a.at[_places(r)].add(b).at[r.permutation(SIZE)[:2]].set(b[:2])),
    ("fffi", lambda r, a, b, i: a.at[i].add(b, mode="drop").at[i[1] % SIZE].set(b[0])),
    ("ffi", lambda r, a, i: lax.dynamic_update_slice(a, lax.dynamic_slice(a, [i[0]], [2]), [i[1]])),
    ("ff", lambda r, a: jnp.cumsum(a) / 3 + a.sum() / 5 - jnp.tanh(a).prod()),
    (
        "ff",
        lambda r, a: (a + r.normal(size=SIZE).astype(a.dtype)).max() - a.reshape(2, 3).T.ravel(),
    ),
    ("ff", lambda r, a: jnp.sort(a + r.normal(size=SIZE).astype(a.dtype))),
    ("ff", lambda r, a: a - a[jnp.argmax(_near_tie(a, r))] + jnp.argmin(-_near_tie(a, r)) / 8),
    ("ffbf", lambda r, a, p, b: jnp.where(p, a, b)),
    ("ffi", lambda r, a, i: a + jnp.sin(i.astype(a.dtype))),
    ("fff", lambda r, a, b: _scans(a, b)),
    ("fffi", lambda r, a, b, i: a + _while(*lax.stop_gradient((a, b)), i[0] % 4)),
    ("ffbfi", lambda r, *operands: _branches(*operands)),
    ("ffi", lambda r, a, i: a + _widened(i, "bfloat16", a.dtype)),
    ("ffi", lambda r, a, i: a + _widened(i, "float32" if a.dtype == float else "float16", a.dtype)),
    ("if", lambda r, a: jnp.floor(20 * jnp.sin(a) + r.uniform()).astype("int32")),
    ("iii", lambda r, i, j: (i * j + i // 3 - (j >> 1) ^ i) % 23 - 5),
    ("iii", lambda r, i, j: (_table(9 * i).astype("int8") @ j.astype("int8")).astype("int32")),
    (
        "iii",
        lambda r, i, j: jnp.matmul(
            _table(9 * i).astype("int8"), j.astype("int8"), preferred_element_type="int32"
        ),
    ),
    (
        "ii",
        lambda r, i: (_table(i).astype("uint8") @ _table(i).astype("uint8")).max(0).astype("int32"),
    ),
    (
        "iib",
        lambda r, i, p: (
            jnp.cumsum(p, dtype="int32") + i.at[_places(r)].add(i) + jnp.argmax(p).astype("int32")
        ),
    ),
    ("ibb", lambda r, p, q: (_table(p) @ _table(q)).sum(1, "int32")),
    ("ibb", lambda r, p, q: jnp.matmul(_table(p), q, preferred_element_type="int32")),
    ("bff", lambda r, a, b: a > b + r.normal()),
    ("bi", lambda r, i: i % 3 == 0),
    ("bbb", lambda r, p, q: (p & ~q[::-1]) | (p ^ q).all()),
    ("bb", lambda r, p: (_square(r) > 0.7) @ p),
    ("bbb", lambda r, p, q: p.at[_places(r)].max(q) & (p @ q)),
]


def random_function(seed: int, choices: Sequence[int] | None = None) -> Callable[[Any], Any]:
    """Four operations, or those chosen, each on earlier results. All of them show in the value."""

    def fn(x: Any) -> Any:
        rng, made = np.random.default_rng(seed), {"f": [x], "i": [], "b": []}
        firsts = {"i": lambda: jnp.floor(7 * x + 0.3).astype("int32"), "b": lambda: x > 0.1}

        def operand(kind: str) -> Any:
            earlier = made[kind][-2:] or [firsts[kind]()]
            return earlier[rng.integers(len(earlier))]

        for choice in rng.integers(len(OPERATIONS), size=4) if choices is None else choices:
            (kind, *kinds), operation = OPERATIONS[choice]
            result = operation(rng, *map(operand, kinds))
            made[kind].append(result.astype(x.dtype) if kind == "f" else result)
        return sum(made["f"] + [jnp.sin(v.astype(x.dtype)) for v in made["i"] + made["b"]])

    return fn


def sliced_game(players: int, size: int = 5, seed: int = 0) -> tuple[Callable[..., Any], Any, Any]:
    """A game's conditions as slices, pads and concatenations of one vector, and their bounds."""
    n, rng = players * size, np.random.default_rng(seed)
    root = rng.normal(size=(n, n))
    matrix, weights = root @ root.T + np.eye(n), rng.normal(size=(players, size))
    own = lambda x, i: x[size * i : size * (i + 1)]
    others = lambda x, i: x[size * (i + 1) % n] - 3 * x[(size * (i + 1) + 2) % n]
    row = lambda x, i: weights[i] @ own(x, i) + others(x, i) - 2
    lagrangian = lambda x, price, i: own(x, i) @ (own(matrix, i) @ x) + price * row(x, i)

    def conditions(v: Any) -> Any:
        x, prices = v[:n], v[n:]
        slopes = [own(jax.grad(lagrangian)(x, prices[i], i), i) for i in range(players)]
        return jnp.concatenate([*slopes, jnp.stack([-row(x, i) for i in range(players)])])

    lower = np.repeat([1.0, 0.0], [n, players])
    return conditions, lower, np.repeat([5.0, np.inf], [n, players])
