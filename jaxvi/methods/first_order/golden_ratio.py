"""Malitsky's golden ratio algorithm."""

import jax.numpy as jnp
from jax import Array

from jaxvi._form.lifted import Lifted
from jaxvi._linalg.vectors import ratio
from jaxvi.methods.first_order._frame import FirstOrder, Iterate, Trial

_PHI = 1.5


class GoldenRatio(FirstOrder):
    """Malitsky: m <- ((phi - 1) x + m) / phi, x <- P(m - a F(x)), with phi = 1.5.

    One evaluation and one projection a step. With no `stepsize` it follows the local slope by
    his adaptive rule, and throws no step away; a given one must be below phi / (2 L).

    >>> problem = jaxvi.VI(jaxvi.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0]))
    >>> print(jaxvi.solve(problem, method=methods.GoldenRatio()).x.round(4))
    [1. 2.]
    """

    def _try(self, lifted: Lifted, old: Iterate, step: Array) -> Trial:
        mean = ((_PHI - 1) * old.w + old.past) / _PHI
        w = lifted.backward(mean - step * old.value, step)
        value = lifted.operator(w)
        return Trial(old._replace(w=w, value=value, past=mean), (old.w, w), (old.value, value))

    def _next_step(self, old: Iterate, step: Array, steepness: Array) -> tuple[Array, Array]:
        ceiling = ratio(_PHI**2, 4 * old.last_step * steepness**2, jnp.inf)
        grown = jnp.minimum((1 / _PHI + 1 / _PHI**2) * step, jnp.finfo(step.dtype).max ** 0.25)
        return jnp.array(True), jnp.minimum(grown, ceiling)
