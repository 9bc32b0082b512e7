"""One traced problem, solved from many starts, in batches of one size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._api.solve import solve
from jaxvi._form.entry import Problem
from jaxvi._form.form import Form
from jaxvi._form.layout import Layout
from jaxvi._form.solution import Multipliers, Solution
from jaxvi._jax.pytree import is_traced, pytree_dataclass
from jaxvi._search.deflation import deflated
from jaxvi._thresholds import PIVOTING
from jaxvi.methods import Method

_STEPS = 200  # of Newton, from one start


@pytree_dataclass
class _Traced(Problem):
    form: Form

    def _flatten(self, layout: Layout, x: Array) -> Form:
        return self.form


def width(form: Form) -> int:
    return 32 if form.size <= PIVOTING else 4


@jax.jit
def _solved(form: Form, x: Array, duals: Array, steps: Any, method: Method | None) -> Solution:
    def one(x: Array, duals: Array) -> Solution:
        start, region = form.layout.unravel(x), form.region
        if method is not None and not region.is_moving:
            rows = jnp.split(duals[: region.row_count], [region.inequalities])
            start = Solution(start, *[jnp.int32(0)] * 4, Multipliers(*rows, start, start))  # type: ignore[arg-type,call-arg]
        return solve(_Traced(form), start, method, max_steps=steps)

    return jax.vmap(one)(x, duals)


_deflated = jax.jit(jax.vmap(deflated, (None, 0, None, None)))


def _in_batches(run: Any, form: Form, *arrays: np.ndarray, bar: Any = None) -> Any:
    """The last batch is filled up with repeats. The results are NumPy's, unless they are traced."""
    count, size, parts = len(arrays[0]), width(form), []
    for first in range(0, max(count, 1), size):
        places = np.minimum(np.arange(first, first + size), count - 1)
        rows = [a[places] if count else np.ones((size, a.shape[1])) for a in arrays]
        part = run(*(a.astype(form.layout.dtype) for a in rows))
        parts.append(jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), part))
        if bar is not None:
            bar.update(min(size, count - first))
    join = lambda *own: (jnp if is_traced(own[0]) else np).concatenate(own)[:count]
    return jax.tree.map(join, *parts)


def solve_from(
    form: Form,
    x: np.ndarray,
    duals: Any,
    method: Method | None,
    bar: Any = None,
    steps: int = _STEPS,
) -> Solution:
    duals = np.zeros((len(x), form.region.dual_size)) if duals is None else duals
    duals = np.pad(duals, ((0, 0), (0, form.region.dual_size - duals.shape[1])))
    return _in_batches(
        lambda *rows: _solved(form, *rows, None if method is None else np.int32(steps), method),
        form,
        x,
        duals,
        bar=bar,
    )


def deflate_from(form: Form, x: np.ndarray, known: np.ndarray, units: np.ndarray) -> Any:
    room = 32 * 4 ** int(np.ceil(np.log2(max(len(known) / 32, 1)) / 2))
    known = np.pad(known, ((0, room - len(known)), (0, 0)), constant_values=np.nan)
    given = [part.astype(form.layout.dtype) for part in (known, units)]
    return _in_batches(lambda x: _deflated(form, x, *given), form, x)
