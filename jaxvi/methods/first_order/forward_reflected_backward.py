"""The forward-reflected-backward method."""

from jax import Array

from jaxvi._form.lifted import Lifted
from jaxvi.methods.first_order._frame import FirstOrder, Iterate, Trial


class ForwardReflectedBackward(FirstOrder):
    """Malitsky and Tam: x <- J(x - a F(x) - a' (F(x) - F(x'))), primes for the last step.

    One evaluation and one projection a step, with a < 1 / (2 L); with no `stepsize` it finds
    one. F is evaluated only in the set.

    >>> problem = jaxvi.VI(jaxvi.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0]))
    >>> print(jaxvi.solve(problem, method=methods.ForwardReflectedBackward()).x.round(4))
    [1. 2.]
    """

    _limit = 0.49
    _remembers_value = True

    def _try(self, lifted: Lifted, old: Iterate, step: Array) -> Trial:
        assert old.past_value is not None
        reflection = old.last_step * (old.value - old.past_value)
        w = lifted.backward(old.w - step * old.value - reflection, step)
        value = lifted.operator(w)
        new = old._replace(w=w, value=value, past_value=old.value)
        return Trial(new, (old.w, w), (old.value, value))
