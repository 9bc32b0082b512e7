"""Run methods in turn, until one is certified."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.certificates import Report, Verdict
from jaxvi._form.flat import Flat
from jaxvi._form.solution import Status
from jaxvi._jax.batching import only_where, run_tiled
from jaxvi._linalg.vectors import finite_or, max_norm
from jaxvi._solver.driver import Outcome, run_method
from jaxvi._solver.records import Records
from jaxvi.methods.base import Method, give_up, running

_ASTRAY = 1e3  # times the size of the start: a point so far out is no place to go on from


class Limits(NamedTuple):
    """The user's limits; None stands for the method's own."""

    tol: Array | None = None
    steps: Array | None = None


def is_final(status: Array) -> Array:
    """Whether no other method could change it: SOLVED, INFEASIBLE or INVALID."""
    return (status == Status.SOLVED.value) | (status >= Status.INFEASIBLE.value)


def _nothing_yet(flat: Flat, x: Array, history: int, invalid: Any) -> Outcome:
    unknown, zero = jnp.full((), jnp.nan, x.dtype), jnp.int32(0)
    duals = jnp.zeros(flat.region.dual_size, x.dtype)
    return Outcome(
        best=Verdict(x=x, duals=duals, value=jnp.zeros_like(x), residual=unknown, error=unknown),
        tolerance=jnp.zeros((), x.dtype),
        last=x,
        status=give_up(running(), jnp.asarray(invalid), Status.INVALID),
        steps=zero,
        evaluations=zero,
        found_at=zero,
        records=Records.empty(history, x) if history else None,
    )


def run_chain(
    chain: Sequence[Method],
    flat: Flat,
    guess: Report,
    limits: Limits = Limits(),  # noqa: B008
    history: int = 0,
    invalid: Any = False,
) -> Outcome:
    """Each method goes on from the best point so far. The outcome has no derivative."""
    flat, guess = lax.stop_gradient((flat, guess))
    x = finite_or(guess.x)

    def stage(index: int, start: Report, before: Outcome) -> Outcome:
        budget: Any = chain[index]._pace(flat).steps
        if limits.steps is not None:
            left = limits.steps - before.steps
            takes_all: Any = index == len(chain) - 1
            takes_all |= False if limits.tol is None else limits.tol == 0
            budget = jnp.where(takes_all, left, jnp.minimum(left, budget))
        budget = jnp.asarray(budget, jnp.int32)
        run = lambda: run_method(chain[index], flat, start, limits.tol, budget, before)
        return run_tiled(run, chain[index]._tiles(flat))

    def from_stage(index: int, before: Outcome) -> Outcome:
        """Later stages nest, so that an instance that needs none pays for one test."""
        if index == len(chain) or flat.is_hasty:
            return before
        needed = ~is_final(before.status) & ~jnp.isnan(before.best.residual)
        if limits.steps is not None:
            needed &= before.steps < limits.steps
        if limits.tol is not None:
            needed &= limits.tol != 0

        def rest() -> Outcome:
            lost = max_norm(before.best.x) > _ASTRAY * (1 + max_norm(x))
            lost |= (before.status == Status.DIVERGED.value) | chain[index]._starts_afresh
            start = Report(jnp.where(lost, x, before.best.x), jnp.where(lost, 0, before.best.duals))
            return from_stage(index + 1, stage(index, start, before))

        return only_where(needed, rest, before)

    return from_stage(1, stage(0, guess, _nothing_yet(flat, x, history, invalid)))
