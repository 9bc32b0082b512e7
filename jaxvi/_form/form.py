"""A problem as the methods see it: traced functions of one flat vector."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.layout import Layout
from jaxvi._form.pairs import Pairs
from jaxvi._form.region import Region
from jaxvi._jax.pytree import pytree_dataclass, static
from jaxvi._trace.closures import Closed, close
from jaxvi._trace.smoothness import Shape, has_logarithm, has_tangents, shape_of


@pytree_dataclass
class Term:
    """One term of the operator, or a stack of `count` terms."""

    total: Closed
    member: Closed | None = None  # (x, index) -> one term of a stack
    count: int = static(default=1)
    set_valued: bool = static(default=False)
    monotone: bool = static(default=False)  # declared by the user, so a certificate may use it
    cost: Closed | None = None  # (x, y) -> what it is the subgradient of, in y at y = x
    # (x, the bits of a key) -> one sample. Then `total` is only the sample of one fixed key.
    draw: Closed | None = None


@pytree_dataclass
class Form:
    """Find x in all of `within` with 0 in operator(x) + B(x), or that solves all `components`.

    B is given by `resolvent`, or else is the normal cone of `region`.
    """

    layout: Layout = static()
    kind: str = static()  # the name of the user's problem class
    terms: tuple[Term, ...]
    region: Region
    affine: tuple[Any, Array] | None = None  # the matrix and offset, where they were declared
    resolvent: Closed | None = None
    select: Closed | None = None
    within: tuple[Region, ...] = ()
    components: tuple["Form", ...] = ()  # the leaves of each have a leading axis
    maps: tuple[Closed, Closed] | None = None  # outer and inner, of a fixed-point problem
    pairs: Pairs | None = None  # then the operator is a gradient, and these must hold too
    # (x, r) -> roughly the d with F'(x) d = r. With it, linear systems are left to Krylov steps.
    preconditioner: Closed | None = None
    own_rows: int = static(default=0)  # the last equalities, which the user does not see
    seed: Array | None = None  # from the user's key
    is_guessed: bool = static(
        default=False
    )  # the user gave the start, so it may be near a solution
    forward_terms: int = static(default=0)  # how many of the last terms are not a bifunction's
    kept_pieces: int | None = static(default=None)  # the size of a verdict's `pieces`
    must_factorise: bool = static(default=False)  # Krylov steps would not do
    is_matrix_free: bool = static(default=False)  # they are tried although a pattern is known
    block: range | None = static(default=None)  # entries on which the Jacobian is diagonal
    is_component: bool = static(default=False)
    fast_only: bool = static(default=False)  # leave out what is seldom needed, and fail instead
    inner_solver: Callable[..., Any] | None = static(default=None)  # for a bifunction's resolvent

    @classmethod
    def of(cls, operator: Callable[[Array], Array], region: Region, x: Array) -> "Form":
        """A VI that the library states for itself."""
        return cls(Layout.of(x), "VI", (Term(close(operator, x)),), region)

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def count(self) -> int:
        """How many problems a member of `components` holds."""
        return len(self.region.lower)

    @property
    def is_set_valued(self) -> bool:
        return any(term.set_valued for term in self.terms)

    @property
    def is_noisy(self) -> bool:
        """Whether the operator is known only by samples."""
        return any(term.draw is not None for term in self.terms)

    @property
    def is_kinked(self) -> bool:
        """Whether only an averaged certificate can vouch for a solution."""
        return self.is_set_valued or self.region.shape == Shape.KINKED

    @property
    def is_plain(self) -> bool:
        """Whether it is one VI or inclusion, with no further condition on x."""
        return not self.within and not self.components

    @property
    def evaluations(self) -> int:
        """What one visit of every term counts as."""
        return sum(term.count for term in self.terms)

    @functools.cached_property
    def shape(self) -> Shape:
        return Shape.AFFINE if self.affine else shape_of(self.operator, self.layout.zeros())

    @property
    def is_linear(self) -> bool:
        """Whether it is an affine operator on a polyhedron."""
        return self.shape <= Shape.AFFINE and self.region.is_polyhedron

    @property
    def is_declared_linear(self) -> bool:
        """The same, with an operator that was given as a matrix."""
        return self.affine is not None and self.region.is_polyhedron

    @functools.cached_property
    def has_logarithm(self) -> bool:
        return not self.affine and has_logarithm(self.operator, self.layout.zeros())

    @property
    def has_tangents(self) -> bool:
        """Whether forward-mode differentiation gets through all its functions."""
        own = replace(self, preconditioner=None)
        functions = jax.tree.leaves(own, is_leaf=lambda node: isinstance(node, Closed))
        return all(has_tangents(f.jaxpr) for f in functions if isinstance(f, Closed))

    def on_piece(self, sides: Array | None) -> "Form":
        """The smooth problem in which each pair is held on its side."""
        if self.pairs is None or sides is None:
            return self
        region = self.pairs.piece(self.region, sides[: self.pairs.count])
        return replace(self, region=region, pairs=None)

    def operator(self, x: Array) -> Array:
        return total(self.terms, x)

    def single_valued(self, x: Array) -> Array:
        return total([term for term in self.terms if not term.set_valued], x)

    def project(self, x: Array, step: Any = 1.0) -> Array:
        """The projection on the set, or the resolvent (I + step B)^-1 x."""
        if self.resolvent is None:
            return self.region.project(x)
        return self.resolvent(x, jnp.asarray(step, x.dtype))


def total(terms: Any, x: Array) -> Array:
    values = [term.total(x) for term in terms]
    return functools.reduce(jnp.add, values) if values else jnp.zeros_like(x)
