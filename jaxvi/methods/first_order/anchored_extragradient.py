"""The extra anchored gradient method."""

import jax.numpy as jnp
from jax import Array

from jaxvi._form.lifted import Lifted
from jaxvi.methods.first_order._frame import FirstOrder, Iterate, Trial

_ANCHORED_STEPS = 20_000


class AnchoredExtragradient(FirstOrder):
    """Extragradient from x + (x0 - x) / (k + 2), a point pulled towards the start.

    Yoon and Ryu; with constraints, Cai, Oikonomou and Zheng. The residual falls as 1 / k for
    any monotone F, the best possible, with a < 0.57 / L; with no `stepsize` it finds one. It is
    no faster on easy problems, so the anchor moves to x every 20,000 steps. Pick it for its
    guarantee, or inside `Restarted`.

    >>> problem = jaxvi.VI(jaxvi.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0]))
    >>> print(jaxvi.solve(problem, method=methods.AnchoredExtragradient()).x.round(4))
    [1. 2.]
    """

    _limit = 0.57
    _cost = 2

    def _try(self, lifted: Lifted, old: Iterate, step: Array) -> Trial:
        k = old.age % _ANCHORED_STEPS
        anchor = jnp.where(k == 0, old.w, old.past)
        pulled = old.w + (anchor - old.w) / (k + 2).astype(step.dtype)
        y = lifted.backward(pulled - step * old.value, step)
        ahead = lifted.operator(y)
        w = lifted.backward(pulled - step * ahead, step)
        new = old._replace(w=w, value=lifted.operator(w), past=anchor)
        return Trial(new, (old.w, y), (old.value, ahead))
