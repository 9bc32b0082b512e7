"""Tseng's forward-backward-forward method."""

from jax import Array

from jaxvi._form.lifted import Lifted
from jaxvi.methods.first_order._frame import FirstOrder, Iterate, Trial


class ForwardBackwardForward(FirstOrder):
    """Tseng's method: y = J(x - a F(x)), x <- y - a (F(y) - F(x)). It reports y.

    One projection or resolvent a step, with a < 1 / L; with no `stepsize` it finds one. Pick it
    when the projection costs more than F, as on the semidefinite cone.

    >>> problem = jaxvi.VI(jaxvi.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0]))
    >>> print(jaxvi.solve(problem, method=methods.ForwardBackwardForward()).x.round(4))
    [1. 2.]
    """

    _cost = 2
    _steps_from = "past"

    def _try(self, lifted: Lifted, old: Iterate, step: Array) -> Trial:
        y = lifted.backward(old.past - step * old.value, step)
        ahead = lifted.operator(y)
        x = lifted.clip(y - step * (ahead - old.value))
        new = old._replace(w=y, value=lifted.operator(x), past=x)
        return Trial(new, (old.past, y), (old.value, ahead))
