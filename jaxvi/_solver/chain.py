"""Run methods in turn, until one is certified."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._batch.rare import only_where
from jaxvi._form.certificates import Report, Verdict
from jaxvi._form.form import Form
from jaxvi._form.samples import is_sampled, sample
from jaxvi._form.solution import Status
from jaxvi._jax.pytree import constant
from jaxvi._linalg.vectors import finite_or
from jaxvi._solver.driver import Limits, Outcome, Plan, drive, needs_another
from jaxvi._solver.records import Records
from jaxvi._solver.watching import Watch, clock
from jaxvi._trace.closures import close
from jaxvi.methods._steps import give_up, running
from jaxvi.methods.base import Method
from jaxvi.methods.newton._piecewise import Piecewise


def _nothing_yet(form: Form, x: Array, history: int, invalid: Any) -> Outcome:
    unknown, zero = jnp.full((), jnp.nan, x.dtype), jnp.int32(0)
    duals = jnp.zeros(form.region.dual_size, x.dtype)
    pieces = None if form.kept_pieces is None else jnp.full(form.kept_pieces, unknown)
    values = close(lambda: sample(form, x)).zeros() if is_sampled(form) else None
    best = Verdict(x, duals, jnp.zeros_like(x), unknown, unknown, jnp.zeros_like(x), pieces, values)
    status = give_up(running(), jnp.asarray(invalid), Status.INVALID)
    records = Records.empty(history, x) if history else None
    return Outcome(best, jnp.zeros((), x.dtype), x, status, zero, zero, zero, records)


def run_chain(
    chain: Sequence[Method],
    form: Form,
    guess: Report,
    limits: Limits = Limits(),  # noqa: B008
    history: int = 0,
    invalid: Any = False,
    watch: Watch = Watch(),  # noqa: B008
) -> Outcome:
    """Each method goes on from the best point so far. The outcome has no derivative."""
    form, guess = constant((form, guess))
    if limits.seconds is not None:
        limits = limits._replace(started=clock(guess.x, *jax.tree.leaves(form)[:1]))
    if lifting := [method for method in chain if isinstance(method, Piecewise)]:
        form = replace(form, kept_pieces=lifting[0].pieces.kept)
    first, *others = chain
    # What the first method seldom needs is left to the fall-backs, so a batch's program is small.
    rest = [*first._second_look(form), *others] if others else []
    quick = replace(form, fast_only=form.fast_only or len(rest) > len(others))
    form = replace(form, is_guessed=False)  # a fall-back starts where another method failed
    groups = [list(group) for _, group in itertools.groupby(rest, lambda m: m._kind_of_test(form))]

    start = _nothing_yet(form, finite_or(guess.x), history, invalid)
    outcome = drive(Plan([first], quick, guess, limits, True, not rest, watch), start)
    basis, outcome = outcome.basis, outcome._replace(basis=None)
    for group in [] if form.fast_only else groups:
        plan = Plan(group, form, guess, limits, False, is_last=group is groups[-1], watch=watch)
        go_on = functools.partial(drive, plan, outcome)
        outcome = only_where(needs_another(outcome, limits), go_on, outcome)
    return outcome._replace(basis=basis)
