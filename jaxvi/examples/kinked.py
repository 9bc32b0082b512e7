"""Problems with point-to-set operators or kinked constraints."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi import VI, Affine, Subdifferential, Sum
from jaxvi.examples.base import Example, points
from jaxvi.sets import Projection, Sublevel


def _minimise(f: Any, starts: Any, known: Any, optimum: float) -> Example:
    return Example(VI(Subdifferential(f)), points(*starts), points(known), None, f, optimum)


def cb2() -> Example:
    """Minimise the largest of three functions, along a curved and kinked valley."""

    def f(x: Array) -> Array:
        a, b = x
        return jnp.max(jnp.stack([a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)]))

    return _minimise(f, ([1, -0.1], [2, 2]), [1.13903765199, 0.899559938395], 1.95222449387)


def lq() -> Example:
    """Minimise a function that is linear inside the unit disc and kinked on its circle."""
    f = lambda x: -x.sum() + jnp.maximum(0, x @ x - 1)
    return _minimise(f, ([-0.5, -0.5],), [0.5**0.5] * 2, -(2**0.5))


def maxquad() -> Example:
    """Minimise the largest of five quadratics in ten unknowns; four meet at the solution."""
    i, k = np.arange(1, 11), np.arange(1, 6)[:, None]
    upper = np.triu(np.exp(i[:, None] / i) * np.cos(i[:, None] * i), 1) * np.sin(k)[..., None]
    off = upper + upper.transpose(0, 2, 1)
    forms = off + np.eye(10) * (i / 10 * np.abs(np.sin(k)) + np.abs(off).sum(2))[..., None]
    pulls = np.exp(i / k) * np.sin(i * k)
    known = [-0.126256580775, -0.0343783025620, -0.00685719832698, 0.0263606582463]
    known += [0.0672949226897, -0.278399500752, 0.0742186645447, 0.138524047837]
    known += [0.0840312231253, 0.0385803097727]
    f = lambda x: jnp.max((forms @ x - pulls) @ x)
    return _minimise(f, ([1] * 10, [0] * 10), known, -0.841408334596)


def _rosen_suzuki_cost(x: Array) -> Array:
    return jnp.sum((jnp.array([1, 1, 2, 1]) * x + jnp.array([-5, -5, -21, 7])) * x)


def _rosen_suzuki_rows(x: Array) -> Array:
    squares = jnp.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]], x.dtype)
    linear = jnp.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]], x.dtype)
    return jnp.sum((squares * x + linear) * x, axis=1) - jnp.array([8, 10, 5], x.dtype)


def rosen_suzuki(form: Literal["vector", "maximum", "penalty"] = "vector") -> Example:
    """A quadratic under three quadratic constraints, as a vector, a maximum or a penalty."""
    cost, rows, known = _rosen_suzuki_cost, _rosen_suzuki_rows, [0, 1, 2, -1]
    if form == "penalty":
        f = lambda x: cost(x) + 10 * jnp.maximum(rows(x).max(), 0)
        return _minimise(f, ([0] * 4,), known, -44.0)
    if form not in ("vector", "maximum"):
        raise ValueError(f'`form` must be "vector", "maximum" or "penalty", got {form!r}.')
    feasible = Sublevel(rows if form == "vector" else lambda x: rows(x).max(), slater=np.zeros(4))
    multipliers = np.array([1.0, 0, 2] if form == "vector" else [3.0])
    problem = VI(jax.grad(cost), feasible)
    return Example(problem, points([0] * 4), points(known), multipliers, cost, -44.0)


def over_minimisers() -> Example:
    """The splitting paper's special case A1: a VI over argmin f, which has no Slater point.

    Here f = |x1 + x2 - 2|, and the solution is the point of that line nearest to (3, 0).
    """
    problem = VI(Affine(np.eye(2), [-3.0, 0.0]), Sublevel(lambda x: jnp.abs(x.sum() - 2)))
    return Example(problem, points([0, 0]), points([2.5, -0.5]))


def composite() -> Example:
    """Special case A2: minimise p1(Lx) + p2(x), over the pairs (x, y) with Lx = y.

    Here p1 is the 1-norm, L takes differences, and p2 = |x - (0, 0.5, 4)|^2 / 2.
    """
    differences, target = np.diff(np.eye(3), axis=0), np.array([0.0, 0.5, 4.0])
    inverse = np.linalg.inv(np.eye(3) + differences.T @ differences)

    def onto_graph(pair: Any) -> tuple[Array, Array]:
        x = inverse @ (pair[0] + differences.T @ pair[1])
        return x, differences @ x

    terms = Sum(
        Subdifferential(lambda pair: jnp.abs(pair[1]).sum()),
        Subdifferential(lambda pair: jnp.sum((pair[0] - target) ** 2) / 2),
    )
    start, known = points([0, 0, 0], [0, 0]), points([0.75, 0.75, 3], [0, 2.25])
    return Example(VI(terms, Projection(onto_graph)), (start,), (known,))


def saddle() -> Example:
    """Special case A3: min over x1, max over x2, of p1(x1) - p2(x2) + <x2, L x1>.

    Here p1 is the 1-norm, L = diag(1, 2), and p2 = |x2|^2 / 2 + <(3, 0.25), x2>.
    """
    gains, shift = np.array([1.0, 2.0]), np.array([3.0, 0.25])
    terms = Sum(
        Subdifferential(lambda pair: jnp.abs(pair[0]).sum()),
        lambda pair: (gains * pair[1], pair[1] + shift - gains * pair[0]),
    )
    return Example(VI(terms), (points([0, 0], [0, 0]),), (points([2, 0], [-1, -0.25]),))
