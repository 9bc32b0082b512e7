"""The only outer loop: when to check, when to stop, and which point to return."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.certificates import Report, Verdict, assess
from jaxvi._form.flat import Flat
from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.batching import only_where, run_tiled
from jaxvi._jax.loops import any_lane, loop
from jaxvi._jax.pytree import select
from jaxvi._linalg.vectors import finite_or, max_norm
from jaxvi._solver.records import Records
from jaxvi.methods.base import Method, give_up, running, status_of

_LONGEST_GAP = 64  # steps between two checks
_FAR = 1e15  # times the size of the start: DIVERGED


class Limits(NamedTuple):
    """The user's limits; None stands for the method's own."""

    tol: Array | None = None
    steps: Array | None = None


class Outcome(NamedTuple):
    best: Verdict
    status: Array
    steps: Array
    evaluations: Array
    found_at: Array  # the step that gave `best`
    records: Records | None


class _Run(NamedTuple):
    state: Any
    k: Array
    next_check: Array
    outcome: Outcome
    accepted: Array
    live: Array
    mark: Array  # the error when it last halved
    marked_at: Array


def _run(
    method: Method, flat: Flat, guess: Report, tol: Array | None, budget: Array, before: Outcome
) -> Outcome:
    """Run one method on from `before`.

    A batch steps in lockstep and only the verdicts are masked, since masking a whole state at
    every step costs more than a cheap step does.
    """
    pace = method._pace(flat)
    default = pace.accept if tol is None else None
    accept, aim = (pace.accept, pace.aim) if tol is None else (tol, tol)
    to_the_end = False if tol is None else tol == 0
    state = method._start(flat, guess)
    self_paced = hasattr(state, "estimate")

    def is_due(state: Any) -> Array:
        stopped = status_of(state) != RUNNING.value
        return (stopped | (state.estimate <= aim)) & ~jnp.asarray(to_the_end)

    def advance(run: _Run) -> tuple[Any, Array]:
        stop = jnp.minimum(run.next_check, budget)
        if (records := run.outcome.records) is not None:
            stop = jnp.minimum(stop, run.k + records.steps_to_next(before.steps + run.k))

        def active(carry: tuple[Any, Array]) -> Array:
            state, k = carry
            return (k < stop) & run.live & ((k == run.k) | ~is_due(state))

        def step(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            return method._advance(flat, carry[0]), carry[1] + (
                active(carry) if method._idles else 1
            )

        if not self_paced:
            return loop(lambda carry: carry[1] < stop, step, (run.state, run.k))
        if not method._idles:
            return loop(active, step, (run.state, run.k))
        # These steps may fit in one kernel where the start and the certificate do not.
        steps = lambda: loop(lambda carry: any_lane(active(carry)), step, (run.state, run.k))
        return run_tiled(steps, method._tiles(flat))

    def one_round(run: _Run) -> _Run:
        state, k = advance(run)
        verdict, old = assess(flat, method._report(flat, state), default), run.outcome
        spent = k >= budget
        # A stop made only for the history must not change the result.
        checked = (k >= run.next_check) | spent | (is_due(state) if self_paced else False)
        counts = run.live & checked
        size = max_norm(verdict.x)
        finite = jnp.isfinite(verdict.residual + size)
        passes = finite & (verdict.error <= accept)
        improves = ~(verdict.residual >= old.best.residual) | to_the_end
        better = counts & finite & jnp.where(passes == run.accepted, improves, passes | to_the_end)
        accepted = jnp.where(better, passes, run.accepted)
        halved = counts & (verdict.error <= run.mark / 2)
        tired = ~halved & (k > (1 + pace.patience) * jnp.maximum(run.marked_at, 1) - 1)
        reached = (verdict.error <= aim) & (verdict.residual <= accept)
        status = give_up(status_of(state), (size > far) & (size < jnp.inf), Status.DIVERGED)
        status = give_up(status, ~finite, Status.NONFINITE)
        status = jnp.where(to_the_end & (status == Status.STALLED.value), running(), status)
        content = accepted & (reached | tired) & ~jnp.asarray(to_the_end)
        ends = counts & (content | spent | (status != RUNNING.value))
        solved = accepted & (status != Status.INVALID.value)
        outcome = Outcome(
            select(better, verdict, old.best),
            jnp.where(counts, jnp.where(solved, Status.SOLVED.value, status), old.status),
            jnp.where(counts, before.steps + k, old.steps),
            jnp.where(counts, before.evaluations + state.evaluations, old.evaluations),
            jnp.where(better, k, old.found_at),
            old.records
            and old.records.add(run.live, before.steps + k, verdict.residual, verdict.x),
        )
        gap = _LONGEST_GAP if self_paced else jnp.clip(k // 16, 1, _LONGEST_GAP)
        gap = jnp.where(to_the_end, jnp.clip(3 * k, 1, 2**30), method._gap(gap))
        return _Run(
            state,
            k,
            jnp.where(k >= run.next_check, k + gap, run.next_check),
            outcome,
            accepted,
            run.live & ~ends,
            jnp.where(halved, verdict.error, run.mark),
            jnp.where(halved, k, run.marked_at),
        )

    far = _FAR * (1 + max_norm(guess.x))
    zero, unmarked = jnp.int32(0), jnp.full_like(far, jnp.inf)
    first_check = zero if method._checks_start or before.records else zero + method._gap(1)
    live = before.status != Status.INVALID.value
    start = _Run(state, zero, first_check, before, jnp.array(False), live, unmarked, zero)
    return loop(lambda run: any_lane(run.live), one_round, start).outcome


def run_chain(
    chain: Sequence[Method],
    flat: Flat,
    guess: Report,
    limits: Limits = Limits(),  # noqa: B008
    history: int = 0,
    invalid: Any = False,
) -> Outcome:
    """Run the methods in turn, each from the best point so far, until one is certified.

    The outcome has no derivative.
    """
    flat, guess = lax.stop_gradient((flat, guess))
    x, zero = finite_or(guess.x), jnp.int32(0)
    unknown = jnp.full((), jnp.nan, x.dtype)
    nothing = Verdict(
        x, jnp.zeros(flat.region.dual_size, x.dtype), jnp.zeros_like(x), unknown, unknown
    )
    status = give_up(running(), jnp.asarray(invalid), Status.INVALID)
    outcome = Outcome(
        nothing, status, zero, zero, zero, Records.empty(history, x) if history else None
    )

    def stage(index: int, start: Report, before: Outcome) -> Outcome:
        budget: Any = chain[index]._pace(flat).steps
        if limits.steps is not None:
            left = limits.steps - before.steps
            takes_all: Any = index == len(chain) - 1
            takes_all |= False if limits.tol is None else limits.tol == 0
            budget = jnp.where(takes_all, left, jnp.minimum(left, budget))
        budget = jnp.asarray(budget, jnp.int32)
        run = lambda: _run(chain[index], flat, start, limits.tol, budget, before)
        return run_tiled(run, chain[index]._tiles(flat))

    def from_stage(index: int, before: Outcome) -> Outcome:
        """Later stages nest, so that an instance that needs none pays for one test."""
        if index == len(chain):
            return before
        final = jnp.array([Status.SOLVED.value, Status.INVALID.value, Status.INFEASIBLE.value])
        needed = (before.status != final).all() & ~jnp.isnan(before.best.residual)
        if limits.steps is not None:
            needed &= before.steps < limits.steps
        if limits.tol is not None:
            needed &= limits.tol != 0

        def rest() -> Outcome:
            lost = (before.status == Status.DIVERGED.value) | (
                max_norm(before.best.x) > 1e3 * (1 + max_norm(x))
            )
            start = Report(jnp.where(lost, x, before.best.x), jnp.where(lost, 0, before.best.duals))
            return from_stage(index + 1, stage(index, start, before))

        return only_where(needed, rest, before)

    return from_stage(1, stage(0, guess, outcome))
