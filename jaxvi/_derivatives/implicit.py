"""Implicit derivatives: one rule for every problem, whatever method found the solution."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._derivatives.failures import guarded
from jaxvi._derivatives.linearisation import Linearisation
from jaxvi._derivatives.roots import root
from jaxvi._derivatives.sides import direction, nudged, one_sided, seeds_of
from jaxvi._derivatives.smoothing import central_point
from jaxvi._form.backward_errors import accurate_tolerance
from jaxvi._form.basis import Basis
from jaxvi._form.certificates import Report, Verdict
from jaxvi._form.flat import Flat
from jaxvi._form.lifted import Lifted, structure
from jaxvi._form.pieces import Pieces
from jaxvi._form.solution import Status
from jaxvi._jax.batching import only_where
from jaxvi._jax.loops import partial_jvp
from jaxvi._jax.pytree import select
from jaxvi._jax.tracing import close
from jaxvi._linalg.vectors import finite_or
from jaxvi._solver.chain import run_chain
from jaxvi._solver.defaults import default_chain
from jaxvi.methods import InteriorPoint, Newton
from jaxvi.methods.newton._piecewise import Piecewise

T = TypeVar("T")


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


def _polished(flat: Flat, found: Verdict, sound: Array, basis: Basis | None) -> Any:
    """The exact solution near a rough one, where the default method finds it, and its basis."""
    method = default_chain(flat, is_warm=True)[0]

    def polish() -> tuple[Verdict, Basis | None]:
        outcome = run_chain([method], replace(flat, is_hasty=True), Report(found.x, found.duals))
        is_better = (outcome.status == Status.SOLVED.value) | (
            outcome.best.residual < found.residual
        )
        return select(is_better, outcome.best, found), outcome.basis

    closed = close(polish)
    unused = closed.zeros()[1]
    is_rough = sound & (found.error > accurate_tolerance(found.x.dtype))
    return only_where(
        is_rough, closed, (found, unused if basis is None or unused is None else basis)
    )


def _prepare(
    data: Flat, tangents: Flat, fixed: Any, sound: Array, rough: bool, seeds: tuple[int, ...]
) -> tuple[Any, Array]:
    (found, mu, basis), flat = fixed, data
    if flat.is_kinked and mu is not None:
        raise ValueError("`smoothing` needs a problem with no kinks: use `smoothing=0`.")
    way = own_way = direction(data, tangents, seeds)
    if flat.is_kinked:
        (_, found, sound), rough = _with_weights(flat, found, sound), False
        flat, own_way = partial_jvp(lambda data: _smooth(data).smooth, data, way)
    _require_tangents(flat)
    if mu is not None:
        lifted, w, centred = central_point(flat, found.x, mu)
        return (Linearisation.at(lifted, w, mu), None, None), sound & centred
    if rough:
        found, basis = _polished(flat, found, sound, basis)
    lifted = (
        Lifted.of(flat, found.x, _by_rows(flat)) if flat.is_plain else Lifted(flat, found.x[:0])
    )
    piece = Linearisation.at(lifted, lifted.join(found.x, found.duals))
    piece, nudge = one_sided(piece, own_way, found.error, basis, sound)
    return (piece, None if nudge is None else (way, nudge), basis), sound


def _by_rows(flat: Flat) -> bool:
    """They show which constraints tie, and keep a problem sparse where a formula would not."""
    linear = structure(flat, rows=True)
    return linear.is_direct if flat.region.is_polyhedron else linear.pattern is not None


def implicit(
    flat: Flat,
    found: Verdict,
    solved: Array,
    outputs: Callable[..., T],
    smoothing: Array | None = None,
    rough: bool = False,
    basis: Basis | None = None,
) -> T:
    """`outputs(flat, x, duals, F(x), mu, side)`, differentiable in all that the problem holds.

    `side` says, if it is known, which bounds hold on the piece that is differentiated.
    `rough` says that `found` may fall short of full accuracy. A `basis` only saves work.
    """

    def evaluate(flat: Flat, prepared: Any) -> T:
        piece, nudge, basis = prepared
        flat, scale = flat if nudge is None else nudged(flat, *nudge), piece.lifted.scale
        own, n = _smooth(flat).smooth if flat.is_kinked else flat, flat.size
        x, duals = Lifted(own, scale).split(root(own, piece, basis))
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
        return outputs(
            flat, x, duals, value, piece.mu, None if piece.side is None else piece.side[:n]
        )

    # The functions carry the derivative; declared matrices only save forming a Jacobian.
    rows = tuple(replace(r, matrix=lax.stop_gradient(r.matrix)) for r in flat.region.rows)
    flat = replace(
        flat, affine=lax.stop_gradient(flat.affine), region=replace(flat.region, rows=rows)
    )
    result = outputs(lax.stop_gradient(flat), found.x, found.duals, found.value, None, None)
    prepare = functools.partial(_prepare, rough=rough, seeds=seeds_of(flat))
    return guarded(prepare, evaluate, flat, (found, smoothing, basis), solved, result)
