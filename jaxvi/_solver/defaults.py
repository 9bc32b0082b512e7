"""Which methods run, and in which order, when the user names none."""

from jaxvi._form.flat import Flat
from jaxvi._form.lifted import dual_size, structure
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
from jaxvi.methods.newton._least_squares import LeastSquares

_PIVOTING = 200  # unknowns and rows
_ELLIPSOID = 40  # unknowns
_INTERIOR = 40  # unknowns
_PARALLEL = 200  # components


def default_chain(flat: Flat) -> tuple[Method, ...]:
    """The first choice, then what runs if that is not certified."""
    region = flat.region
    if not flat.is_plain:
        smooth = (LeastSquares(),) if flat.has_tangents and not flat.is_kinked else ()
        few = sum(group.count for group in flat.components) <= _PARALLEL
        last = (
            (ParallelHalfspaces() if few else CyclicHalfspaces())
            if flat.components
            else OuterApproximation()
        )
        return smooth if smooth and last._objection(flat) else (*smooth, last)
    small = flat.size <= _ELLIPSOID and region.row_count == region.inequalities
    rough: tuple[Method, ...] = (Ellipsoid(),) if small and flat.resolvent is None else ()
    if flat.is_set_valued:
        return (*rough, RelaxedSplitting())
    if flat.is_kinked:
        # Newton is exact where one smooth piece binds, and gives up soon where several do.
        return (*(rough or (Newton(),) * flat.has_tangents), RelaxedSplitting())
    first_order = Restarted(Extragradient())
    if not flat.has_tangents:
        return (first_order,)
    linear = structure(flat, rows=True)
    if region.patches or flat.resolvent is not None or not linear.is_direct:
        return Newton(), first_order, Newton()
    if (
        linear.pattern is not None
        and flat.size > _PIVOTING
        and flat.shape <= Shape.AFFINE
        and region.is_polyhedron
        and (region.has_bounds or region.rows)
    ):
        return InteriorPoint(), Newton()
    if region.shape == Shape.ROOTED:  # a norm may have its kink at the solution
        return Newton(), InteriorPoint(), *rough
    pivots = flat.affine is not None and flat.size + dual_size(flat, rows=True) <= _PIVOTING
    exact: tuple[Method, ...] = (Pivoting(),) if pivots and region.is_polyhedron else ()
    large_lp = region.is_polyhedron and flat.size > _INTERIOR and flat.shape <= Shape.AFFINE
    if region.rows and (large_lp or (exact and not region.has_formula)):
        return *exact, InteriorPoint(), Newton()
    # Every stage costs compile time, and only general rows can be too degenerate for Newton.
    return (*exact, Newton()) if region.has_formula else (Newton(), InteriorPoint())


def unrolled_default(flat: Flat) -> Method:
    """The one method whose steps are differentiated."""
    if not flat.is_plain:
        return default_chain(flat)[-1]
    return RelaxedSplitting() if flat.is_kinked else Newton()
