"""Implicit derivatives: one rule for every problem, whatever method found the solution.

A solution w satisfies equations R(w, data) = 0, so dw = -(dR/dw)^-1 (dR/d data) d data.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._derivatives.failures import guarded
from jaxvi._derivatives.smoothing import barrier_equations, central_point
from jaxvi._form.backward_errors import accurate_tolerance
from jaxvi._form.certificates import Report, Verdict
from jaxvi._form.flat import Flat
from jaxvi._form.lifted import Lifted, structure
from jaxvi._form.pieces import Pieces
from jaxvi._form.residuals import natural, natural_jacobian, stacked
from jaxvi._form.slopes import step_near
from jaxvi._form.solution import Status
from jaxvi._form.structure import DENSE_AFTER_KRYLOV, fits_dense
from jaxvi._jax.batching import Tiles, only_where, run_tiled
from jaxvi._jax.loops import partial_jvp
from jaxvi._jax.settings import own_settings
from jaxvi._jax.smoothness import is_transposable
from jaxvi._jax.tracing import vary, varying_axes
from jaxvi._linalg import dense, krylov
from jaxvi._linalg.vectors import finite_or, norm
from jaxvi._solver.chain import run_chain
from jaxvi._solver.defaults import default_chain
from jaxvi.methods import InteriorPoint, Newton
from jaxvi.methods.newton._piecewise import Piecewise

T = TypeVar("T")


def _equations(
    flat: Flat, w: Array, scale: Array, mu: Array | None
) -> Callable[[Flat, Array], Array]:
    """As many equations as unknowns, with their scales fixed at w."""
    flat, w = lax.stop_gradient((flat, w))
    if mu is not None:
        return lambda data, v: barrier_equations(Lifted(data, scale), v, mu)
    if flat.is_plain:
        step = step_near(flat, w[: flat.size])
        return lambda data, v: natural(Lifted(data, scale), v, step)
    equations = stacked(flat, w)
    # More equations than unknowns: the normal equations, with the Jacobian held at w.
    pullback = jax.vjp(lambda v: equations(flat, v), w)[1]
    return lambda data, v: pullback(equations(data, v))[0]


@jax.custom_jvp
def _root(flat: Flat, w: Array, scale: Array, mu: Array | None) -> Array:
    """w, as the function of the problem that its equations define."""
    return w


@own_settings()
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    flat, _, scale, mu = primals
    w = _root(*primals)
    equations = _equations(flat, w, scale, mu)
    rhs = -partial_jvp(lambda data: equations(data, w), flat, tangents[0])[1]
    matvec = jax.linearize(lambda v: equations(flat, v), w)[1]
    held, at = lax.stop_gradient((flat, w))
    lifted, tol = Lifted(held, scale), accurate_tolerance(w.dtype)
    is_natural, is_small = mu is None and held.is_plain, fits_dense(held, len(scale))
    jacobian = lambda: natural_jacobian(lifted, at, step_near(held, at[: held.size]))

    def build() -> Array:
        if is_natural and lifted.is_box:
            matrix, rows, diagonal = jacobian()
            return matrix.scaled(rows).plus_diagonal(diagonal).todense()
        return jax.jacfwd(equations, 1)(held, at)

    def by_krylov(apply: Any, b: Array) -> Array:
        return krylov.differentiable_solve(
            apply, b, 1e-2 * tol, 20 * krylov.budget(len(b)), 100 * tol
        )[0]

    def checked(apply: Any, b: Array, x: Array, again: Callable[[], Array]) -> Array:
        missed = ~(norm(apply(x) - b) <= 10 * tol * norm(b)) & jnp.isfinite(b).all()
        return only_where(missed, again, x)

    if is_natural and lifted.structure.pattern is not None:
        matrix, rows, diagonal = jacobian()
        direct = matrix.solver(rows, diagonal, refinements=2)

        def solver(apply: Any, b: Array, transposed: bool) -> Array:
            x = jax.linear_transpose(direct, b)(b)[0] if transposed else direct(b)
            if is_small:
                return checked(apply, b, x, lambda: dense.solve_generalised(build, b, transposed))
            return checked(apply, b, x, lambda: by_krylov(apply, b))

    elif is_small:
        # Under `shard_map`, all that a solver closes over must vary, so it is given the matrix.
        ready = vary(build(), axes) if (axes := varying_axes(w)) else None

        def solver(apply: Any, b: Array, transposed: bool) -> Array:
            return dense.solve_generalised(build if ready is None else lambda: ready, b, transposed)

    elif len(w) <= DENSE_AFTER_KRYLOV and not varying_axes(w):

        def solver(apply: Any, b: Array, transposed: bool) -> Array:
            exact = lambda: dense.solve_generalised(build, b, transposed)
            one_by_one = lambda: run_tiled(exact, Tiles(1, 1))
            return checked(apply, b, by_krylov(apply, b), one_by_one)

    else:
        return w, by_krylov(matvec, rhs)
    ways = (False, True) if is_transposable(matvec, w) else (False,)
    solvers = (functools.partial(solver, transposed=way) for way in ways)
    return w, lax.custom_linear_solve(matvec, rhs, *solvers)


_root.defjvp(_root_jvp, symbolic_zeros=True)


def _smooth(flat: Flat) -> Pieces:
    if (pieces := Pieces.of(flat)) is None:
        raise TypeError(
            "This problem has no implicit derivative, since a kink of it is out of sight: in a "
            '`PointToSet`, a loop or a sort, or beside `within`. Pass `derivative="unroll"`; or '
            "write it with `abs`, `max`, `min` and `norm`, as a vector constraint, or as the "
            "`Resolvent` of an `Inclusion`."
        )
    return pieces


def _with_weights(flat: Flat, found: Verdict, sound: Array) -> tuple[Flat, Verdict, Array]:
    """The smooth problem and its solution, which is looked for if another method found x."""
    pieces = _smooth(flat)
    kept = jnp.full(pieces.kept, jnp.nan, found.x.dtype) if found.pieces is None else found.pieces

    def solve() -> tuple[Array, Array]:
        outcome = run_chain(
            [Piecewise(Newton() if flat.region.patches else InteriorPoint(), pieces)],
            flat,
            Report(found.x),
        )
        solved = outcome.status == Status.SOLVED.value
        return outcome.best.x, jnp.where(solved, jnp.asarray(outcome.best.pieces), jnp.nan)

    is_rough = (
        ~jnp.isfinite(kept).all()
        | (found.pieces is None)
        | (found.error > accurate_tolerance(kept.dtype))
    )
    x, kept = only_where(sound & is_rough, solve, (found.x, kept))
    w, duals = pieces.unpack(x, finite_or(kept))
    return pieces.smooth, found._replace(x=w, duals=duals), sound & jnp.isfinite(kept).all()


def _require_tangents(flat: Flat) -> None:
    if not flat.has_tangents:
        raise TypeError(
            "An implicit derivative needs forward-mode derivatives of the problem's functions; "
            "give callbacks and `custom_vjp` functions a `jax.custom_jvp` instead."
        )


def _polished(flat: Flat, found: Verdict, sound: Array) -> Verdict:
    """The exact solution near a rough one, where the default method finds it."""
    method = default_chain(flat, is_warm=True)[0]

    def polish() -> Verdict:
        outcome = run_chain([method], flat, Report(found.x, found.duals))
        solved = outcome.status == Status.SOLVED.value
        return jax.tree.map(lambda new, old: jnp.where(solved, new, old), outcome.best, found)

    return only_where(sound & (found.error > accurate_tolerance(found.x.dtype)), polish, found)


def _prepare(flat: Flat, fixed: Any, rough: bool) -> tuple[Any, Array]:
    found, sound, mu = fixed
    if flat.is_kinked and mu is not None:
        raise ValueError("`smoothing` needs a problem with no kinks: use `smoothing=0`.")
    if flat.is_kinked:
        (flat, found, sound), rough = _with_weights(flat, found, sound), False
    _require_tangents(flat)
    if mu is not None:
        lifted, w, centred = central_point(flat, found.x, mu)
        return (w, lifted.scale, mu), sound & centred
    if rough:
        found = _polished(flat, found, sound)
    # Rows keep a large problem sparse where a formula, as that of a simplex, would not.
    rows = flat.is_plain and not flat.region.patches and structure(flat, True).pattern is not None
    lifted = Lifted.of(flat, found.x, rows) if flat.is_plain else Lifted(flat, found.x[:0])
    return (lifted.join(found.x, found.duals), lifted.scale, None), sound


def implicit(
    flat: Flat,
    found: Verdict,
    solved: Array,
    outputs: Callable[..., T],
    smoothing: Array | None = None,
    rough: bool = False,
) -> T:
    """`outputs(flat, x, duals, F(x), mu)`, differentiable in all that the problem depends on.

    `rough` says that `found` may fall short of full accuracy.
    """

    def evaluate(flat: Flat, prepared: Any) -> T:
        w, scale, mu = prepared
        own, n = _smooth(flat).smooth if flat.is_kinked else flat, flat.size
        x, duals = Lifted(own, scale).split(_root(own, w, scale, mu))
        x, value = x[:n], own.operator(x)[:n]
        if flat.is_kinked:
            rows = flat.region.row_count
            duals = jnp.pad(duals[:rows], (0, flat.region.dual_size - rows))
        if not len(scale):
            duals = (
                flat.region.recover(x, -value)
                if flat.region.has_formula
                else jnp.zeros(flat.region.dual_size, x.dtype)
            )
        return outputs(flat, x, duals, value, mu)

    # The functions carry the derivative; declared matrices only save forming a Jacobian.
    rows = tuple(replace(r, matrix=lax.stop_gradient(r.matrix)) for r in flat.region.rows)
    flat = replace(
        flat, affine=lax.stop_gradient(flat.affine), region=replace(flat.region, rows=rows)
    )
    result = outputs(lax.stop_gradient(flat), found.x, found.duals, found.value, None)
    prepare = functools.partial(_prepare, rough=rough)
    return guarded(prepare, evaluate, flat, (found, solved, smoothing), result)
