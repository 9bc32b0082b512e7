"""What the methods that step with samples share."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.estimates import draw_cost, drawn, is_drawn, key_at, needed_seed
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.reports import Report
from jaxvi._form.slopes import defined_start, step_near
from jaxvi._jax.pytree import static
from jaxvi._linalg.vectors import max_norm, norm, ratio
from jaxvi.methods._steps import require_batch
from jaxvi.methods.base import Method
from jaxvi.methods.first_order._frame import FirstOrder
from jaxvi.methods.pace import CHEAP_STEPS, Pace


class Stochastic(Method):
    """A state has the fields `seed`, `k` and `scale`, and a property `w`, the estimate."""

    stepsize: Any = None
    batch: int = static(default=1)

    takes: ClassVar[tuple[str, ...]] = ("resolvent", "moving set", "samples", "steps by part")

    def __post_init__(self) -> None:
        require_batch(self.batch)

    @classmethod
    def _objection(cls, form: Form) -> str | None:
        return super()._objection(form) or (form.is_kinked and FirstOrder._objection(form)) or None

    def _begin(self, form: Form, x: Array, duals: Array | None) -> tuple[Array, ...]:
        """The seed, the point, the multipliers' scale and a first slope, from one estimate."""
        seed = needed_seed(form, self.batch)
        first = drawn(form, key_at(seed, 2**31 - 1), self.batch)
        lifted = Lifted.of(first, x := defined_start(first, x))
        return seed, lifted.clip(lifted.join(x, duals)), lifted.scale, 1 / step_near(first, x)

    def _estimate(self, form: Form, state: Any) -> Lifted:
        return Lifted(drawn(form, key_at(state.seed, state.k), self.batch), state.scale)

    def report(self, form: Form, state: Any) -> Report:
        return Lifted(form, state.scale).report(state.w)

    def pace(self, form: Form) -> Pace:
        terms = 2 * draw_cost(form, self.batch) if is_drawn(form, self.batch) else None
        return super().pace(form)._replace(block=CHEAP_STEPS, terms_a_step=terms, counts_terms=True)


def steepness(a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
    """That of one sample between two points, in which its noise cancels."""
    moved = norm(a - b) + 4 * jnp.finfo(a.dtype).eps * norm(a)
    # A constant operator has no slope, and must still not cross the set in every step.
    level = max_norm(at_a) / (10 * (1 + max_norm(a)))
    return lax.stop_gradient(jnp.maximum(ratio(norm(at_a - at_b), moved), level))
