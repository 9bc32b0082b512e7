"""Which methods run, and in which order, when the user names none."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from jaxvi import _thresholds as thresholds
from jaxvi._form.entry import flatten, prepare
from jaxvi._form.form import Form
from jaxvi._form.lifted import dual_size, structure
from jaxvi._form.pieces import Pieces
from jaxvi._form.reports import Report
from jaxvi._jax.pytree import PyTree, pytree_dataclass, static
from jaxvi._jax.settings import own_settings
from jaxvi._linalg.sparse import Sparse
from jaxvi._trace.cache import staged
from jaxvi._trace.smoothness import Shape
from jaxvi.methods._restated import Factorised, MatrixFree
from jaxvi.methods.base import Method, require_fit
from jaxvi.methods.chain import Chain
from jaxvi.methods.cutting.ellipsoid import Ellipsoid
from jaxvi.methods.first_order.extragradient import Extragradient
from jaxvi.methods.first_order.restarted import Restarted
from jaxvi.methods.halfspaces.cyclic_halfspaces import CyclicHalfspaces
from jaxvi.methods.halfspaces.outer_approximation import OuterApproximation
from jaxvi.methods.halfspaces.parallel_halfspaces import ParallelHalfspaces
from jaxvi.methods.leading.leader import Leader
from jaxvi.methods.newton._continuation import BriefNewton, Continuation
from jaxvi.methods.newton._descent import Descent
from jaxvi.methods.newton._least_squares import LeastSquares
from jaxvi.methods.newton._logarithmic import Logarithmic
from jaxvi.methods.newton._piecewise import Piecewise
from jaxvi.methods.newton._rescue import Rescue
from jaxvi.methods.newton.interior_point import InteriorPoint
from jaxvi.methods.newton.semismooth import Newton
from jaxvi.methods.paths._homotopy import Homotopy, simplices
from jaxvi.methods.pivoting.active_set import ActiveSet
from jaxvi.methods.pivoting.principal import Pivoting
from jaxvi.methods.splitting.relaxed_splitting import RelaxedSplitting
from jaxvi.methods.stochastic.stochastic_extragradient import StochasticExtragradient


class Traits:
    """What the rules ask of a problem. A warm start has multipliers."""

    def __init__(self, form: Form, is_warm: bool = False) -> None:
        self.region = region = form.region
        self.form, self.is_warm = form, is_warm
        self.order = form.size + dual_size(form, rows=True)
        self.is_smooth = form.has_tangents and not form.is_kinked
        self.projects = bool(form.region.projections) or form.resolvent is not None
        self.has_rows, self.has_norm = not region.has_formula, region.shape == Shape.ROOTED
        self.has_many_rows = self.has_rows and form.size > thresholds.INTERIOR
        self.parts = sum(group.count for group in form.components)
        self.cuts = form.size <= thresholds.ELLIPSOID and Ellipsoid._objection(form) is None

    @functools.cached_property
    def linear(self) -> Any:
        return structure(self.form, rows=True)

    @property
    def is_affine(self) -> bool:
        return self.form.shape <= Shape.AFFINE

    @property
    def is_linear(self) -> bool:
        return self.form.is_linear

    @property
    def pivots(self) -> bool:
        if self.order > thresholds.PIVOTING or self.form.affine is not None:
            return self.order <= thresholds.PIVOTING
        return self.order > thresholds.PIVOTED_FUNCTION and self.linear.is_dense

    @property
    def lacks_a_diagonal(self) -> bool:
        matrix = self.form.affine and self.form.affine[0]
        return isinstance(matrix, Sparse) and not matrix.pattern.matrix.diagonal().all()

    @property
    def has_dense_inequalities(self) -> bool:
        """So many that a tableau is the larger system; or beside bounds, where it often stalls."""
        n, m, region = self.form.size, self.region.row_count, self.region
        if not (self.has_rows and region.inequalities) or ActiveSet._objection(self.form):
            return False
        if self.lacks_a_diagonal:  # so the operator is not strongly monotone
            return False
        if self.order <= thresholds.PIVOTING:
            is_stalling = region.has_bounds and self.order > thresholds.PIVOTED_WITH_BOUNDS
            return region.inequalities > n or is_stalling
        entries, pattern = n * (n + 2 * m), self.linear.pattern
        is_sparse = pattern is not None and pattern.size < thresholds.WORKING_SET_FILL * entries
        return (
            n <= thresholds.WORKING_SET
            and entries <= thresholds.WORKING_SET_ENTRIES
            and not is_sparse
        )

    @property
    def is_solid(self) -> bool:
        is_plain = self.form.is_plain and self.form.pairs is None and not self.form.is_noisy
        return is_plain and self.is_smooth and self.linear.is_solid

    @property
    def is_finite_game(self) -> bool:
        """Or a game of several simplices that may not be monotone, and that pivots cannot take."""
        if self.form.kind == "NormalForm":
            return True
        is_game = (
            self.form.is_plain and self.form.resolvent is None and len(simplices(self.form)) > 1
        )
        is_game = (
            is_game and self.is_smooth and not (self.form.is_noisy or self.is_affine or self.repels)
        )
        return is_game and self.order <= thresholds.PIVOTING

    @property
    def may_be_dense(self) -> bool:
        return not self.is_affine and self.order <= thresholds.DENSE_AFTER_KRYLOV

    @property
    def repels(self) -> bool:
        return self.region.has_bounds and self.form.has_logarithm

    @property
    def suits_barriers(self) -> bool:
        if self.is_linear or self.is_warm or not (self.has_many_rows and self.linear.pattern):
            return False
        has_barriers = self.region.has_bounds or self.region.inequalities > 0
        return has_barriers and self.form.shape < Shape.KINKED

    @property
    def may_curve_down(self) -> bool:
        return not (self.is_linear or self.region.is_moving)

    @property
    def has_many_bounds(self) -> bool:
        if self.region.rows:
            return self.form.size > thresholds.INTERIOR
        is_large = self.form.size > thresholds.PIVOTING
        return bool(is_large and self.region.has_bounds and self.linear.pattern)

    @functools.cached_property
    def pieces(self) -> dict[bool, Pieces | None]:
        """The problem with its kinks lifted, where that can be factorised; and condensed."""
        if (whole := Pieces.of(self.form)) is None:
            return {}
        if not (linear := structure(whole.smooth, rows=True)).is_direct:
            return {}
        condenses = linear.is_dense and not self.region.projections
        return {False: whole, True: whole.condensed() if condenses else None}

    @property
    def may_bind_one_piece(self) -> bool:
        """There Newton is exact, and it gives up soon where several do."""
        return self.form.has_tangents and not (self.pieces or self.cuts or self.form.is_set_valued)


class Rule(NamedTuple):
    name: str
    when: Callable[[Traits], Any]
    chain: tuple[Any, ...]  # methods, and rules that add theirs


def _if(when: Callable[[Traits], Any], *chain: Any) -> Rule:
    return Rule("", when, chain)


_FIRST_ORDER = Restarted(Extragradient()), Newton()  # which polishes its point
_ELLIPSOID = _if(lambda p: p.cuts, Ellipsoid())
_INTERIOR = _if(lambda p: p.has_many_rows, InteriorPoint())
_DENSE = _if(lambda p: p.projects, Factorised(Continuation())), Factorised(Rescue())
_KRYLOV = Newton(), _if(lambda p: p.may_be_dense, *_DENSE), *_FIRST_ORDER
_REMEDIES = BriefNewton(), Continuation(), Rescue(), *_FIRST_ORDER
_KINKED = (
    Piecewise(InteriorPoint(), is_condensed=True),
    _if(lambda p: not p.projects, Piecewise(InteriorPoint())),
    _if(lambda p: p.projects, Piecewise(Newton())),
    Piecewise(Rescue()),
    _ELLIPSOID,
    _if(lambda p: p.may_bind_one_piece, Newton()),
    RelaxedSplitting(),
)
_FINITE = BriefNewton(), Homotopy(), Newton(), _if(lambda p: p.form.kind != "NormalForm", Rescue())
_SMOOTH = _if(lambda p: p.is_smooth, LeastSquares())
_PIVOTING = _if(lambda p: p.pivots, Pivoting())
_SOLID = _if(lambda p: p.is_solid, MatrixFree(Newton()))  # before the chain of any rule
_MANY_ROWS = (
    ActiveSet(),
    _if(lambda p: p.linear.is_direct, InteriorPoint(), _PIVOTING, Newton()),
    _if(lambda p: not p.linear.is_direct, *_KRYLOV),
)

# The first that applies. Every member costs compile time, so each has cases that need it.
RULES = (
    Rule("a leader", lambda p: p.form.pairs, (Leader(),)),
    Rule("a finite game", lambda p: p.is_finite_game, _FINITE),
    Rule("known by samples", lambda p: p.form.is_noisy, (StochasticExtragradient(),)),
    Rule("a large system", lambda p: p.parts > thresholds.PARALLEL, (_SMOOTH, CyclicHalfspaces())),
    Rule("a system", lambda p: p.parts, (_SMOOTH, ParallelHalfspaces())),
    Rule("with `within`", lambda p: p.form.within, (_SMOOTH, OuterApproximation())),
    Rule("point-to-set, or a kinked constraint", lambda p: p.form.is_kinked, _KINKED),
    Rule("no forward-mode derivative", lambda p: not p.is_smooth, _FIRST_ORDER[:1]),
    Rule("affine, many dense rows", lambda p: p.has_dense_inequalities, _MANY_ROWS),
    Rule("too large to factorise", lambda p: not p.linear.is_direct, _KRYLOV),
    Rule("affine, projections", lambda p: p.projects and p.is_affine, (Newton(), *_FIRST_ORDER)),
    Rule("nonlinear, projections", lambda p: p.projects, _REMEDIES),
    # A norm may have its kink at the solution.
    Rule("a norm", lambda p: p.has_norm, (Newton(), InteriorPoint(), Rescue(), _ELLIPSOID)),
    Rule("a logarithm", lambda p: p.repels, (Logarithmic(Newton()), Newton(), _INTERIOR, Rescue())),
    Rule(
        "nonlinear, sparse",
        lambda p: p.suits_barriers,
        (InteriorPoint(), Descent(), Newton(), Rescue()),
    ),
    Rule("nonlinear", lambda p: not p.is_linear, (Newton(), _INTERIOR, Rescue())),
    Rule("affine, large", lambda p: p.has_many_bounds, (_PIVOTING, InteriorPoint(), Newton())),
    Rule("small, rows", lambda p: p.pivots and p.has_rows, (Pivoting(), InteriorPoint(), Newton())),
    Rule("small, on a box", lambda p: p.pivots, (Pivoting(), Newton())),
    Rule("affine, on rows", lambda p: p.has_rows, (Newton(), InteriorPoint())),
    # Conditions that were written out by hand may be far from monotone, and singular everywhere.
    Rule("affine, on a box", lambda p: True, (Newton(), Rescue())),
)


def _picked(chain: Sequence[Any], p: Traits) -> list[Method]:
    own = lambda item: _picked(item.chain, p) if item.when(p) else []
    return [m for item in chain for m in ([item] if isinstance(item, Method) else own(item))]


def _bound(chain: Sequence[Method], p: Traits) -> tuple[Method, ...]:
    """With the problem's pieces handed to the members that work on them; without any, those go."""
    given = lambda method: replace(method, pieces=p.pieces.get(method.is_condensed))
    members = [given(m) if isinstance(m, Piecewise) else m for m in chain]
    members = [m for m in members if p.may_curve_down or not isinstance(m, Descent)]
    return tuple(m for m in members if getattr(m, "pieces", True) is not None)


def members_of(method: Method, form: Form) -> tuple[Method, ...]:
    """What the outer loop runs for a method that the user named."""
    p = Traits(form)
    if not (chain := _bound(method.methods if isinstance(method, Chain) else (method,), p)):
        raise TypeError("This default method was picked for a problem with other kinks.")
    return chain if isinstance(method, Chain) else chain + _bound(chain[0].pace(form).follow_ups, p)


def default_chain(form: Form, is_warm: bool = False) -> tuple[Method, ...]:
    """The first choice, then what runs if that is not certified."""
    p = Traits(form, is_warm)
    chain = _bound(_picked((_SOLID, *next(rule for rule in RULES if rule.when(p)).chain), p), p)
    is_convex = not (form.region.is_moving or form.region.is_curved_surface)
    if form.is_noisy or (form.is_kinked and not (form.is_plain and is_convex)):
        require_fit(chain[-1], form)
    return chain[:-1] if p.is_smooth and not form.is_plain and chain[-1]._objection(form) else chain


def is_worth_polishing(method: Method, form: Form) -> bool:
    """Whether the default method takes a loose solution to full accuracy for less than this one."""
    if form.is_kinked or form.size > thresholds.POLISHED:
        return form.is_kinked
    return type(method) is not type(default_chain(form, is_warm=True)[0])


def unrolled_default(form: Form) -> Method:
    """The one method whose steps are differentiated."""
    if form.pairs is not None:
        raise TypeError("An MPEC has only the implicit derivative; leave `derivative` out.")
    if form.is_noisy:
        return default_chain(form)[0]
    if not form.is_plain:
        return default_chain(form)[-1]
    if not form.is_kinked:
        return Newton()
    require_fit(method := RelaxedSplitting(), form)
    return method


@pytree_dataclass
class _Choice:
    chain: Chain = static()


def _choice(form: Form, guess: Report) -> _Choice:
    chain = default_chain(form, guess.duals is not None)
    unbound = (replace(m, pieces=None) if isinstance(m, Piecewise) else m for m in chain)
    return _Choice(Chain(*unbound))


def default(problem: Any, x0: PyTree = None) -> Chain:
    """The `Chain` that `solve(problem, x0)` would run. Nothing is compiled or solved.

    Use it to see the choice, or to put a method of your own before it.

    >>> methods.default(jaxvi.lcp([[2.0, 1.0], [1.0, 2.0]], [-1.0, 1.0]))
    Chain(Pivoting(), Newton())
    """
    with own_settings():
        given = prepare(None, problem, x0)
    return jax.eval_shape(lambda: staged(flatten, *given)(_choice)).chain
