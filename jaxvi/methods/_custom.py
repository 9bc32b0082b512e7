"""Run a user's own class with `init` and `step` under the outer loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.certificates import Report, Witness
from jaxvi._form.entry import is_method
from jaxvi._form.flat import Flat
from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.pytree import pytree_dataclass
from jaxvi._jax.tracing import Closed, close
from jaxvi.methods.base import Method, Pace, averaging_pace, status_of


class _State(NamedTuple):
    theirs: Any
    evaluations: Array
    status: Array


def is_custom(method: Any) -> bool:
    """Whether the method is a user's; a subclass of ours with its own `init` or `step` is."""
    if isinstance(method, type):
        raise TypeError(f"`method` is a class; call it, as in `{method.__name__}()`.")
    if not is_method(method):
        raise TypeError(
            f"`method` must be one of `jaxvi.methods`, or have `init` and `step`; got {method!r}."
        )
    return any(getattr(type(method), n, None) is not getattr(Method, n) for n in ("init", "step"))


@pytree_dataclass
class Custom(Method):
    """The user's `init` and `step`, traced for one problem."""

    begin: Closed
    advance: Closed

    @classmethod
    def of(cls, method: Any, problem: Any, flat: Flat, x: Array) -> "Custom":
        def begin(x: Array) -> Any:
            theirs = method.init(problem, flat.layout.unravel(x))
            if not hasattr(theirs, "x"):
                raise TypeError(
                    f"The state of a method needs a field `x`, but `init` gave {theirs!r}."
                )
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), theirs)

        def advance(state: Any) -> Any:
            new = method.step(problem, state)
            return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new, state)

        start = close(begin, x)
        return cls(start, close(advance, start.outputs.unflatten(start.results)))

    def _start(self, flat: Flat, guess: Report) -> _State:
        return self._wrap(self.begin(guess.x), jnp.int32(0))

    def _advance(self, flat: Flat, state: _State) -> _State:
        return self._wrap(self.advance(state.theirs), state.evaluations + 1)

    def _wrap(self, theirs: Any, steps: Array) -> _State:
        evaluations = jnp.asarray(getattr(theirs, "evaluations", steps), jnp.int32)
        # Only the certificate can say SOLVED.
        status = jnp.where(
            status_of(theirs) == Status.SOLVED.value, RUNNING.value, status_of(theirs)
        )
        return _State(theirs, evaluations, status)

    def _report(self, flat: Flat, state: _State) -> Report:
        x = flat.layout.ravel_like(state.theirs.x, "The method's `state.x`")
        duals, witness = None, None
        if (given := getattr(state.theirs, "multipliers", None)) is not None:
            rows = jnp.concatenate([given.inequality, given.equality]).astype(x.dtype)
            duals = jnp.zeros(flat.region.dual_size, x.dtype).at[: flat.region.row_count].set(rows)
        if flat.is_kinked and (bound := getattr(state.theirs, "certificate", None)) is not None:
            bound, value = jnp.asarray(bound, x.dtype), flat.operator(x)
            witness = Witness(jnp.zeros_like(x), bound, bound, value, jnp.abs(value).max())
        return Report(x, duals, witness)

    def _pace(self, flat: Flat) -> Pace:
        return averaging_pace(flat) if flat.is_kinked else super()._pace(flat)
