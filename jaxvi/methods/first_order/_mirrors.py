"""Steps in the entropy on simplices and treeplexes, and Euclidean ones on all other parts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._form.lifted import Lifted
from jaxvi._form.region import Factor
from jaxvi._linalg.vectors import ratio


def _shares(factor: Factor, x: Array) -> tuple[Array, Array]:
    """The probability of each entry within its own decision, and the weight that reaches that."""
    tree: Any = factor.decisions
    if isinstance(tree, int):
        totals = jnp.repeat(x.reshape(-1, tree).sum(1), tree)
        return ratio(x, totals, 1 / tree), totals
    totals = tree.sums(x)[tree.owners]
    return ratio(x, totals, (1 / np.array(tree.actions, x.dtype))[tree.owners]), totals


def _weighed(factor: Factor, logits: Array, centre: Array) -> Array:
    tree: Any = factor.decisions
    if isinstance(tree, int):
        totals = centre.reshape(-1, tree).sum(1, keepdims=True)
        return (totals * jax.nn.softmax(logits.reshape(-1, tree))).ravel()
    values, decided = tree.upwards(logits, lambda values, _: jax.nn.logsumexp(values, 1))
    return tree.downwards(_shares(factor, jnp.exp(values - decided[tree.owners]))[0])


def _least(like: Array) -> float:
    """A share is kept above this, from which it can still come back."""
    return float(jnp.finfo(like.dtype).eps) ** 2


class Mirror(NamedTuple):
    lifted: Lifted
    centre: Array  # any point of the set: it shows the simplices' totals

    @property
    def factors(self) -> list[tuple[slice, Factor]]:
        found = self.lifted.form.region.factors
        return [(slice(f.start, f.stop), f) for f in found if f.decisions is not None]

    def _joined(self, parts: list[Array], euclidean: Any) -> Array:
        if sum(map(len, parts)) == len(self.centre):
            return jnp.concatenate(parts)
        whole = euclidean()
        for (place, _), part in zip(self.factors, parts):
            whole = whole.at[place].set(part)
        return whole

    def stepped(self, w: Array, value: Array, step: Array, least: Any = 0.0) -> Array:
        """argmin of <step value, .> + D(., w). No share starts below `least` times an even one."""
        parts, move = [], step * value
        for at, factor in self.factors:
            floor = least * _shares(factor, jnp.ones_like(w[at]))[0] + _least(w)
            logits = jnp.log(jnp.maximum(_shares(factor, w[at])[0], floor)) - move[at]
            parts.append(_weighed(factor, logits, self.centre[at]))
        return self._joined(parts, lambda: self.lifted.backward(w - move, step))

    def divergence(self, a: Array, b: Array) -> Array:
        """D(a, b): the relative entropy, weighted by what reaches each decision in a."""
        parts = []
        for at, factor in self.factors:
            (p, reach), q = _shares(factor, a[at]), _shares(factor, b[at])[0]
            p, q = p + _least(a), q + _least(a)
            # p log(p / q) - p + q, by its series where that would cancel.
            near = (p - q) ** 2 * 1.5 / (p + 2 * q)
            parts.append(
                reach * jnp.where(jnp.abs(p - q) < q / 10, near, p * jnp.log(p / q) - p + q)
            )
        return self._joined(parts, lambda: (a - b) ** 2 / 2).sum()
