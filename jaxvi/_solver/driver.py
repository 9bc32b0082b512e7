"""The only outer loop: when to check, when to stop, and which point to return."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.batching import run_instance, run_until_done
from jaxvi._batch.loops import when
from jaxvi._certify.certificates import Verdict, assess
from jaxvi._certify.confidence import assess_by_samples
from jaxvi._form.basis import Basis
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._jax.pytree import select
from jaxvi._linalg.vectors import max_norm
from jaxvi._solver.records import Records
from jaxvi._solver.resumption import Progress, packed, unpacked
from jaxvi._solver.stages import Leg, first_check, go_on, spaced
from jaxvi._solver.watching import Watch, is_late
from jaxvi._trace.closures import Closed, close
from jaxvi.methods._steps import counted, give_up, running
from jaxvi.methods.base import Method
from jaxvi.methods.pace import Pace

_UNWATCHED_GROWTH = 3  # with tol=0 a check only looks for a failure, so gaps may grow this fast
_GLANCE = 16  # times fewer samples at a stop that is made only for the history
_ROUNDING = 16  # times eps and the size of the terms: residuals below it cannot be told apart
_FAR = 1e15  # times the size of the start: beyond it the start is lost in rounding, so DIVERGED
_ASTRAY = 1e3  # times that size: a point so far out is no place for the next method to go on from


class Limits(NamedTuple):
    """The user's limits; None stands for the method's own."""

    tol: Array | None = None
    steps: Array | None = None
    seconds: Array | None = None
    started: Array | None = None  # by the clock

    @property
    def may_cut_short(self) -> bool:
        return self.steps is not None or self.seconds is not None


class Outcome(NamedTuple):
    best: Verdict
    tolerance: Array  # the default one that `best` was held to; 0 if the user gave one
    last: Array  # the x at which the last method ended
    status: Array
    steps: Array
    evaluations: Array
    found_at: Array  # the step that gave `best`
    records: Records | None
    basis: Basis | None = None  # at which the first method ended, solved or not
    progress: Progress | None = None  # of the method that a limit cut short


class Plan(NamedTuple):
    """Methods of one tolerance, to be run in turn. They share one copy of the certificate."""

    methods: Sequence[Method]
    paces: Sequence[Pace]
    form: Form
    guess: Report
    limits: Limits
    is_first: bool  # no method ran before these
    is_last: bool
    watch: Watch = Watch()
    tags: Sequence[int] = ()  # by which a `Progress` names the methods
    earlier: Progress | None = None  # to go on from
    is_passed: Any = False  # that is of a later method than these

    @property
    def default(self) -> float | None:
        return self.paces[0].accept if self.limits.tol is None else None

    @property
    def accept(self) -> Any:
        return self.default or self.limits.tol

    @property
    def to_the_end(self) -> Array:
        return jnp.asarray(self.limits.tol is not None and self.limits.tol == 0)

    def pace(self, name: str, stage: Any) -> Any:
        values = [getattr(pace, name) for pace in self.paces]
        dtype = jnp.int32 if name == "steps" else self.form.layout.dtype
        return values[0] if len(set(values)) == 1 else jnp.array(values, dtype)[stage]

    def aim(self, stage: Any) -> Any:
        return self.pace("aim", stage) if self.limits.tol is None else self.limits.tol


class _Turn(NamedTuple):
    """What begins anew with each method."""

    stage: Array
    is_fresh: Array
    k: Array
    next_check: Array
    budget: Array
    steps_before: Array
    evaluations_before: Array
    mark: Array  # the error when it last halved
    marked_at: Array


class _Run(NamedTuple):
    states: tuple[Any, ...]
    turn: _Turn
    outcome: Outcome
    accepted: Array
    live: Array


def drive(plan: Plan, before: Outcome) -> Outcome:
    """Run the plan's methods on from `before`, until one is certified.

    A batch steps in lockstep and only the verdicts are masked, since masking a whole state at
    every step costs more than a cheap step does.
    """
    starts = [close(functools.partial(_started, plan, i), before) for i in range(len(plan.methods))]

    # If one round is all that it takes, a loop would only copy the state in and out.
    is_one_round = len(plan.paces) == 1 and plan.paces[0].terminates and before.records is None

    def one_round(run: _Run) -> _Run:
        run, leg = _advance_to_next_check(plan, starts, run)
        if is_one_round and plan.is_first:
            run = run._replace(outcome=run.outcome._replace(basis=leg.report.basis))
        is_last = (leg.k >= run.turn.budget) | (leg.status != RUNNING.value)
        verdict = _judged(plan, run, leg, is_last)
        run = _keep_if_better(plan, run, leg, verdict)
        run = _record(run, leg, verdict)
        leg = _watched(plan, run, leg, verdict)
        run = _stop_if_done(plan, run, leg, verdict)
        run = _remember_if_cut_short(plan, run, leg)
        run = _schedule_next_check(plan, run, leg)
        return _hand_over(plan, run)

    def start() -> _Run:
        states = starts[0](before), *(start.zeros() for start in starts[1:])
        live, stage = ~(is_final(before.status) | plan.is_passed), jnp.int32(0)
        if plan.earlier is not None:
            stage = jnp.argmax(jnp.array(plan.tags) == plan.earlier.tag).astype(jnp.int32)
        return _Run(states, _turn(plan, stage, before), before, jnp.array(False), live)

    work = max((pace.work for pace in plan.paces), key=lambda w: w.numbers)
    if is_one_round:
        return run_instance(lambda: one_round(start()).outcome, work)
    return run_until_done(start, one_round, lambda run: run.outcome, work)


def is_final(status: Array) -> Array:
    """Whether no other method could change it: SOLVED, INFEASIBLE, INVALID or TIME_LIMIT."""
    return (status == Status.SOLVED.value) | (status >= Status.INFEASIBLE.value)


def needs_another(outcome: Outcome, limits: Limits) -> Array:
    needed = ~is_final(outcome.status)
    return needed if limits.tol is None else needed & (limits.tol != 0)


def _started(plan: Plan, stage: int, outcome: Outcome) -> Any:
    method, state = plan.methods[stage], _afresh(plan, stage, outcome)
    if (earlier := plan.earlier) is None:
        return state
    resumed = lambda fresh: unpacked(method, plan.form, fresh, earlier.kept)
    return when(earlier.tag == plan.tags[stage], resumed, state)


def _afresh(plan: Plan, stage: int, outcome: Outcome) -> Any:
    """A later method goes on from the best point so far, unless that has gone astray."""
    method, restarts = plan.methods[stage], plan.paces[stage].restarts
    if plan.is_first and not stage:
        return method.start(plan.form, plan.guess.x, plan.guess.duals)
    x, best = jnp.nan_to_num(plan.guess.x, posinf=0, neginf=0), outcome.best
    lost = max_norm(best.x) > _ASTRAY * (1 + max_norm(x))
    lost |= outcome.status == Status.DIVERGED.value
    lost = lost if restarts is None else jnp.array(restarts)
    return method.start(plan.form, jnp.where(lost, x, best.x), jnp.where(lost, 0, best.duals))


def _turn(plan: Plan, stage: Array, outcome: Outcome) -> _Turn:
    budget, k = plan.pace("steps", stage), jnp.int32(0)
    if plan.earlier is not None:
        k = jnp.where(plan.earlier.tag == jnp.array(plan.tags)[stage], plan.earlier.k, 0)
        k = jnp.minimum(k, 2**29).astype(jnp.int32)
        budget = jnp.where(k < budget, budget, k + budget)
    if plan.limits.steps is not None:
        left = k + plan.limits.steps - outcome.steps
        takes_all = (plan.is_last & (stage == len(plan.methods) - 1)) | plan.to_the_end
        budget = jnp.where(takes_all & (budget > 0), left, jnp.minimum(left, budget))
    checks = [0 if outcome.records else first_check(pace) for pace in plan.paces]
    return _Turn(
        stage=stage,
        is_fresh=stage > 0,
        k=k,
        next_check=k + jnp.array(checks, jnp.int32)[stage if len(checks) > 1 else 0],
        budget=jnp.asarray(budget, jnp.int32),
        steps_before=outcome.steps - k,
        evaluations_before=outcome.evaluations,
        mark=jnp.full_like(outcome.best.error, jnp.inf),
        marked_at=k,
    )


def _advance_to_next_check(plan: Plan, starts: Sequence[Closed], run: _Run) -> tuple[_Run, Leg]:
    turn, states = run.turn, list(run.states)
    stop = jnp.minimum(turn.next_check, turn.budget)
    if (records := run.outcome.records) is not None:
        stop = jnp.minimum(stop, turn.k + records.steps_to_next(turn.steps_before + turn.k))

    def advance(index: int, state: Any) -> tuple[Any, Leg]:
        if index:
            state = when(turn.is_fresh, lambda _: starts[index](run.outcome), state)
        aim = jnp.where(plan.to_the_end, -1, plan.aim(index))
        method, pace = plan.methods[index], plan.paces[index]
        live = run.live & (turn.stage == index)
        # A history stops more often than a block would, and a fall-back is not worth compiling one.
        in_blocks = records is None and plan.is_first
        state, leg = go_on(method, pace, plan.form, state, turn.k, stop, live, aim, in_blocks)
        gap = spaced(pace, plan.form, leg, plan.default is not None)
        kept = None if run.outcome.progress is None else packed(method, plan.form, state)
        report = leg.report if plan.is_first else leg.report._replace(basis=None)
        return state, leg._replace(report=report, gap=gap, kept=kept)

    if len(states) == 1:
        states[0], leg = advance(0, states[0])
    else:
        legs = [close(lambda s, i=i: advance(i, s), state) for i, state in enumerate(states)]
        leg = vary(legs[0].zeros()[1], varying_axes(run))
        for index, take in enumerate(legs):
            own = run.live & (turn.stage == index)
            its_leg = functools.partial(_from_first, take)
            states[index], leg = when(own, its_leg, (states[index], leg))
    turn = turn._replace(k=leg.k, is_fresh=jnp.array(False))
    return run._replace(states=tuple(states), turn=turn), leg


def _from_first(fn: Closed, pair: tuple[Any, Any]) -> Any:
    return fn(pair[0])


def _counts(run: _Run, leg: Leg) -> Array:
    """A stop made only for the history must not change the result."""
    is_due = leg.k >= jnp.minimum(run.turn.next_check, run.turn.budget)
    return run.live & (is_due | leg.is_asked_for)


def _evaluations(run: _Run, leg: Leg) -> Array:
    return counted(run.turn.evaluations_before, leg.evaluations)


def _judged(plan: Plan, run: _Run, leg: Leg, is_last: Array) -> Verdict:
    if not plan.form.is_noisy:
        verdict = assess(plan.form, leg.report, plan.default, is_last)
        return verdict._replace(condition=leg.report.condition)
    # With as many samples as the steps took, the test is about as sharp as x is good.
    samples = jnp.where(_counts(run, leg), leg.evaluations, leg.evaluations // _GLANCE)
    verdict = assess_by_samples(plan.form, leg.report, plan.limits.tol, samples, is_last)
    return verdict._replace(condition=leg.report.condition)


def _is_finite(verdict: Verdict) -> Array:
    return jnp.isfinite(verdict.residual + max_norm(verdict.x))


def _keep_if_better(plan: Plan, run: _Run, leg: Leg, verdict: Verdict) -> _Run:
    """A point that passes beats one that does not; otherwise the smaller residual wins."""
    old, passes = run.outcome, verdict.error <= plan.accept
    # Among points that pass, the residual would overlook an entry in small units.
    improves = ~(verdict.residual >= old.best.residual)
    if plan.default:  # and where it is all rounding, the later point has had more time for those
        rounding = _ROUNDING * jnp.finfo(verdict.x.dtype).eps / plan.default
        improves |= verdict.residual <= rounding * verdict.slack.max()
    improves = jnp.where(passes, verdict.error <= old.best.error, improves)
    better = jnp.where(passes == run.accepted, improves, passes) | plan.to_the_end
    better &= _counts(run, leg) & _is_finite(verdict)
    outcome = old._replace(
        best=select(better, verdict, old.best),
        tolerance=jnp.where(better, plan.default or 0, old.tolerance),
        found_at=jnp.where(better, leg.k, old.found_at),
    )
    return run._replace(outcome=outcome, accepted=jnp.where(better, passes, run.accepted))


def _record(run: _Run, leg: Leg, verdict: Verdict) -> _Run:
    if (records := run.outcome.records) is None:
        return run
    step, work = run.turn.steps_before + run.turn.k, _evaluations(run, leg)
    records = records.add(run.live, step, verdict.residual, work, verdict.x)
    return run._replace(outcome=run.outcome._replace(records=records))


def _watched(plan: Plan, run: _Run, leg: Leg, verdict: Verdict) -> Leg:
    names = " or ".join(type(getattr(m, "method", m)).__name__.strip("_") for m in plan.methods)
    step = run.turn.steps_before + leg.k
    plan.watch.tell(plan.form.layout, _counts(run, leg), names, step, verdict)
    if plan.limits.started is None or plan.limits.seconds is None:
        return leg
    late = is_late(plan.limits.started, plan.limits.seconds, leg.k, verdict.residual)
    return leg._replace(status=jnp.where(late, Status.TIME_LIMIT.value, leg.status))


def _failure(plan: Plan, leg: Leg, verdict: Verdict) -> Array:
    size, far = max_norm(verdict.x), _FAR * (1 + max_norm(plan.guess.x))
    status = give_up(leg.status, (size > far) & (size < jnp.inf), Status.DIVERGED)
    status = give_up(status, ~_is_finite(verdict), Status.NONFINITE)
    if plan.form.fast_only:  # nothing will move, and only a closer look can tell if it should
        status = give_up(status, verdict.residual == 0, Status.STALLED)
    return jnp.where(plan.to_the_end & (status == Status.STALLED.value), running(), status)


def _stop_if_done(plan: Plan, run: _Run, leg: Leg, verdict: Verdict) -> _Run:
    """An accepted run goes on towards its aim for as long as the error keeps halving."""
    counts, status = _counts(run, leg), _failure(plan, leg, verdict)
    old, turn = run.outcome, run.turn
    halved = counts & (verdict.error <= turn.mark / 2) & (verdict.error < turn.mark)
    patience = plan.pace("patience", turn.stage)
    tired = ~halved & (leg.k > (1 + patience) * jnp.maximum(turn.marked_at, 1) - 1)
    reached = (verdict.error <= plan.aim(turn.stage)) & (verdict.residual <= plan.accept)
    content = run.accepted & (reached | tired) & ~plan.to_the_end
    ends = counts & (content | (leg.k >= turn.budget) | (status != RUNNING.value))
    solved = run.accepted & (status != Status.INVALID.value)
    # A method that had no steps to take has nothing to add to the last one's failure.
    news = counts & (plan.is_first | (turn.budget > 0) | solved)
    outcome = old._replace(
        last=jnp.where(news, verdict.x, old.last),
        status=jnp.where(news, jnp.where(solved, Status.SOLVED.value, status), old.status),
        steps=jnp.where(news, turn.steps_before + leg.k, old.steps),
        evaluations=jnp.where(news, _evaluations(run, leg), old.evaluations),
    )
    turn = turn._replace(
        mark=jnp.where(halved, verdict.error, turn.mark),
        marked_at=jnp.where(halved, leg.k, turn.marked_at),
        is_fresh=ends,
    )
    return run._replace(outcome=outcome, turn=turn, live=run.live & ~ends)


def _remember_if_cut_short(plan: Plan, run: _Run, leg: Leg) -> _Run:
    if (old := run.outcome.progress) is None or leg.kept is None:
        return run
    turn, dtype = run.turn, old.tag.dtype
    has_more = (leg.k < plan.pace("steps", turn.stage)) | plan.to_the_end
    has_more |= plan.is_last & (turn.stage == len(plan.methods) - 1)
    is_cut = ((leg.status == RUNNING.value) & has_more) | (leg.status == Status.TIME_LIMIT.value)
    tag = jnp.array(plan.tags, dtype)[turn.stage]
    new = old._replace(tag=tag, k=leg.k.astype(dtype), kept=leg.kept)
    # Those after it are given no steps.
    progress = select(turn.is_fresh & is_cut & (old.tag == 0), new, old)
    return run._replace(outcome=run.outcome._replace(progress=progress))


def _schedule_next_check(plan: Plan, run: _Run, leg: Leg) -> _Run:
    unwatched = jnp.minimum(leg.k, 2**28) * _UNWATCHED_GROWTH
    is_watched = plan.watch != Watch() or plan.limits.seconds is not None
    gap = jnp.where(plan.to_the_end & (not is_watched), jnp.maximum(unwatched, 1), leg.gap)
    due = run.turn.next_check
    next_check = jnp.where(leg.k >= due, leg.k + gap, due)
    return run._replace(turn=run.turn._replace(next_check=next_check))


def _hand_over(plan: Plan, run: _Run) -> _Run:
    """To the next method, if this one has just ended without an answer."""
    if len(plan.methods) == 1:
        return run
    stage = run.turn.stage + 1
    has_next = run.turn.is_fresh & (stage < len(plan.methods))
    goes_on = has_next & needs_another(run.outcome, plan.limits)
    same = run.turn._replace(is_fresh=jnp.array(False))
    turn = select(goes_on, _turn(plan, stage, run.outcome), same)
    return run._replace(turn=turn, live=run.live | goes_on)
