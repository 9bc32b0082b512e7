"""The mean of another method's latest iterates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import when
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.mapping import Work
from jaxvi._jax.pytree import Requirements
from jaxvi._linalg.vectors import dot, joined, max_norm
from jaxvi.methods._steps import status_of
from jaxvi.methods.base import Method, Pace, require_method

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
    _takes = ("resolvent", "moving set", "point-to-set", "system", "within", "samples")

    def __post_init__(self) -> None:
        require_method("The `method` of Averaged", self.method)

    def _requirements(self) -> Requirements:
        yield (self.tail <= 0) | (self.tail > 1), "`tail` must be above 0 and at most 1, got {tail}"

    def _point(self, form: Form, inner: Any) -> Array:
        x, duals, *_ = self.method._report(form, inner)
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

    def _report(self, form: Form, state: _State) -> Report:
        k, stride, rest = (
            n.astype(state.latest.dtype) for n in (state.k, state.stride, state.k % state.stride)
        )
        first = k - jnp.maximum(jnp.ceil(self.tail * k), 1)  # of the steps that count
        ends = stride * jnp.arange(1, len(state.table) + 1, dtype=k.dtype)
        counts = jnp.where(ends <= k, jnp.clip(ends - first, 0, stride), 0)
        deviations = jnp.where(counts[:, None] > 0, state.table - state.latest, 0)
        total = jnp.maximum(counts.sum() + jnp.minimum(rest, k - first), 1)
        mean = state.latest + counts @ deviations / total
        own, x = self.method._report(form, state.inner), form.region.clip(mean[: form.size])
        if (witness := own.witness) is not None:  # it speaks of another point
            before, after, move = form.single_valued(own.x), form.single_valued(x), x - own.x
            witness = witness._replace(
                v=witness.v + (after - before),
                e=witness.e + dot(witness.v - before, move),
                spread=witness.spread + max_norm(move),
            )
        return Report(x, None if own.duals is None else mean[form.size :], witness)

    @property
    def _block(self) -> int:  # type: ignore[override]
        return self.method._block

    @property
    def _counts_terms(self) -> bool:  # type: ignore[override]
        return self.method._counts_terms

    def _terms_a_step(self, form: Form) -> float | None:
        return self.method._terms_a_step(form)

    def _pace(self, form: Form) -> Pace:
        return self.method._pace(form)

    def _kind_of_test(self, form: Form) -> Any:
        return Averaged, self.method._kind_of_test(form)

    def _work(self, form: Form) -> Work:
        work = self.method._work(form)
        return work._replace(numbers=work.numbers + 2 * min(_ROWS[1] * form.size, 8 * _NUMBERS))
