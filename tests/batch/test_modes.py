"""`solve` works wherever JAX does."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi import methods, sets
from jaxvi._jax import internals
from tests.helpers import ROOT, close, finish, long, solved, start_script


def cubic(t, **options):
    return jaxvi.solve(jaxvi.mcp(lambda x: x**3 + x - t), jnp.ones_like(t), **options)


def is_right(x, t):
    close(x**3 + x, t)


@pytest.mark.long
@pytest.mark.core
def test_a_mesh_with_explicit_or_automatic_axes():
    code = """
    from tests.batch.test_modes import cubic, is_right
    t = np.linspace(1, 9, 16).reshape(8, 2)
    mesh = jax.make_mesh((4,), ("b",), axis_types=(jax.sharding.AxisType.Explicit,))
    split = jax.device_put(t, jax.NamedSharding(mesh, jax.P("b")))
    is_right(jax.jit(jax.vmap(cubic))(split).x, t)
    with jax.set_mesh(mesh):
        is_right(jax.jit(jax.vmap(cubic))(split).x, t)
        is_right(jaxvi.sweep(cubic, t).x, t)
        slopes = jax.jit(jax.grad(lambda t: jax.vmap(cubic)(t).x.sum()))(split)
    np.testing.assert_allclose(slopes, 1 / (3 * jax.vmap(cubic)(t).x ** 2 + 1))
    mesh = jax.make_mesh((4,), ("b",), axis_types=(jax.sharding.AxisType.Auto,))
    along = jax.NamedSharding(mesh, jax.P("b"))
    is_right(jax.jit(lambda t: jax.vmap(cubic)(t).x, in_shardings=along, out_shardings=along)(t), t)
    """
    finish(start_script(code, devices=4))


@pytest.mark.core
@pytest.mark.parametrize("kind", ["Explicit", long("Auto")])
@pytest.mark.parametrize("backend", ["auto", long("portable")])
def test_a_batch_stays_split_over_eight_devices(kind, backend, monkeypatch):
    monkeypatch.setenv("JAXVI_BACKEND", backend)
    code = """
    def nearest(t):  # (t - mean t) + 1/2, through a row
        problem = jaxvi.VI(jaxvi.Affine(jnp.eye(2), -t), sets.Polyhedron([[1.0, 1.0]], [1.0]))
        return jaxvi.solve(problem, fallback=sys.argv[2] == "portable").x

    def all_three(t):
        x, back = jax.vjp(jax.vmap(nearest), t)
        return x, jax.jvp(jax.vmap(nearest), (t,), (t,))[1], back(t)[0]

    t = 1 + np.random.default_rng(0).random((256, 2))
    mesh = jax.make_mesh((8,), ("b",), axis_types=(getattr(jax.sharding.AxisType, sys.argv[1]),))
    split = jax.device_put(t, jax.NamedSharding(mesh, jax.P("b")))
    with jax.set_mesh(mesh):
        compiled = jax.jit(all_three).lower(split).compile()
        results = compiled(split)
    assert not any(name in compiled.as_text() for name in ("all-gather", "all-to-all", "-permute"))
    for result, shift in zip(results, (0.5, 0, 0)):
        assert result.sharding.is_equivalent_to(split.sharding, 2)
        np.testing.assert_allclose(result, t - t.mean(1, keepdims=True) + shift, atol=1e-9)
    """
    finish(start_script(code, kind, backend, devices=8))


@pytest.mark.long
def test_strict_modes():
    t = jnp.array([2.0, 10.0])
    start = jnp.ones(2)

    def run(t):
        feasible = sets.Sublevel(lambda x: x @ x - 100.0)
        return jaxvi.solve(jaxvi.VI(lambda x: x**3 + x - t, feasible), start, history=8)

    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        with jax.transfer_guard("disallow"):
            found = run(t)
        slopes = jax.grad(lambda t: run(t).x.sum())(t)
    solved(found, [1, 2])
    close(slopes, [1 / 4, 1 / 13])


@pytest.mark.long
@pytest.mark.core
def test_a_named_axis_and_a_symbolic_batch():
    def numbered(t):
        return jaxvi.solve(jaxvi.VI(lambda x: x - t * jax.lax.axis_index("b")), 0.0).x

    close(jax.vmap(numbered, axis_name="b")(np.full(3, 2.0)), [0, 2, 4])
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), float)
    exported = jax.export.export(jax.jit(jax.vmap(lambda t: cubic(t).x)))(spec)
    t = np.arange(1.0, 11).reshape(5, 2)
    is_right(exported.call(t), t)


@pytest.mark.long
def test_a_while_loop_in_a_large_problem():
    def operator(x):
        doubled = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]
        return doubled + x.mean() - 5

    solved(jaxvi.solve(jaxvi.mcp(operator), np.zeros(401)), np.ones(401))


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxvi.solve(jaxvi.VI(lambda x: x - (1 + 2j)), 0.0),
        lambda: jaxvi.solve(jaxvi.VI(lambda x: x), 1j),
        lambda: jaxvi.solve(jaxvi.lcp([[1j]], [1.0]), [0.0]),
        lambda: jaxvi.solve(jaxvi.lcp([[1.0]], [1j])),
        lambda: sets.Ball(1.0, 1j).project([1.0]),
        lambda: sets.Sublevel(lambda x: x * 1j).project([1.0]),
    ],
)
def test_complex_numbers_are_refused(call):
    with pytest.raises(TypeError, match="real and imaginary"):
        call()


@pytest.mark.long
@pytest.mark.parametrize("precision", [None, "bfloat16"])
@pytest.mark.parametrize("kind", ["rows", "cone", "unroll"])
def test_no_product_of_ours_runs_in_tf32(kind, precision):
    def loss(M):
        feasible = sets.PSDCone() if kind == "cone" else sets.Polyhedron(M[:2], np.ones(2, "f4"))
        options = (
            dict(derivative="unroll", method=methods.Newton(), max_steps=4)
            if kind == "unroll"
            else {}
        )
        problem = jaxvi.VI(jaxvi.Affine(M, 1.0), feasible)
        return jaxvi.solve(problem, np.zeros((2, 2), "f4"), **options).x.sum()

    with jax.default_matmul_precision(precision):
        program = jax.jit(jax.vmap(jax.grad(loss))).trace(np.ones((3, 4, 4), "f4"))
        text = program.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and [line for line in products if "HIGHEST, HIGHEST" not in line] == []


def test_unstable_parts_of_jax_are_named_in_one_file():
    unstable = re.compile(
        r"jax\.(_src|core|extend|interpreters|experimental|custom_batching)|import jaxlib"
    )
    files = [
        path.name for path in (ROOT / "jaxvi").rglob("*.py") if unstable.search(path.read_text())
    ]
    assert files == ["internals.py"]


@pytest.mark.long
def test_an_untried_version_gets_plain_programs(monkeypatch):
    monkeypatch.setattr("jaxlib.__version__", "9.0.0")
    run = jax.jit(jax.vmap(lambda t: jaxvi.solve(jaxvi.lcp(np.eye(7), -t)).x))
    assert "xla_cpu_small_call" not in run.lower(np.ones((3, 7))).as_text()
    close(run(np.ones((3, 7))), np.ones((3, 7)))


@pytest.mark.core
def test_this_version_of_jax_has_every_optional_name():
    assert internals._missing == []


WITHOUT_OPTIONAL_NAMES = """
import pkgutil, warnings
import jax, numpy as np
from jax.experimental import sparse

def gone(path):
    raise AttributeError(path)

pkgutil.resolve_name, resolve_name = gone, pkgutil.resolve_name
import jaxvi
pkgutil.resolve_name = resolve_name

rng = np.random.default_rng(0)
links = rng.uniform(size=(300, 300)) < 0.01
M, x = 9 * np.eye(300) + links + links.T, rng.uniform(1, 2, 300)
with warnings.catch_warnings(record=True) as said:
    large = jaxvi.solve(jaxvi.lcp(sparse.BCOO.fromdense(M), -M @ x))
    small = jaxvi.sweep(lambda q: jaxvi.solve(jaxvi.lcp(np.eye(3), -q)).x, x.reshape(-1, 3))
assert large.success and np.allclose(large.x, x, 1e-3) and np.allclose(small.ravel(), x)
print(*(warning.message for warning in said), sep="\\n")
"""


@pytest.mark.long
@pytest.mark.parametrize("backend", ["auto", "kernel"])
def test_without_the_optional_names_of_jax_only_speed_is_lost(backend):
    command, env = [sys.executable, "-c", WITHOUT_OPTIONAL_NAMES], {"JAXVI_BACKEND": backend}
    done = subprocess.run(command, cwd=ROOT, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stdout.count("jaxvi finds no jax.") == 1


@pytest.mark.core
def test_functions_that_jax_restates_late():
    def run(q):
        level = lambda x: jnp.searchsorted(np.array([-9.0, 9.0]), x)
        operator = lambda x: jnp.einsum("ij,j,j->i", np.eye(3), x, level(x)) + x**3 - q
        return jaxvi.solve(jaxvi.mcp(operator), np.zeros(3), fallback=False).x

    x = np.random.default_rng(0).uniform(1, 2, (20, 3))
    close(jax.jit(jax.vmap(run))(x + x**3), x)
