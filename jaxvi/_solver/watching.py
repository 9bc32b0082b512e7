"""What a run tells the person who waits for it, and the clock. Both are calls of the host."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._batch.door import on_host
from jaxvi._certify.certificates import Verdict
from jaxvi._form.layout import Layout

_TURN = 2**31  # milliseconds, after which the clock begins again
_NUMBER = jax.ShapeDtypeStruct((), jnp.int32)


def _milliseconds(*_: Any) -> np.int32:
    return np.int32(int(1000 * time.monotonic()) % _TURN)


def clock(*after: Any) -> Array:
    """In milliseconds. The operands keep XLA from reading it earlier, or only once."""
    who, instead = "A `time_limit`", "use `max_steps`"
    return on_host(_milliseconds, _NUMBER, *after, who=who, instead=instead, is_ours=True)


def is_late(started: Array, limit: Array, *after: Any) -> Array:
    return ((clock(*after) - started) & (_TURN - 1)).astype(limit.dtype) >= 1000 * limit


class Watch(NamedTuple):
    verbose: bool = False
    callback: Callable[..., Any] | None = None

    def tell(self, layout: Layout, counts: Array, method: str, step: Array, found: Verdict) -> None:
        def print_line(counts: Any, step: Any, residual: Any, *_: Any) -> None:
            if counts and self.verbose:
                print(
                    f"step {int(step):>8,}  residual {float(residual):9.2e}  {method}", flush=True
                )

        def call(counts: Any, step: Any, residual: Any, x: Any) -> np.int32:
            if counts and self.callback is not None:
                self.callback(int(step), layout.unravel(np.array(x)), float(residual))
            return np.int32(0)

        told: tuple[Array, ...] = counts, step, found.residual
        if self.callback is not None:  # JAX's own call could wait for ever for a large x
            names: dict[str, Any] = dict(who="A `callback`", instead="use `history`")
            told += (on_host(call, _NUMBER, *told, found.x, **names),)
        if self != Watch():
            jax.debug.callback(print_line, *told)
