"""Derivatives through the steps themselves."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.certificates import Report, Verdict, assess
from jaxvi._form.flat import Flat
from jaxvi._jax.loops import checkpointed_loop, differentiated_as
from jaxvi._jax.tracing import Closed, close
from jaxvi._solver.driver import Outcome
from jaxvi.methods.base import Method


def unrolled(method: Method, flat: Flat, guess: Report, outcome: Outcome, limit: int) -> Verdict:
    """The outcome's verdict, with the derivative of the steps that led to it.

    The outer loop has decided how many steps that is, so they are replayed without its checks.
    """

    def replay() -> Verdict:
        step = lambda carry: (carry[0] + 1, method._advance(flat, carry[1]))
        start = jnp.int32(0), method._start(flat, guess)
        _, state = checkpointed_loop(lambda carry: carry[0] < outcome.found_at, step, start, limit)
        return assess(flat, method._report(flat, state))

    def attached(replay: Closed, best: Verdict) -> Any:
        def attach(known: Array, again: Array) -> Array:
            return known + jnp.where(jnp.isfinite(again), again - lax.stop_gradient(again), 0)

        return jax.tree.map(attach, best, replay())

    return differentiated_as(lambda _, best: best, attached)(close(replay), outcome.best)
