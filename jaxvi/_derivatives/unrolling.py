"""Derivatives through the steps themselves."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.loops import checkpointed_loop
from jaxvi._certify.certificates import Verdict, assess
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._jax.loops import differentiated_as
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._linalg.vectors import joined
from jaxvi._solver.driver import Outcome
from jaxvi._trace.closures import close
from jaxvi.methods.base import Method

T = TypeVar("T")


def _attached(known: T, replay: Callable[[], T]) -> T:
    """`known`, with the derivative of `replay()`, which computes the same."""

    def attach(known: Array, again: Array) -> Array:
        return known + jnp.where(jnp.isfinite(again), again - lax.stop_gradient(again), 0)

    with_slopes = lambda replay, known: jax.tree.map(attach, known, replay())
    return differentiated_as(lambda _, known: known, with_slopes)(close(replay), known)


def unrolled(
    method: Method, form: Form, guess: Report, outcome: Outcome, limit: int
) -> tuple[Verdict, Array | None]:
    """The outcome's verdict and table of records, with the derivatives of the steps to them.

    The outer loop has decided how many steps that is, so they are replayed without its checks.
    """
    start = lambda: (jnp.int32(0), method.start(form, guess.x, guess.duals))
    judged = lambda carry: assess(form, method.report(form, carry[1]))

    def until(stop: Array, carry: Any, most: int) -> Any:
        step = lambda carry: (carry[0] + 1, method.advance(form, carry[1]))
        return checkpointed_loop(lambda carry: carry[0] < stop, step, carry, most)

    known = outcome.best._replace(condition=None)
    best = _attached(known, lambda: judged(until(outcome.found_at, start(), limit)))
    if outcome.records is None:
        return best, None
    table = outcome.records.table

    @jax.checkpoint
    def row(carry: Any, known: Array) -> tuple[Any, Array]:
        # The stride doubles until the records reach the end. An unused one takes no step.
        step, _, work = known
        verdict = judged(carry := until(step, carry, min(2 * limit // len(table) + 1, limit)))
        return carry, joined([step, verdict.residual, work, verdict.x], table)

    rows = lambda: lax.scan(row, vary(start(), varying_axes(table)), table[:, :3])[1]
    return best, _attached(table, rows)
