"""Popov's past extragradient method."""

from jax import Array

from jaxvi._form.lifted import Lifted
from jaxvi.methods.first_order._frame import FirstOrder, Iterate, Trial


class Popov(FirstOrder):
    """Extragradient that reuses the last value: y' = P(x - a F(y)), x <- P(x - a F(y')).

    One evaluation a step, with a < 1 / (2 L); with no `stepsize` it finds one. It reports y.
    Pick it when F costs more than the projection.

    >>> problem = jaxvi.VI(jaxvi.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0]))
    >>> print(jaxvi.solve(problem, method=methods.Popov()).x.round(4))
    [1. 2.]
    """

    _limit = 0.49
    _steps_from = None

    def _try(self, lifted: Lifted, old: Iterate, step: Array) -> Trial:
        y = lifted.backward(old.past - step * old.value, step)
        value = lifted.operator(y)
        x = lifted.backward(old.past - step * value, step)
        return Trial(old._replace(w=y, value=value, past=x), (old.w, y), (old.value, value))
