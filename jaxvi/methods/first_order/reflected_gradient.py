"""Malitsky's projected reflected gradient method."""

from jax import Array

from jaxvi._form.lifted import Lifted
from jaxvi._linalg.vectors import ratio
from jaxvi.methods.first_order._frame import FirstOrder, Iterate, Trial


class ReflectedGradient(FirstOrder):
    """Malitsky: x <- P(x - a F(2 x - x')), with x' the last iterate.

    One evaluation and one projection a step, with a < 0.41 / L; with no `stepsize` it finds one.
    F is evaluated outside the set, so it must be defined there.

    >>> problem = jaxvi.VI(jaxvi.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0]))
    >>> print(jaxvi.solve(problem, method=methods.ReflectedGradient()).x.round(4))
    [1. 2.]
    """

    _limit = 0.41
    _steps_from = None

    def _try(self, lifted: Lifted, old: Iterate, step: Array) -> Trial:
        # `past` is the last reflected point, and `past_value` holds the last move.
        assert old.past_value is not None
        share = ratio(step, old.last_step) if self.stepsize is None else 1
        y = old.w + share * old.past_value
        value = lifted.operator(y)
        w = lifted.backward(old.w - step * value, step)
        new = old._replace(w=w, value=value, past=y, past_value=w - old.w)
        return Trial(new, (old.past, y), (old.value, value))

    def _iterate_at(self, w: Array, value: Array, step: Array) -> Iterate:
        return super()._iterate_at(w, value, step)._replace(past_value=0 * w)
