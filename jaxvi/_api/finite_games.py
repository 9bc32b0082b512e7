"""Games in normal form."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._api.games import nash
from jaxvi._api.problems import VI
from jaxvi._form.form import Form
from jaxvi._form.layout import Layout
from jaxvi._jax.pytree import PyTree, as_array, is_array, pytree_dataclass, static
from jaxvi._linalg.matrices import require_real
from jaxvi.sets import Simplex


@pytree_dataclass
class _Loss:
    """A player's expected payoff, negated."""

    payoff: Array
    player: int = static()

    def __call__(self, x: Any) -> Array:
        if (shape := tuple(map(jnp.shape, x))) != tuple((n,) for n in self.payoff.shape):
            raise ValueError(
                f"The players have {self.payoff.shape} actions, but x has shapes {shape}."
            )
        table = jnp.asarray(self.payoff, x[0].dtype)
        for other in reversed(range(len(x))):  # its own comes last, so its gradient is at hand
            if other != self.player:
                table = jnp.tensordot(table, x[other], (other, 0), precision="highest")
        return -(table * x[self.player]).sum()


@pytree_dataclass
class NormalForm(VI):
    @property
    def payoffs(self) -> list[Array]:
        return [loss.payoff for loss in self.operator.cost.costs]  # type: ignore[attr-defined]

    def _template(self) -> PyTree:
        return tuple(np.zeros(count) for count in self.payoffs[0].shape)

    def _flatten(self, layout: Layout, x: Array) -> Form:
        return replace(super()._flatten(layout, x), kind="NormalForm")


def normal_form(payoffs: Any) -> VI:
    """The mixed Nash equilibria of a finite game, in which each player maximises its payoff.

    `payoffs[i][a, b, ...]` is what player i gets when the players take the actions a, b, ... The
    unknown is a tuple with each player's probabilities. `solve` finds an equilibrium with no start,
    and `solve_all` looks for all.

    >>> game = jaxvi.normal_form([[[3.0, 0.0], [0.0, 1.0]], [[0.0, 1.0], [1.0, 0.0]]])
    >>> print(*(p.round(6) for p in jaxvi.solve(game).x))
    [0.5 0.5] [0.25 0.75]
    """
    if not (isinstance(payoffs, Sequence) or (is_array(payoffs) and payoffs.ndim)):
        raise TypeError(f"`payoffs` must hold an array for each player, got {payoffs!r}.")
    tables = [as_array(table) for table in payoffs]
    shapes = [getattr(table, "shape", None) for table in tables]
    if len(set(shapes)) != 1 or len(shapes[0] or ()) != len(tables) or 0 in (shapes[0] or ()):
        raise ValueError(
            f"`payoffs` must hold {len(tables)} arrays of one shape, with an axis for each player "
            f"and one action or more; got shapes {shapes}."
        )
    require_real(tables, "`payoffs`")
    losses = [_Loss(1.0 * table, player) for player, table in enumerate(tables)]
    game: Any = nash(losses, [Simplex()] * len(tables))
    return NormalForm(game.operator, game.feasible)
