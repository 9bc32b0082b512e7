"""After pivoting, the derivative needs no elimination of the whole system."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi import methods, sets
from jaxvi._linalg import generalised
from tests.helpers import close, monotone_matrix

PIVOTING, ROWS = methods.Pivoting(), np.array([[2.0, 1], [1, 2]])
SETS = {
    "orthant": lambda G, h: sets.NonNegative(),
    "lower": lambda G, h: sets.Box(h[0] - 1),
    "box": lambda G, h: sets.Box(-h, 2 * h),
    "rows": lambda G, h: sets.Polyhedron(G[:3], h[:3], G[3:], h[3:]),
    "working set": lambda G, h: sets.Polyhedron(G[:3], h[:3], G[3:], 0 * h[3:], -h, 2 * h),
}


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["orthant", "lower", "box", pytest.param("rows", marks=pytest.mark.core), "working set"]
)
def test_both_modes_against_differences_with_no_other_solver(name, monkeypatch):
    monkeypatch.setattr(generalised, "solve", lambda system, b, *_: (jnp.nan * b, 0 * b))
    rng, method = (
        np.random.default_rng(0),
        methods.ActiveSet() if name == "working set" else PIVOTING,
    )
    M, G = monotone_matrix(rng, 4), rng.normal(size=(4, 4)) * [[1], [30], [0.1], [1]]
    data = M, 3 * rng.normal(size=(20, 4)), G, rng.uniform(0.1, 1, 4)
    way = jax.tree.map(lambda part: rng.normal(size=part.shape), data)

    def run(t):
        M, qs, G, h = (part + t * change for part, change in zip(data, way))
        one = lambda q: jaxvi.solve(jaxvi.VI(jaxvi.Affine(M, q), SETS[name](G, h)), None, method)
        found = jax.vmap(one)(qs)
        return jnp.sin(found.x).sum() + found.multipliers.inequality.sum()

    slopes = jax.jit(lambda t: (run(t), jax.jacfwd(run)(t), jax.grad(run)(t)))
    difference = (slopes(1e-7)[0] - slopes(-1e-7)[0]) / 2e-7
    np.testing.assert_allclose(slopes(0.0)[1:], difference, rtol=1e-5)
    jax.clear_caches()  # nothing traced with the stand-in may outlive it


@pytest.mark.long
def test_a_basis_that_another_method_has_outrun():
    def run(slope, t):
        """With no slope there is no pivot, and the answer comes from a fall-back."""
        problem = jaxvi.VI(jaxvi.Affine(slope * jnp.eye(2), [-4.0, -5]), sets.Polyhedron(ROWS, t))
        return jaxvi.solve(problem).x

    slopes = jax.jit(jax.vmap(jax.jacrev(run, 1), (0, None)))(np.array([0, 0.1, 100]), np.ones(2))
    close(slopes, [np.linalg.inv(ROWS), np.linalg.inv(ROWS), np.zeros((2, 2))], 1e-10)


@pytest.mark.long
def test_a_matrix_that_only_rounding_makes_regular_gets_the_least_norm():
    roots = np.random.default_rng(0).normal(size=(30, 3, 2))
    far = sets.Polyhedron(np.ones((1, 3)), [1e6])

    def run(Q):
        x = lambda t: jaxvi.solve(jaxvi.VI(jaxvi.Affine(Q, -Q @ t), far)).x
        return jax.jacfwd(x)(np.ones(3))

    close(jax.jit(jax.vmap(run))(roots @ roots.mT), roots @ np.linalg.pinv(roots), 1e-7)


@pytest.mark.long
def test_twin_rows_that_move_together_count_as_one():
    """Rounding alone decides whether a twin binds, and all parts of the derivative must agree."""
    rng = np.random.default_rng(0)
    A, G = rng.normal(size=(2, 400, 4, 4))
    cases = A @ A.mT + np.eye(4), 9 * rng.normal(size=(400, 4)), G, rng.uniform(0.1, 1, (400, 4))

    def loss(h, Q, q, G, rows):
        problem = jaxvi.VI(jaxvi.Affine(Q, q), sets.Polyhedron(G[rows], h[rows]))
        return jnp.sin(jaxvi.solve(problem, None, PIVOTING).x).sum()

    slopes = lambda rows: jax.vmap(lambda *c: jax.grad(loss)(c[3], *c[:3], np.array(rows)))(*cases)
    twice, once = slopes([0, 1, 2, 3, 0, 1]), slopes([0, 1, 2, 3])
    solved = np.isfinite(twice + once).all(1)
    assert solved.mean() > 0.95
    close(twice[solved], once[solved], 1e-7)
