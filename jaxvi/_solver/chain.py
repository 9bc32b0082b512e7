"""Run methods in turn, until one is certified."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._batch.rare import only_where
from jaxvi._certify.certificates import Verdict
from jaxvi._certify.samples import is_sampled, sample
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._form.solution import Status
from jaxvi._jax.pytree import constant, select
from jaxvi._linalg.vectors import finite_or
from jaxvi._solver.driver import Limits, Outcome, Plan, drive, needs_another
from jaxvi._solver.records import Records
from jaxvi._solver.resumption import Progress, fingerprint, no_progress, recalled, tags_of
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
    best = best._replace(condition=jnp.full_like(unknown, jnp.inf))
    status = give_up(running(), jnp.asarray(invalid), Status.INVALID)
    records = Records.empty(history, x) if history else None
    return Outcome(best, jnp.zeros((), x.dtype), x, status, zero, zero, zero, records)


def _with_best(form: Form, guess: Report, earlier: Progress, outcome: Outcome) -> Outcome:
    """A run that goes on from a later point keeps the best one of the call before."""
    best, x = outcome.best, outcome.best.x
    duals = best.duals if guess.duals is None else guess.duals
    known = best._replace(duals=duals, value=form.operator(x), residual=earlier.residual)
    return outcome._replace(best=select(earlier.tag != 0, known, best))


def _signed(form: Form, chain: Sequence[Method], outcome: Outcome) -> Outcome:
    if (progress := outcome.progress) is None:
        return outcome
    mark, residual = fingerprint(form, chain, outcome.best.x), outcome.best.residual
    is_open = (progress.tag != 0) & (outcome.status != Status.SOLVED.value) & (residual < jnp.inf)
    signed = progress._replace(residual=residual, fingerprint=mark)
    return outcome._replace(progress=select(is_open, signed, Progress.of(no_progress(form))))


def run_chain(
    chain: Sequence[Method],
    form: Form,
    guess: Report,
    limits: Limits = Limits(),  # noqa: B008
    history: int = 0,
    invalid: Any = False,
    watch: Watch = Watch(),  # noqa: B008
    progress: Array | None = None,
    after_first: Callable[[Outcome], Outcome] = lambda outcome: outcome,
    run_first: Callable[[Callable[[], Outcome]], Outcome] = operator.call,
) -> Outcome:
    """Each method goes on from the best point so far. The outcome has no derivative.

    With the `progress` of an earlier call, it begins where that was cut short.
    """
    form, guess, progress = constant((form, guess, progress))
    if limits.seconds is not None:
        limits = limits._replace(started=clock(guess.x, *jax.tree.leaves(form)[:1]))
    if lifting := [method for method in chain if isinstance(method, Piecewise)]:
        form = replace(form, kept_pieces=lifting[0].pieces.kept)
    if form.pairs is not None:
        form = replace(form, kept_pieces=form.pairs.count + 1)
    first, *others = chain
    # What the first method seldom needs is left to the fall-backs, so a batch's program is small.
    second = first.pace(form).second_look if others else ()
    rest = [*second, *(method for method in others if type(method) not in map(type, second))]
    quick = replace(form, fast_only=form.fast_only or bool(second))
    form = replace(form, is_guessed=False)  # a fall-back starts where another method failed
    groups = [
        list(group) for _, group in itertools.groupby(rest, lambda m: m.pace(form).kind_of_report)
    ]

    outcome = _nothing_yet(form, finite_or(guess.x), history, invalid)
    tags = tags_of([first, *rest])
    earlier = None if progress is None else recalled(form, chain, tags, guess.x, progress)
    if earlier is not None:
        outcome = _with_best(form, guess, earlier, outcome)
    if limits.may_cut_short:
        outcome = outcome._replace(progress=Progress.of(no_progress(form)))

    def plan(methods: list[Method], form: Form, done: int) -> Plan:
        own, later = tags[done : done + len(methods)], tags[done + len(methods) :]
        is_passed = earlier is not None and bool(later) and (earlier.tag == jnp.array(later)).any()
        ends = not done, not later
        paces = [method.pace(form) for method in methods]
        return Plan(methods, paces, form, guess, limits, *ends, watch, own, earlier, is_passed)

    outcome, done = run_first(functools.partial(drive, plan([first], quick, 0), outcome)), 1
    basis, outcome = outcome.basis, after_first(outcome._replace(basis=None))
    for group in [] if form.fast_only else groups:
        go_on = functools.partial(drive, plan(group, form, done), outcome)
        outcome, done = (
            only_where(needs_another(outcome, limits), go_on, outcome),
            done + len(group),
        )
    return _signed(form, chain, outcome)._replace(basis=basis)
