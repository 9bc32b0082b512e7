"""Put entries that are nearly 0, or nearly on a bound, exactly there.

An iterate only tends to 0, and beside its own size it is always wrong. Whether 0 is right cannot
be read from how small it is, so a few guesses are tried, and each is judged as a point of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import when
from jaxvi._jax.loops import loop
from jaxvi._jax.pytree import select
from jaxvi._trace.closures import close

# After the entries that fail, all within these powers of the tolerance of the largest are tried.
_POWERS = 2, 1.5, 1.125, 0.75
_ABSOLUTE = 1.5, 0.25  # beside 1, where all entries tend to 0: by rounding, or slowly


class Trial(NamedTuple):
    result: Any
    passes: Array
    failing: Array  # for each entry
    is_near: Array  # so near a solution that guesses are worth their cost


class _Search(NamedTuple):
    guess: Array
    snapped: Array
    blamed: Array
    result: Any


@jax.jit
def nearest_target(w: Array, lower: Array, upper: Array) -> Array:
    """0 or a bound, whichever is nearest."""
    target = jnp.clip(0, lower, upper)
    for bound in (lower, upper):
        target = jnp.where(jnp.abs(w - bound) < jnp.abs(w - target), bound, target)
    return target


def first_that_passes(
    judge: Callable[[Array, Array], Trial],
    w: Array,
    target: Array,
    size: Array,
    accept: float,
    rounds: int,
) -> Any:
    """The result of `judge(point, looks_closer)` for w, unless a snapped point passes.

    A second of the `rounds` goes through the guesses again, and looks closer.
    """
    count, none = 3 + len(_POWERS + _ABSOLUTE), jnp.zeros(w.shape, bool)
    places, end = jnp.arange(rounds * count, dtype=jnp.int32), rounds * count
    closed = close(judge, w, jnp.array(False))

    def guessed(last: _Search, failing: Array) -> _Search:
        distance = jnp.abs(w - target)
        within = lambda reach: (distance > 0) & (distance <= reach)
        small = [within(accept**power * size) for power in _POWERS]
        small += [within(accept**power * jnp.maximum(size, 1)) for power in _ABSOLUTE]
        blamed = jnp.where(last.guess % count == 0, False, last.blamed)
        blamed |= failing & within(accept**0.5 * jnp.maximum(size, 1))
        guesses = jnp.stack([none, blamed, blamed, *small])
        is_new = (guesses != last.snapped).any(1) & guesses.any(1)
        is_new = jnp.concatenate([is_new] * rounds) | (places == count)
        guess = jnp.where(is_new & (places > last.guess), places, end).min()
        snapped = (guesses & (places[:count] == guess % count)[:, None]).any(0)
        return _Search(guess, snapped, blamed, None)

    def step(search: _Search) -> _Search:
        trial = closed(jnp.where(search.snapped, target, w), search.guess >= count)
        is_first, last = search.guess == 0, search._replace(result=None)
        goes_on = ~trial.passes & (trial.is_near | ~is_first)
        ended = last._replace(guess=jnp.int32(end))
        new = when(goes_on, lambda _: guessed(last, trial.failing), ended)
        return new._replace(result=select(trial.passes | is_first, trial.result, search.result))

    start = _Search(jnp.int32(0), none & (w != w), none, closed.zeros().result)
    return loop(lambda search: search.guess < end, step, start).result
