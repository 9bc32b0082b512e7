"""The mean of another method's latest iterates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import when
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.pytree import Requirements
from jaxvi._linalg.vectors import dot, joined, max_norm
from jaxvi.methods._steps import status_of
from jaxvi.methods.base import Method, require_method
from jaxvi.methods.pace import Pace

_NUMBERS = 2**20  # that the table may hold
_ROWS = 8, 64  # its fewest and most


class _State(NamedTuple):
    inner: Any
    table: Array  # the mean of each `stride` steps; when it is full, neighbours merge
    stride: Array
    latest: Array  # the mean of the steps since
    k: Array

    @property
    def evaluations(self) -> Array:
        return self.inner.evaluations

    @property
    def status(self) -> Array:
        status = status_of(self.inner)  # the mean still gains on an iterate that has stalled
        return jnp.where(status == Status.STALLED.value, RUNNING.value, status)


class Averaged(Method):
    """The mean of the last share `tail` of the estimates of any `method`, yours too.

    Averaging cancels noise, and the circling of games. The estimates are kept as the means of up
    to 64 equal stretches, and the stretch in which the tail begins counts in proportion.

    >>> game = jaxvi.minimax(lambda x, y: x * y, *[sets.Box(-1.0, 1.0)] * 2)
    >>> method = methods.Averaged(methods.ProjectedGradient(0.1))  # which alone circles for ever
    >>> print(jaxvi.solve(game, (0.5, 0.5), method, tol=1e-3).success)
    True
    """

    method: Any
    tail: Any = 0.5

    # If its method does.
    takes = ("resolvent", "moving set", "point-to-set", "system", "within", "samples")

    def __post_init__(self) -> None:
        require_method("The `method` of Averaged", self.method)

    def _requirements(self) -> Requirements:
        yield (self.tail <= 0) | (self.tail > 1), "`tail` must be above 0 and at most 1, got {tail}"

    def _point(self, form: Form, inner: Any) -> Array:
        x, duals, *_ = self.method.report(form, inner)
        return x if duals is None else joined([x, duals], x)

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        point = self._point(form, inner := self.method.start(form, x, duals))
        rows = min(max(_NUMBERS // len(point) // 2 * 2, _ROWS[0]), _ROWS[1])
        return _State(inner, jnp.tile(point, (rows, 1)), jnp.int32(1), point, jnp.int32(0))

    def _refreshed(self, form: Form, state: _State) -> _State:
        return state._replace(inner=self.method._refreshed(form, state.inner))

    def advance(self, form: Form, state: _State) -> _State:
        point = self._point(form, inner := self.method.advance(form, state.inner))
        (table, stride, latest, k), rows = state[1:], len(state.table)
        latest += (point - latest) / (k % stride + 1).astype(point.dtype)

        def stored(old: tuple[Array, Array]) -> tuple[Array, Array]:
            table = jnp.where((jnp.arange(rows) == k // stride)[:, None], latest, old[0])
            is_full, merged = k + 1 == rows * stride, (table[::2] + table[1::2]) / 2
            return jnp.where(is_full, jnp.tile(merged, (2, 1)), table), stride + is_full * stride

        return _State(inner, *when((k + 1) % stride == 0, stored, (table, stride)), latest, k + 1)

    def report(self, form: Form, state: _State) -> Report:
        k, stride, rest = (
            n.astype(state.latest.dtype) for n in (state.k, state.stride, state.k % state.stride)
        )
        first = k - jnp.maximum(jnp.ceil(self.tail * k), 1)  # of the steps that count
        ends = stride * jnp.arange(1, len(state.table) + 1, dtype=k.dtype)
        counts = jnp.where(ends <= k, jnp.clip(ends - first, 0, stride), 0)
        deviations = jnp.where(counts[:, None] > 0, state.table - state.latest, 0)
        total = jnp.maximum(counts.sum() + jnp.minimum(rest, k - first), 1)
        mean = state.latest + counts @ deviations / total
        own, x = self.method.report(form, state.inner), form.region.clip(mean[: form.size])
        if (witness := own.witness) is not None:  # it speaks of another point
            before, after, move = form.single_valued(own.x), form.single_valued(x), x - own.x
            witness = witness._replace(
                v=witness.v + (after - before),
                e=witness.e + dot(witness.v - before, move),
                spread=witness.spread + max_norm(move),
            )
        return Report(x, None if own.duals is None else mean[form.size :], witness)

    def pace(self, form: Form) -> Pace:
        own = self.method.pace(form)
        numbers = own.work.numbers + 2 * min(_ROWS[1] * form.size, 8 * _NUMBERS)
        pace = super().pace(form).with_limits_of(own)
        return pace._replace(
            block=own.block,
            terms_a_step=own.terms_a_step,
            work=own.work._replace(numbers=numbers),
            counts_terms=own.counts_terms,
            kind_of_report=(Averaged, own.kind_of_report),
        )
