"""A solution as a root of R(w, data) = 0, so that dw = -(dR/dw)^-1 (dR/d data) d data."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._derivatives.smoothing import barrier_equations
from jaxvi._form.backward_errors import accurate_tolerance
from jaxvi._form.basis import Basis
from jaxvi._form.flat import Flat
from jaxvi._form.lifted import Lifted
from jaxvi._form.residuals import natural, natural_jacobian, stacked
from jaxvi._form.slopes import step_near
from jaxvi._form.structure import DENSE_AFTER_KRYLOV, fits_dense
from jaxvi._jax.batching import Tiles, only_where, run_tiled
from jaxvi._jax.loops import partial_jvp
from jaxvi._jax.settings import own_settings
from jaxvi._jax.smoothness import is_transposable
from jaxvi._jax.tracing import vary, varying_axes
from jaxvi._linalg import dense, krylov
from jaxvi._linalg.vectors import norm

_ROUNDING = 1000  # times eps: the backward error of a solve that is as good as a new elimination

Linear: TypeAlias = Callable[[Array], Array]
#: Takes the product with a matrix, a right-hand side, and whether that matrix is the transpose.
Solver: TypeAlias = Callable[[Linear, Array, bool], Array]


class _Natural(NamedTuple):
    """What the natural equations hold fixed."""

    step: Array
    move: Array

    @classmethod
    def at(cls, lifted: Lifted, w: Array) -> "_Natural":
        step = step_near(lifted.flat, w[: lifted.flat.size])
        return cls(step, step * lifted.operator(w))


def _equations(
    lifted: Lifted, w: Array, mu: Array | None, fixed: _Natural | None
) -> Callable[[Flat, Array], Array]:
    """As many equations as unknowns, with their scales fixed at w."""
    flat, scale = lifted
    if mu is not None:
        return lambda data, v: barrier_equations(Lifted(data, scale), v, mu)
    if fixed is not None:
        return lambda data, v: natural(Lifted(data, scale), v, *fixed)
    equations = stacked(flat, w)
    # More equations than unknowns: the normal equations, with the Jacobian held at w.
    pullback = jax.vjp(lambda v: equations(flat, v), w)[1]
    return lambda data, v: pullback(equations(data, v))[0]


def _by_krylov(apply: Linear, b: Array, transposed: bool = False) -> Array:
    tol, budget = accurate_tolerance(b.dtype), 20 * krylov.budget(len(b))
    return krylov.differentiable_solve(apply, b, 1e-2 * tol, budget, 100 * tol)[0]


def _or_else(quick: Solver, sure: Solver) -> Solver:
    """`sure` runs only where the result of `quick` does not meet the equations."""

    def solver(apply: Linear, b: Array, transposed: bool) -> Array:
        x, tol = quick(apply, b, transposed), accurate_tolerance(b.dtype)
        missed = ~(norm(apply(x) - b) <= 10 * tol * norm(b)) & jnp.isfinite(b).all()
        return only_where(missed, lambda: sure(apply, b, transposed), x)

    return solver


def _by_basis(basis: Basis, lifted: Lifted, w: Array, fixed: _Natural, sure: Solver) -> Solver:
    """Where it frees what the equations do, and has lost no digits; elsewhere `sure`."""
    units = jnp.concatenate([jnp.ones_like(w[: lifted.flat.size]), lifted.scale])
    is_free = basis.all_free()
    rows = jnp.where(is_free, 1 / (fixed.step * units), units)

    def solver(apply: Linear, b: Array, transposed: bool) -> Array:
        def attempt() -> tuple[Array, Array]:
            before, after = (1 / units, rows) if transposed else (rows, 1 / units)
            x = after * basis.solve(lifted.flat, before * b, transposed)
            allowed = _ROUNDING * jnp.finfo(b.dtype).eps * (norm(b) + norm(x))
            fits = ((natural_jacobian(lifted, w, *fixed)[2] == 0) == is_free).all()
            return x, ~(fits & (norm(apply(x) - b) <= allowed)) & jnp.isfinite(b).all()

        x, missed = run_tiled(attempt, Tiles(1, sys.maxsize, lanes=1))
        return only_where(missed, lambda: sure(apply, b, transposed), x)

    return solver


def _solver(
    lifted: Lifted, w: Array, equations: Any, fixed: _Natural | None, basis: Basis | None
) -> Solver | None:
    """For dR/dw, by structure and size; None if only Krylov steps are left."""
    flat, axes = lifted.flat, varying_axes(w)
    is_small = fits_dense(flat, len(lifted.scale))

    def build() -> Array:
        if fixed and lifted.is_box:
            matrix, rows, diagonal = natural_jacobian(lifted, w, *fixed)
            return matrix.scaled(rows).plus_diagonal(diagonal).todense()
        return jax.jacfwd(equations, 1)(flat, w)

    def by_dense(apply: Linear, b: Array, transposed: bool) -> Array:
        return dense.solve_generalised(build, b, transposed)

    if fixed and lifted.structure.pattern is not None:
        matrix, rows, diagonal = natural_jacobian(lifted, w, *fixed)
        direct = matrix.solver(rows, diagonal, refinements=2)
        by_factors = lambda _, b, way: jax.linear_transpose(direct, b)(b)[0] if way else direct(b)
        return _or_else(by_factors, by_dense if is_small else _by_krylov)
    if axes and is_small:
        # Under `shard_map`, all that a solver closes over must vary, so it is given the matrix.
        ready = vary(build(), axes)
        return lambda _, b, way: dense.solve_generalised(lambda: ready, b, way)
    if is_small and basis and fixed and lifted.is_box:
        return _by_basis(basis, lifted, w, fixed, by_dense)
    if is_small:
        return by_dense
    if axes or len(w) > DENSE_AFTER_KRYLOV:
        return None
    return _or_else(_by_krylov, lambda *args: run_tiled(lambda: by_dense(*args), Tiles(1, 1)))


@jax.custom_jvp
def root(flat: Flat, w: Array, scale: Array, mu: Array | None, basis: Basis | None) -> Array:
    """w, as the function of the problem that its equations define."""
    return w


@own_settings()
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    flat, _, scale, mu, basis = primals
    w = root(*primals)
    lifted, at = lax.stop_gradient((Lifted(flat, scale), w))
    fixed = _Natural.at(lifted, at) if mu is None and flat.is_plain else None
    equations = _equations(lifted, at, mu, fixed)
    rhs = -partial_jvp(lambda data: equations(data, w), flat, tangents[0])[1]
    matvec = jax.linearize(lambda v: equations(flat, v), w)[1]
    solver = _solver(lifted, at, equations, fixed, basis)
    if solver is None:
        return w, _by_krylov(matvec, rhs)
    ways = (False, True) if is_transposable(matvec, w) else (False,)
    solvers = (lambda apply, b, way=way: solver(apply, b, way) for way in ways)
    return w, lax.custom_linear_solve(matvec, rhs, *solvers)


root.defjvp(_root_jvp, symbolic_zeros=True)
