"""Korpelevich's extragradient method."""

from jax import Array

from jaxvi._form.lifted import Lifted
from jaxvi.methods.first_order._frame import FirstOrder, Iterate, Trial


class Extragradient(FirstOrder):
    """Look ahead, then step: y = P(x - a F(x)), x <- P(x - a F(y)). By Korpelevich.

    It converges for any monotone F, with a < 1 / L if F is L-Lipschitz; with no `stepsize` it
    finds one. The safe first choice among the first-order methods, at two evaluations a step.

    >>> problem = jaxvi.VI(jaxvi.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0]))
    >>> print(jaxvi.solve(problem, method=methods.Extragradient()).x.round(4))
    [1. 2.]
    """

    _cost = 2

    def _try(self, lifted: Lifted, old: Iterate, step: Array) -> Trial:
        y = lifted.backward(old.w - step * old.value, step)
        ahead = lifted.operator(y)
        w = lifted.backward(old.w - step * ahead, step)
        return Trial(old._replace(w=w, value=lifted.operator(w)), (old.w, y), (old.value, ahead))
