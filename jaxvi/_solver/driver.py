"""The only outer loop: when to check, when to stop, and which point to return."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._form.certificates import Report, Verdict, assess
from jaxvi._form.flat import Flat
from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.batching import run_tiled
from jaxvi._jax.loops import any_lane, loop
from jaxvi._jax.pytree import select
from jaxvi._linalg.vectors import max_norm
from jaxvi._solver.records import Records
from jaxvi.methods.base import Method, give_up, running, status_of

_STEPS_A_CHECK = 16  # checks come after this share of the steps so far, so few steps are wasted...
_LONGEST_GAP = 64  # ...but after this many their cost no longer shows
_UNWATCHED_GROWTH = 3  # with tol=0 a check only looks for a failure, so gaps may grow this fast
_FAR = 1e15  # times the size of the start: beyond it the start is lost in rounding, so DIVERGED


class Outcome(NamedTuple):
    best: Verdict
    tolerance: Array  # the default one that `best` was held to; 0 if the user gave one
    last: Array  # the x at which the last method ended
    status: Array
    steps: Array
    evaluations: Array
    found_at: Array  # the step that gave `best`
    records: Records | None


class _Plan(NamedTuple):
    """What stays the same while one method runs."""

    method: Method
    flat: Flat
    before: Outcome
    budget: Array
    default: float | None  # the tolerance, unless the user gave one
    accept: Any
    aim: Any
    patience: float
    to_the_end: Array
    far: Array


class _Run(NamedTuple):
    state: Any
    k: Array
    next_check: Array
    outcome: Outcome
    accepted: Array
    live: Array
    mark: Array  # the error when it last halved
    marked_at: Array


def run_method(
    method: Method, flat: Flat, guess: Report, tol: Array | None, budget: Array, before: Outcome
) -> Outcome:
    """Run one method on from `before`.

    A batch steps in lockstep and only the verdicts are masked, since masking a whole state at
    every step costs more than a cheap step does.
    """
    plan = _plan(method, flat, guess, tol, budget, before)

    def one_round(run: _Run) -> _Run:
        run = _advance_to_next_check(plan, run)
        verdict = assess(flat, method._report(flat, run.state), plan.default, _is_last(plan, run))
        run = _keep_if_better(plan, run, verdict)
        run = _record(plan, run, verdict)
        run = _stop_if_done(plan, run, verdict)
        return _schedule_next_check(plan, run)

    return loop(lambda run: any_lane(run.live), one_round, _begin(plan, guess)).outcome


def _plan(
    method: Method, flat: Flat, guess: Report, tol: Array | None, budget: Array, before: Outcome
) -> _Plan:
    pace = method._pace(flat)
    return _Plan(
        method=method,
        flat=flat,
        before=before,
        budget=budget,
        default=pace.accept if tol is None else None,
        accept=pace.accept if tol is None else tol,
        aim=pace.aim if tol is None else tol,
        patience=pace.patience,
        to_the_end=jnp.asarray(False if tol is None else tol == 0),
        far=_FAR * (1 + max_norm(guess.x)),
    )


def _begin(plan: _Plan, guess: Report) -> _Run:
    method, zero = plan.method, jnp.int32(0)
    return _Run(
        state=method._start(plan.flat, guess),
        k=zero,
        next_check=zero if method._checks_start or plan.before.records else zero + method._gap(1),
        outcome=plan.before,
        accepted=jnp.array(False),
        live=plan.before.status != Status.INVALID.value,
        mark=jnp.full_like(plan.far, jnp.inf),
        marked_at=zero,
    )


def _asks_for_check(plan: _Plan, state: Any) -> Any:
    if not hasattr(state, "estimate"):
        return False
    return ((status_of(state) != RUNNING.value) | (state.estimate <= plan.aim)) & ~plan.to_the_end


def _is_last(plan: _Plan, run: _Run) -> Array:
    return (run.k >= plan.budget) | (status_of(run.state) != RUNNING.value)


def _counts(plan: _Plan, run: _Run) -> Array:
    """A stop made only for the history must not change the result."""
    due = (run.k >= run.next_check) | (run.k >= plan.budget) | _asks_for_check(plan, run.state)
    return run.live & due


def _advance_to_next_check(plan: _Plan, run: _Run) -> _Run:
    method, flat, stop = plan.method, plan.flat, jnp.minimum(run.next_check, plan.budget)
    if (records := run.outcome.records) is not None:
        stop = jnp.minimum(stop, run.k + records.steps_to_next(plan.before.steps + run.k))

    def active(carry: tuple[Any, Array]) -> Array:
        state, k = carry
        if not hasattr(state, "estimate"):
            return k < stop
        return (k < stop) & run.live & ((k == run.k) | ~_asks_for_check(plan, state))

    def step(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        return method._advance(flat, carry[0]), carry[1] + (active(carry) if method._idles else 1)

    if method._idles:
        # These steps may fit in one kernel where the start and the certificate do not.
        steps = lambda: loop(lambda carry: any_lane(active(carry)), step, (run.state, run.k))
        state, k = run_tiled(steps, method._tiles(flat))
    else:
        state, k = loop(active, step, (run.state, run.k))
    return run._replace(state=state, k=k)


def _is_finite(verdict: Verdict) -> Array:
    return jnp.isfinite(verdict.residual + max_norm(verdict.x))


def _keep_if_better(plan: _Plan, run: _Run, verdict: Verdict) -> _Run:
    """A point that passes beats one that does not; otherwise the smaller residual wins."""
    old, passes = run.outcome, verdict.error <= plan.accept
    # Among points that pass, the residual would overlook an entry in small units.
    improves = jnp.where(
        passes, verdict.error <= old.best.error, ~(verdict.residual >= old.best.residual)
    )
    better = jnp.where(passes == run.accepted, improves, passes) | plan.to_the_end
    better &= _counts(plan, run) & _is_finite(verdict)
    outcome = old._replace(
        best=select(better, verdict, old.best),
        tolerance=jnp.where(better, plan.default or 0, old.tolerance),
        found_at=jnp.where(better, run.k, old.found_at),
    )
    return run._replace(outcome=outcome, accepted=jnp.where(better, passes, run.accepted))


def _record(plan: _Plan, run: _Run, verdict: Verdict) -> _Run:
    if (records := run.outcome.records) is None:
        return run
    records = records.add(run.live, plan.before.steps + run.k, verdict.residual, verdict.x)
    return run._replace(outcome=run.outcome._replace(records=records))


def _failure(plan: _Plan, run: _Run, verdict: Verdict) -> Array:
    size = max_norm(verdict.x)
    status = give_up(status_of(run.state), (size > plan.far) & (size < jnp.inf), Status.DIVERGED)
    status = give_up(status, ~_is_finite(verdict), Status.NONFINITE)
    return jnp.where(plan.to_the_end & (status == Status.STALLED.value), running(), status)


def _stop_if_done(plan: _Plan, run: _Run, verdict: Verdict) -> _Run:
    """An accepted run goes on towards its aim for as long as the error keeps halving."""
    counts, status, old = _counts(plan, run), _failure(plan, run, verdict), run.outcome
    halved = counts & (verdict.error <= run.mark / 2) & (verdict.error < run.mark)
    tired = ~halved & (run.k > (1 + plan.patience) * jnp.maximum(run.marked_at, 1) - 1)
    reached = (verdict.error <= plan.aim) & (verdict.residual <= plan.accept)
    content = run.accepted & (reached | tired) & ~plan.to_the_end
    ends = counts & (content | (run.k >= plan.budget) | (status != RUNNING.value))
    solved = run.accepted & (status != Status.INVALID.value)
    outcome = old._replace(
        last=jnp.where(counts, verdict.x, old.last),
        status=jnp.where(counts, jnp.where(solved, Status.SOLVED.value, status), old.status),
        steps=jnp.where(counts, plan.before.steps + run.k, old.steps),
        evaluations=jnp.where(
            counts, plan.before.evaluations + run.state.evaluations, old.evaluations
        ),
    )
    return run._replace(
        outcome=outcome,
        live=run.live & ~ends,
        mark=jnp.where(halved, verdict.error, run.mark),
        marked_at=jnp.where(halved, run.k, run.marked_at),
    )


def _schedule_next_check(plan: _Plan, run: _Run) -> _Run:
    gap: Any = _LONGEST_GAP
    if not hasattr(run.state, "estimate"):
        gap = jnp.clip(run.k // _STEPS_A_CHECK, 1, _LONGEST_GAP)
    unwatched = jnp.clip(_UNWATCHED_GROWTH * run.k, 1, 2**30)
    gap = jnp.where(plan.to_the_end, unwatched, plan.method._gap(gap))
    return run._replace(next_check=jnp.where(run.k >= run.next_check, run.k + gap, run.next_check))
