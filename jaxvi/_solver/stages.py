"""A method as the outer loop runs it: from one check to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.blocks import run_all, run_most
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._form.solution import RUNNING
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._thresholds import ALWAYS_DENSE
from jaxvi._trace.closures import close
from jaxvi._trace.invariants import PRODUCTS, without_invariants
from jaxvi.methods._steps import status_of
from jaxvi.methods.base import Method, terms_evaluated
from jaxvi.methods.pace import Pace

_STEPS_A_CHECK = 16  # checks come after this share of the steps so far, so few steps are wasted...
_LONGEST_GAP = 64  # ...but after this many their cost no longer shows
# The same for a method whose steps are so cheap that they come in blocks: 0, 1, 8, 32, 64, ...
_BLOCKS_A_CHECK, _MOST_BLOCKS, _EARLY_GROWTH = 8, 8, 7
_WORK_A_CHECK = 10  # times its own, for a method that draws terms
_SUMS_A_CHECK = 1, 6  # about so many whole sums, with a given `tol` and with the default test


class Leg(NamedTuple):
    """Where a method stands at a check."""

    k: Array
    report: Report
    status: Array
    evaluations: Array
    is_asked_for: Array  # the method itself wants this check
    gap: Array  # the steps until the next one
    kept: Array | None = None  # what a later call would go on from


def first_check(pace: Pace) -> int:
    return 0 if pace.checks_start else pace.gap or 1


def _gap_after(k: Array, block: int) -> Array:
    if block == 1:
        return jnp.clip(k // _STEPS_A_CHECK, 1, _LONGEST_GAP)
    blocks = jnp.clip(k // (_BLOCKS_A_CHECK * block), 1, _MOST_BLOCKS)
    return jnp.clip(_EARLY_GROWTH * k, 1, blocks * block - k % block)


def spaced(pace: Pace, form: Form, leg: Leg, is_thorough: bool) -> Array:
    """The gap, if need be so long that checks on the whole sum are a small share of the work."""
    if form.is_noisy:  # each check has its share of the risk, so there must be few
        return jnp.maximum(leg.gap, leg.k // (2 * pace.block) * pace.block)
    if (terms := pace.terms_a_step) is None:
        return leg.gap
    steps = int(_WORK_A_CHECK * _SUMS_A_CHECK[is_thorough] * form.evaluations / terms)
    return jnp.maximum(leg.gap, min(steps + -steps % pace.block, 2**29))


def go_on(
    method: Method,
    pace: Pace,
    form: Form,
    state: Any,
    start: Array,
    stop: Array,
    live: Array,
    aim: Any,
    in_blocks: bool,
) -> tuple[Any, Leg]:
    """Step from `start` to `stop`, or until the method's own estimate of its error is within `aim`.

    A negative aim stands for a run that must go to the end.
    """
    is_self_paced = pace.gap is not None

    def asks(state: Any) -> Array:
        if not is_self_paced:
            return jnp.array(False)
        return ((status_of(state) != RUNNING.value) | (state.estimate <= aim)) & (aim >= 0)

    def active(carry: tuple[Any, Array]) -> Array:
        state, k = carry
        return (k < stop) & live & ((k == start) | ~asks(state)) if is_self_paced else k < stop

    def step(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        taken = active(carry) if pace.terminates else 1
        return method.advance(form, carry[0]), carry[1] + taken

    if pace.terminates:
        # Under `vmap` these steps may go one by one where the start and the certificate cannot.
        state, k = run_all(active, step, (state, start), pace.block, pace.work)
    else:
        carry = vary((state, start), varying_axes((state, start)))
        is_large = is_self_paced and form.size > ALWAYS_DENSE
        body = without_invariants(close(step, carry), PRODUCTS) if is_large else step
        state, k = run_most(active, body, carry, live, pace.block if in_blocks else 1)
    report = method.report(form, state)
    report = report._replace(duals=None) if form.region.has_formula else report
    if report.condition is None:
        report = report._replace(condition=jnp.full_like(report.x[0], jnp.inf))
    count = terms_evaluated(pace, form, state)
    gap = jnp.asarray(pace.gap or _gap_after(k, pace.block), jnp.int32)
    # In a batch, an instance may be left behind before its first step.
    is_asked_for = asks(state) & ((k > start) | (k >= stop))
    return state, Leg(k, report, status_of(state), count, is_asked_for, gap)
