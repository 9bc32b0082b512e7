"""Put entries that are nearly 0, or nearly on a bound, exactly there.

An iterate only tends to 0, and beside its own size it is always wrong. Whether 0 is right cannot
be read from how small it is, so a few guesses are tried, and each is judged as a point of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.loops import loop
from jaxvi._jax.pytree import select
from jaxvi._jax.tracing import close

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
    distance = jnp.abs(w - target)
    within = lambda reach: (distance > 0) & (distance <= reach)
    small = [within(accept**power * size) for power in _POWERS]
    small += [within(accept**power * jnp.maximum(size, 1)) for power in _ABSOLUTE]
    count, none = 3 + len(small), jnp.zeros(w.shape, bool)
    places, end = jnp.arange(rounds * count, dtype=jnp.int32), rounds * count
    closed = close(judge, w, jnp.array(False))

    def step(search: _Search) -> _Search:
        trial = closed(jnp.where(search.snapped, target, w), search.guess >= count)
        blamed = jnp.where(search.guess % count == 0, False, search.blamed)
        blamed |= trial.failing & within(accept**0.5 * jnp.maximum(size, 1))
        guesses = jnp.stack([none, blamed, blamed, *small])
        is_new = (guesses != search.snapped).any(1) & guesses.any(1)
        is_new = jnp.concatenate([is_new] * rounds) | (places == count)
        guess = jnp.where(is_new & (places > search.guess), places, end).min()
        is_first = search.guess == 0
        return _Search(
            guess=jnp.where(trial.passes | (is_first & ~trial.is_near), end, guess),
            snapped=(guesses & (places[:count] == guess % count)[:, None]).any(0),
            blamed=blamed,
            result=select(trial.passes | is_first, trial.result, search.result),
        )

    start = _Search(jnp.int32(0), none & (w != w), none, closed.zeros().result)
    return loop(lambda search: search.guess < end, step, start).result
