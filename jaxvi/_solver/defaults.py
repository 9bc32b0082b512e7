"""Which methods run, and in which order, when the user names none."""

from jaxvi._form.flat import Flat
from jaxvi._form.lifted import dual_size, structure
from jaxvi._form.pieces import Pieces
from jaxvi._form.structure import DENSE_AFTER_KRYLOV
from jaxvi._jax.smoothness import Shape
from jaxvi.methods import (
    CyclicHalfspaces,
    Ellipsoid,
    Extragradient,
    InteriorPoint,
    Newton,
    OuterApproximation,
    ParallelHalfspaces,
    Pivoting,
    RelaxedSplitting,
    Restarted,
)
from jaxvi.methods.base import Method
from jaxvi.methods.newton._continuation import BriefNewton, Continuation
from jaxvi.methods.newton._least_squares import LeastSquares
from jaxvi.methods.newton._logarithmic import Logarithmic
from jaxvi.methods.newton._piecewise import Piecewise
from jaxvi.methods.newton._rescue import Rescue
from jaxvi.methods.newton._restated import Factorised

_PIVOTING = 200  # unknowns and rows
_ELLIPSOID = 40  # unknowns
_INTERIOR = 40  # unknowns
_PARALLEL = 200  # components


def default_chain(flat: Flat, is_warm: bool = False) -> tuple[Method, ...]:
    """The first choice, then what runs if that is not certified. A warm start has duals."""
    if not flat.is_plain:
        smooth = (LeastSquares(),) if flat.has_tangents and not flat.is_kinked else ()
        few = sum(group.count for group in flat.components) <= _PARALLEL
        last = (
            (ParallelHalfspaces() if few else CyclicHalfspaces())
            if flat.components
            else OuterApproximation()
        )
        return smooth if smooth and last._objection(flat) else (*smooth, last)
    if flat.is_kinked:
        exact = piecewise_chain(flat)
        # Newton is exact where one smooth piece binds, and gives up soon where several do.
        single = () if exact or flat.is_set_valued or not flat.has_tangents else (Newton(),)
        return *exact, *(_ellipsoid(flat) or single), RelaxedSplitting()
    return _smooth_chain(flat, is_warm) if flat.has_tangents else (Restarted(Extragradient()),)


def _smooth_chain(flat: Flat, is_warm: bool) -> tuple[Method, ...]:
    region, linear = flat.region, structure(flat, rows=True)
    first_order, is_affine = Restarted(Extragradient()), flat.shape <= Shape.AFFINE
    rescue = () if is_affine and region.is_polyhedron else (Rescue(),)
    projects = bool(region.patches) or flat.resolvent is not None
    remedies = (Continuation(), *rescue) if projects else rescue
    if not linear.is_direct:
        fits = not is_affine and flat.size + dual_size(flat, rows=True) <= DENSE_AFTER_KRYLOV
        return Newton(), *map(Factorised, remedies if fits else ()), first_order, Newton()
    if projects:
        second = (Newton(),) if is_affine else (BriefNewton(), *remedies)
        return *second, first_order, Newton()
    if flat.has_logarithm and region.has_bounds and region.shape < Shape.ROOTED:
        many = flat.size > _INTERIOR and not region.has_formula
        return Logarithmic(Newton()), Newton(), *[InteriorPoint()] * many, *rescue
    if region.shape == Shape.ROOTED:  # a norm may have its kink at the solution
        return Newton(), InteriorPoint(), *rescue, *_ellipsoid(flat)
    if rescue:
        if flat.size <= _INTERIOR or region.has_formula:
            return Newton(), *rescue
        has_barriers = region.has_bounds or region.inequalities
        if linear.pattern and has_barriers and flat.shape < Shape.KINKED and not is_warm:
            return InteriorPoint(), Newton(), *rescue
        return Newton(), InteriorPoint(), *rescue
    pivots = flat.affine is not None and flat.size + dual_size(flat, rows=True) <= _PIVOTING
    exact: tuple[Method, ...] = (Pivoting(),) if pivots else ()
    # Newton's steps change few bounds at a time, which is slow where there are many.
    many = flat.size > (_INTERIOR if region.rows else _PIVOTING) and (
        region.rows or (region.has_bounds and linear.pattern)
    )
    if many or (exact and not region.has_formula):
        return *exact, InteriorPoint(), Newton()
    # Every stage costs compile time, and only general rows can be too degenerate for Newton.
    if not region.has_formula:
        return Newton(), InteriorPoint()
    # Conditions that were written out by hand may be far from monotone, and singular everywhere.
    return (*exact, Newton()) if exact else (Newton(), Rescue())


def piecewise_chain(flat: Flat) -> tuple[Piecewise, ...]:
    """Empty if the kinks cannot be lifted, or the lifted problem is too large to factorise."""
    if (pieces := Pieces.of(flat)) is None:
        return ()
    if not (linear := structure(pieces.smooth, rows=True)).is_direct:
        return ()
    first = Newton() if flat.region.patches else InteriorPoint()
    sure = Piecewise(first, pieces), Piecewise(Rescue(), pieces)
    quick = pieces.condensed() if linear.is_dense and not flat.region.patches else None
    return (Piecewise(first, quick), *sure) if quick else sure


def _ellipsoid(flat: Flat) -> tuple[Method, ...]:
    fits = flat.size <= _ELLIPSOID and Ellipsoid._objection(flat) is None
    return (Ellipsoid(),) if fits else ()


def unrolled_default(flat: Flat) -> Method:
    """The one method whose steps are differentiated."""
    if not flat.is_plain:
        return default_chain(flat)[-1]
    return RelaxedSplitting() if flat.is_kinked else Newton()
