"""Each rule keeps JAX's meaning at the edges, and does nothing that C leaves undefined."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from benchmarks.grammar import OPERATIONS
from benchmarks.rewrites import differs_as_a_kernel
from jaxvi._kernel.elements import ELEMENTWISE
from tests.helpers import long
from tests.kernel.programs import in_c

EDGES = [
    np.nan,
    np.inf,
    -np.inf,
    0.0,
    0.5,
    -0.5,
    1.0,
    1.5,
    2.5,
    -3.0,
    1e-3,
    200.7,
    -4e9,
    1e19,
    3e38,
]
WHOLE = "int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"


def agrees(functions, cases, folder, tol=0.0):
    """Each of these functions, on each case."""
    every = lambda *args: {name: fn(*args) for name, fn in functions.items()}
    found, plain = (
        in_c(every, cases, folder),
        jax.jit(lambda *cases: lax.map(lambda c: every(*c), cases)),
    )
    for (path, ours), theirs in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(plain(*cases))
    ):
        assert ours.dtype == theirs.dtype, path
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, tol, tol, err_msg=str(path))
        else:
            np.testing.assert_array_equal(ours, theirs, err_msg=str(path))


def pairs(values, dtype):
    return tuple(np.array(list(itertools.product(values, repeat=2)), dtype).T)


def elementwise(kind):
    """All those in the table, each by the function of its name in `lax`."""
    found = {}
    for name, rules in ELEMENTWISE.items():
        fn = getattr(lax, f"bitwise_{name}", None) or getattr(lax, name, None)
        rule = next((text for kinds, text in rules.items() if kind in kinds), None)
        if fn and rule and not name.startswith("fm"):
            is_binary = "b" in rule.replace("{bits}", "").replace("abs", "").replace("cbrt", "")
            found[name] = fn if is_binary else lambda a, _, fn=fn: fn(a)
    return found


@pytest.mark.core
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_floats(dtype, tmp_path):
    functions = elementwise("f") | {
        "round": lambda a, b: (lax.round(a), jnp.round(a), lax.clamp(b, a, b + 1)),
        "powers": lambda a, _: [a**k for k in (0, 1, 2, 3, -1)] + [jnp.square(a), (a % 9) ** 7],
        "to": lambda a, _: [a.astype(other) for other in (*WHOLE, bool, "float32")],
        "halves": lambda a, _: [(300 * a).astype(t).astype(dtype) for t in ("float16", "bfloat16")],
        "bits": lambda a, _: lax.bitcast_convert_type(a, dtype.replace("float", "int")),
        "erf_inv": lambda a, b: lax.erf_inv(jnp.stack([a, a / 3, 1 - a])),
    }
    functions["zeros"] = lambda a, b: [1 / f(0 * a, 0 * b) for f in (lax.max, lax.min)]
    del functions["nextafter"]  # whose result beside 0 is subnormal
    agrees(functions, pairs(EDGES, dtype), tmp_path, 300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", WHOLE)
def test_integers(dtype, tmp_path):
    info = np.iinfo(dtype)
    values = {info.min, info.max, 0, 1, 2, 7, info.bits - 1, info.bits, 100}
    values |= {-1, -7} if info.min else set()
    functions = elementwise(np.dtype(dtype).kind) | {
        "python's": lambda a, b: (a // b, a % b, a**3),
        "to": lambda a, _: [a.astype(other) for other in (*WHOLE, bool, "float32", "float64")],
        "reduced": lambda *v: [
            f(jnp.stack(v)) for f in (jnp.max, jnp.min, jnp.prod, jnp.bitwise_and.reduce)
        ],
        "as an index": lambda a, _: lax.dynamic_slice(
            np.arange(9.0), [a], [2], allow_negative_indices=False
        ),
    }
    if not info.min:
        del functions["abs"]
    agrees(functions, pairs(sorted(values), dtype), tmp_path)


def matrices(*shape):
    """With ties, and in some cases NaN or an infinity."""
    rng = np.random.default_rng(0)
    values, odd = rng.integers(-2, 3, (60, *shape)) / 2, rng.random((60, *shape))
    odd[:20] = 1
    return np.select([odd < 0.05, odd < 0.1, odd < 0.15], [np.nan, np.inf, -np.inf], values)


@pytest.mark.core
def test_ties_and_nan_in_orders_and_reductions(tmp_path):
    along = jnp.argmax, jnp.argmin, jnp.sort, jnp.argsort, jnp.max, jnp.min, jnp.sum, jnp.prod
    along += jnp.cumsum, jnp.cumprod, lax.cummax, lax.cummin, jnp.any, jnp.all
    functions = {
        f"{f.__name__} {axis}": lambda a, f=f, axis=axis: f(a, axis=axis)
        for f in along
        for axis in (0, 1)
    } | {
        "backwards": lambda a: lax.cumsum(a, 1, reverse=True),
        "log sums": lambda a: lax.cumlogsumexp(jnp.nan_to_num(a, posinf=9), 1, reverse=True),
        "search": lambda a: (jnp.searchsorted(jnp.sort(a[0]), a[1]), jnp.nonzero(a[0], size=3)),
        "table": lambda a: jnp.interp(a[0], np.arange(-1.0, 2), np.array([3.0, 0, 7])),
        "two keys": lambda a: lax.sort((a[0], a[1], a[2]), num_keys=2),
        "top": lambda a: lax.top_k(jnp.nan_to_num(a), 3),
        "empty": lambda a: (a[:0].sum(0), a[:0].max(initial=-9), a[:0].T @ a[:0], a[:, :0] + 1),
        "one entry": lambda a: (jnp.sort(a[:1], 0), jnp.argmax(a[:1], 0), jnp.cumsum(a[:1], 0)),
    }
    agrees(functions, (matrices(3, 5),), tmp_path, 1e-15)


@pytest.mark.core
def test_indices_out_of_range(tmp_path):
    rng = np.random.default_rng(1)
    functions = {
        "window": lambda a, i: lax.dynamic_slice(a, i[:2], (2, 3)),
        "put": lambda a, i: lax.dynamic_update_slice(a, a[1:3, :2], i[:2]),
        "along": lambda a, i: jnp.take_along_axis(a, i[:, None], 1),
        "each row": lambda a, i: jax.vmap(lambda row, k: (row[k], row.at[k].add(1)))(a, i),
        "windows": lambda a, i: jax.vmap(lambda k: lax.dynamic_slice(a, (k, k), (2, 2)))(i),
        "puts": lambda a, i: jax.vmap(lambda k: lax.dynamic_update_slice(a, a[:2, 2:], (k, k)))(i),
        "whole numbers": lambda a, i: (i.at[i].get(mode="fill"), (a > 0).at[i].get(mode="fill")),
    }
    for mode in ("clip", "fill"):
        functions[f"get {mode}"] = lambda a, i, m=mode: (
            a.at[i].get(mode=m),
            a.at[i, i[::-1]].get(mode=m),
        )
        functions[f"set {mode}"] = lambda a, i, m=mode: a.at[:, i[0]].set(a[:, 0], mode=m)
        for join in ("add", "subtract", "multiply", "min", "max"):
            functions[join + mode] = lambda a, i, m=mode, j=join: getattr(a.at[i], j)(a, mode=m)
    agrees(functions, (matrices(4, 5), rng.integers(-7, 8, (60, 4))), tmp_path, 1e-15)


def test_shapes_and_products(tmp_path):
    table = np.arange(12.0).reshape(3, 4)
    pads = (-1, 2, 0), (-2, -1, 1), (0, -3, 2), (-5, 4, 0), (1, 0, 2)
    functions = {
        "pad": lambda a: [lax.pad(a[0], a[1, 0, 0], [p, q]) for p in pads for q in pads[:3]],
        "move": lambda a: (a.transpose(2, 0, 1).reshape(4, 6), lax.reshape(a, (24,), (1, 2, 0))),
        "cut": lambda a: (a[::-1, 1::2, ::-3], jnp.split(a, [1, 1], 2), jnp.unstack(a, axis=1)),
        "join": lambda a: (jnp.stack([a, -a], 2), jnp.tile(a, (2, 1, 3)), jnp.roll(a, 1, 2)),
        "cases": lambda a: lax.select_n((a > 0) + (a > 0.5).astype("int32"), a, -a, 2 * a),
        "products": lambda a: [
            jnp.einsum(rule, a, a)
            for rule in (
                "bij,bik->bjk",
                "ibj,kbj->bki",
                "abc,abc->",
                "abc,def->abcdef",
                "abc,dbc->da",
            )
        ],
        "tables": lambda a: (table @ a[0, 0], a[0, :, 0] @ table, table @ a[0].T, table.T @ a[0]),
        "sparse": lambda a: (
            sparse.BCOO((a[0, 0], np.array([[0, 1], [2, 3], [0, 1], [3, 4]])), shape=(3, 4))
            @ a[1, 0]
        ),
    }
    agrees(functions, (matrices(2, 3, 4)[:20],), tmp_path, 1e-15)


@pytest.mark.core
def test_loops_and_branches(tmp_path):
    def counted(a, body):
        return lax.while_loop(
            lambda c: c[0] < a[0, 0] * 3, lambda c: (c[0] + 1, *body(*c[1:])), (0, a, a.T, 2 * a)
        )

    halve = lambda v: lax.while_loop(lambda v: jnp.abs(v).sum() > 1, lambda v: v / 2, v)
    functions = {
        "carries that trade places": lambda a: counted(a, lambda x, y, z: (y, z, x)),
        "that read each other": lambda a: counted(a, lambda x, y, z: (x + y, y - x, z.T + z)),
        "one after its update": lambda a: counted(
            a, lambda x, y, z: (x.at[0].set(y[1]), x, z[::-1])
        ),
        "one value for two": lambda a: counted(a, lambda x, y, z: (w := x @ z, w, y)),
        "nested": lambda a: counted(
            a, lambda x, y, z: (halve(x + y), x, lax.cond(x[0, 1] > 0, jnp.sin, lambda v: v, z))
        ),
        "each part its own": lambda a: jax.vmap(halve)(9 * a),
        "backwards": lambda a: lax.scan(lambda c, v: (c + v, c * v), a[0], a, reverse=True),
        "no pass": lambda a: lax.scan(lambda c, v: (c + v, c), a[0], a[:0]),
        "switch": lambda a: lax.switch((4 * a[0, 0]).astype(int), [jnp.sin, jnp.flip, jnp.abs], a),
    }
    agrees(functions, (matrices(3, 3)[:20],), tmp_path, 1e-13)


def test_factorisations(tmp_path):
    solve, ways = lax.linalg.triangular_solve, list(itertools.product([False, True], repeat=4))
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    functions = {
        "lu": lambda a: (lax.linalg.lu(a), lax.linalg.lu(a[0, :3]), lax.linalg.lu(a[0, :, :2])),
        "solve": lambda a: (jnp.linalg.solve(*a), jnp.linalg.inv(a[0]), jnp.linalg.det(a[0])),
        "slope": jax.grad(lambda a: jnp.linalg.solve(*a).sum()),
        "cholesky": lambda a: jnp.linalg.cholesky(jnp.stack([a[0] @ a[0].T, -a[1] @ a[1].T])),
        "triangles": lambda a: [solve(*a, **dict(zip(names, way))) for way in ways],
    }
    agrees(functions, (np.random.default_rng(0).normal(size=(20, 2, 4, 4)),), tmp_path, 1e-9)


@pytest.mark.core
def test_random_numbers(tmp_path):
    def draws(seed):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 3), 4)
        normal = lax.map(lambda key: jax.random.normal(key, (2, 3)), keys)
        return normal, jax.random.randint(keys[seed % 4], (5,), 0, 9), jax.random.key_data(keys)

    given = jax.random.key(7)
    functions = {
        "draws": draws,
        "given": lambda s: jax.random.uniform(jax.random.fold_in(given, s)),
    }
    agrees(functions, (np.arange(20),), tmp_path, 1e-12)


@pytest.mark.parametrize("dtype", ["float64", long("float32")])
def test_random_functions(dtype):
    """The first seeds hold every operation of the grammar, and the others are drawn freely."""
    groups = np.resize(np.arange(len(OPERATIONS)), (-(-len(OPERATIONS) // 6), 6)).tolist()
    choices = [*groups, *[None] * 8]
    assert [seed for seed, own in enumerate(choices) if differs_as_a_kernel(seed, own, dtype)] == []
