"""`export_c`: the files build under strict flags, pass the sanitizers, and give JAX's answers."""

import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi import Status, methods, sets
from tests.batch.test_portable import FORMS
from tests.helpers import close, long, monotone_matrix, project_on_psd
from tests.kernel.programs import cc, in_c


@pytest.mark.core
@pytest.mark.parametrize("dtype", ["float64", long("float32")])
def test_random_lcps_with_fall_backs_in_mixed_units(dtype, tmp_path):
    rng = np.random.default_rng(0)
    M, x = (
        np.array([monotone_matrix(rng, 5) for _ in range(300)]),
        rng.normal(size=(300, 5)).clip(0),
    )
    M[::5] -= M[::5].mT  # no principal pivot
    q = (x == 0) * rng.normal(size=x.shape).clip(0) - np.einsum("bij,bj->bi", M, x)
    M[1], q[1], q[2, 0] = 0, -1, np.nan
    units = 10 ** rng.uniform(-2, 2, (300, 1))
    cases = (M * units[..., None]).astype(dtype), (q * units).astype(dtype)
    found = in_c(lambda M, q: jaxvi.solve(jaxvi.lcp(M, q)), cases, tmp_path)
    assert found.x.dtype == dtype and not found.success[1:3].any() and found.success.sum() >= 295
    misfit = np.minimum(found.x, np.einsum("bij,bj->bi", M, found.x) + q)[found.success]
    close(misfit, 0 * misfit, 1e-7 if dtype == "float64" else 2e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", FORMS)
def test_each_form_with_its_fall_backs(name, tmp_path):
    targets = np.array([[1.0, -2.0, 3.0], [0.2, 0.1, -0.3], [np.nan, 0.0, 0.0]])
    run = lambda t: jaxvi.solve(*FORMS[name](t))
    ours, theirs = (
        in_c(run, (targets,), tmp_path),
        jax.vmap(lambda t: jaxvi.solve(*FORMS[name](t), fallback=False))(targets),
    )
    assert ours.success.tolist() == [True, True, False]
    close(ours[:2].x, theirs[:2].x, 1e-7)


@pytest.mark.long
def test_a_gradient_through_a_singular_jacobian_and_a_matrix_cone(tmp_path):
    twice = sets.Polyhedron(np.ones((2, 3)), 1.0)  # so its multipliers are not unique
    nearest = lambda t: jaxvi.solve(jaxvi.VI(jaxvi.Affine(np.eye(3), -t), twice), fallback=False).x
    both = lambda t, A: (jax.grad(lambda t: nearest(t)[0])(t), sets.PSDCone().project(A))
    rng = np.random.default_rng(0)
    slopes, cones = in_c(
        both, (1 + rng.random((50, 3)), A := rng.normal(size=(50, 5, 5))), tmp_path
    )
    close(slopes, np.tile([2 / 3, -1 / 3, -1 / 3], (50, 1)))
    close(cones, list(map(project_on_psd, A)), 1e-12)


@pytest.mark.long
def test_samples_and_a_batch_within_the_function(tmp_path):
    noisy = jaxvi.VI(jaxvi.Sampled(lambda x, key: x - 1 + 0.1 * jax.random.normal(key, (2,))))

    def run(seed):
        one = lambda key: jaxvi.solve(noisy, np.zeros(2), key=key, tol=0, max_steps=50).x
        return jax.vmap(one)(jax.random.split(jax.random.key(seed), 2))

    close(in_c(run, (np.arange(3),), tmp_path), jax.vmap(run)(np.arange(3)), 1e-9)


def controller():
    rng = np.random.default_rng(0)
    M, G = monotone_matrix(rng, 4), rng.normal(size=(12, 4))
    problem = lambda q: jaxvi.VI(jaxvi.Affine(M, q), sets.Polyhedron(G, 0.5))
    return lambda q, last: jaxvi.solve(problem(q), last, methods.ActiveSet(), fallback=False), M, G


@pytest.mark.parametrize("flags", ["-O0", "-O2", long("-O3"), long("-Os")])
def test_a_warm_start_and_the_stack_that_the_header_states(flags, tmp_path):
    (tick, M, G), q = controller(), np.random.default_rng(1).normal(size=(200, 4))
    last = jax.vmap(lambda q: tick(q, None))(q + 0.01)
    found = in_c(tick, (q, last), tmp_path, [flags])
    y, slack = found.multipliers.inequality, 0.5 - found.x @ G.T
    assert (found.status == Status.SOLVED).all() and found.steps.mean() < 1.2
    close((found.x @ M.T + q + y @ G, np.minimum(y, slack)), (0 * q, 0 * y))
    header = (tmp_path / "solve.h").read_text()
    assert re.search(
        r"const double \*in_last_multipliers_inequality, +/\* argument, of shape 12 ", header
    )
    assert "int32_t *out_status," in header and "0 for SOLVED" in header


def test_work_on_constants_is_done_at_export(tmp_path):
    table = np.random.default_rng(0).normal(size=(3, 3))
    fn = lambda x: jnp.linalg.svd(jnp.sin(table))[1] * x
    close(in_c(fn, (np.ones((1, 3)),), tmp_path), np.linalg.svd(np.sin(table))[1], 1e-14)
    assert "sin" not in (tmp_path / "solve.c").read_text()


def test_a_result_may_overwrite_an_argument_and_two_files_link_together(tmp_path):
    jaxvi.export_c(lambda a, b: (b[::-1] + 1, a), (np.zeros(3), np.zeros(3)), tmp_path, "trade")
    jaxvi.export_c(lambda: jnp.arange(3.0) ** 2, (), str(tmp_path), "squares")
    (tmp_path / "main.c").write_text(
        '#include "trade.h"\n#include "squares.h"\n'
        "int main(void) {\n  double a[3] = {7, 8, 9}, b[3];\n  squares(b);\n  trade(a, b, a, b);\n"
        "  return !(a[0] == 5 && a[2] == 1 && b[0] == 7 && b[2] == 9);\n}\n"
    )
    cc(tmp_path, "-O2", "main.c", "trade.c", "squares.c", "-lm")
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0


def test_users_names_reach_the_file_only_as_identifiers(tmp_path):
    keys = "a b", "a-b", "*/ #error", "größe", "\\", "", "int", "x" * 99, "x" * 98
    found = in_c(lambda *cases: cases[0], (dict.fromkeys(keys, np.ones((1, 2), "f4")),), tmp_path)
    header = (tmp_path / "solve.h").read_text()
    assert set(found) == set(keys) and header.isascii() and "#error" not in header


@pytest.mark.parametrize(
    "name",
    [
        "",
        "2x",
        "a b",
        "../up",
        "x\n",
        "_x",
        "é",
        "int",
        "sinf",
        "main",
        "free",
        "size_t",
        "jv_add",
        3,
    ],
)
def test_a_name_that_c_cannot_take(name, tmp_path):
    with pytest.raises(ValueError, match="`name`"):
        jaxvi.export_c(jnp.sin, (1.0,), tmp_path / "out", name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("fn", "args", "error", "message"),
    [
        (jnp.linalg.eigh, (np.eye(2),), ValueError, "primitive `eigh`"),
        (lambda x: jnp.abs(x + 1j), (1.0,), ValueError, "complex"),
        (lambda x: jax.debug.print("{}", x), (1.0,), ValueError, "calls Python"),
        (
            lambda x: x @ x,
            (jax.ShapeDtypeStruct((800, 800), "f8"),),
            ValueError,
            "stack.*4,194,304",
        ),
        (jnp.sin, np.ones(2), TypeError, "a tuple"),
        (lambda x: x, ({"a": "text"},), TypeError, r"example_args\[0\]\['a'\]"),
    ],
)
def test_what_cannot_be_exported_is_named(fn, args, error, message, tmp_path):
    with pytest.raises(error, match=message):
        jaxvi.export_c(fn, args, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not shutil.which("clang"), reason="It needs clang.")
def test_clang_has_no_warning_either(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "clang")
    run = lambda t: (jaxvi.solve(*FORMS["rows"](t)).success, jnp.sort(t[:1]))
    assert in_c(run, (np.ones((1, 3)),), tmp_path, ["-O0"])[0]


def test_rules_in_jax_where_float64_is_off(tmp_path):
    factor = lambda A: jnp.linalg.cholesky(A @ A.T)
    with jax.enable_x64(False):
        close(in_c(factor, (np.tri(3, dtype="f4")[None],), tmp_path), np.tri(3))
