"""What a run tells the person who waits for it, and the clock. Both are calls of the host."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._batch.door import on_host
from jaxvi._form.certificates import Verdict
from jaxvi._form.layout import Layout

_TURN = 2**31  # milliseconds, after which the clock begins again


def clock(*after: Any) -> Array:
    """In milliseconds. The operands keep XLA from reading it earlier, or only once."""
    read = lambda *_: np.int32(int(1000 * time.monotonic()) % _TURN)
    like = jax.ShapeDtypeStruct((), jnp.int32)
    return on_host(read, like, *after, who="A `time_limit`", instead="use `max_steps`")


def is_late(started: Array, limit: Array, *after: Any) -> Array:
    return ((clock(*after) - started) & (_TURN - 1)).astype(limit.dtype) >= 1000 * limit


class Watch(NamedTuple):
    verbose: bool = False
    callback: Callable[..., Any] | None = None

    def tell(self, layout: Layout, counts: Array, method: str, step: Array, found: Verdict) -> None:
        def told(counts: Any, step: Any, x: Any, residual: Any) -> None:
            if counts and self.verbose:
                print(
                    f"step {int(step):>8,}  residual {float(residual):9.2e}  {method}", flush=True
                )
            if counts and self.callback is not None:
                self.callback(int(step), layout.unravel(np.array(x)), float(residual))

        if self.verbose or self.callback is not None:
            jax.debug.callback(told, counts, step, found.x, found.residual)
