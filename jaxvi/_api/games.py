"""Saddle points and Nash games."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxvi._api.problems import VI
from jaxvi._api.quasi import QVI
from jaxvi._api.terms import CostGradients
from jaxvi._jax.pytree import PyTree, as_data, pytree_dataclass, require_callable
from jaxvi.sets import Intersection, Product, Reals
from jaxvi.sets.base import Set, require_set


@pytree_dataclass
class _Deviations:
    """The sum of the players' costs when each alone moves from x to its part of y."""

    costs: tuple[Callable[[Any], Array], ...]

    def __call__(self, x: Any, y: Any) -> Array:
        if not isinstance(x, (tuple, list)) or len(x) != len(self.costs):
            raise ValueError(
                f"The unknown of this game is a tuple with {len(self.costs)} entries, one a "
                f"player; got shape {jax.tree.map(jnp.shape, x)}."
            )
        values = [cost((*x[:i], y[i], *x[i + 1 :])) for i, cost in enumerate(self.costs)]
        for player, value in enumerate(values):
            if jnp.size(value) != 1:
                raise ValueError(f"Cost {player} must be a scalar, got shape {jnp.shape(value)}.")
        return jnp.stack([jnp.reshape(value, ()) for value in values]).sum()


def nash(
    costs: Sequence[Callable[[Any], Array]],
    feasible: Sequence[Set | Callable[[Any], Set] | None] | None = None,
    shared: Set | None = None,
) -> VI | QVI:
    """A game in which player i minimises `costs[i](x)` over its own entry of the tuple x.

    `feasible[i]` is player i's own set, and `shared` a set of whole tuples, such as a common
    budget. The solution is the variational equilibrium: all players pay the same price for the
    shared constraints. Use `shared` where they would, as for a market's cap or a rule that all
    obey alike. Where each answers for a constraint alone, let `feasible[i]` be a function of the
    whole tuple that returns player i's set: its multipliers are then that player's own, there are
    often many equilibria, and the costs must be smooth. Otherwise costs may have kinks. If they
    are not convex, check the result with `best_response_gains`.

    >>> costs = [lambda x: (x[0] - 1.0) ** 2, lambda x: (x[1] - 0.5) ** 2]
    >>> game = jaxvi.nash(costs, shared=sets.Sublevel(lambda x: x[0] + x[1] - 1.0))
    >>> print(*(part.round(6) for part in jaxvi.solve(game, (0.0, 0.0)).x))
    0.75 0.25
    """
    if not isinstance(costs, Sequence) or not costs:
        raise TypeError(f"`costs` must be a list of functions, one a player; got {costs!r}.")
    for cost in costs:
        require_callable("costs", cost)
    own = [None] * len(costs) if feasible is None else feasible
    if not isinstance(own, Sequence) or len(own) != len(costs):
        raise ValueError(
            f"`feasible` must be a list of {len(costs)} sets, one a player; got {feasible!r}."
        )
    if shared is not None:
        require_set("shared", shared)
    operator = CostGradients(_Deviations(tuple(costs)), "A cost")
    if any(callable(member) and not isinstance(member, type) for member in own):
        return QVI(operator, Partial(_sets_at, as_data(tuple(own)), shared))
    return VI(operator, _sets_at(tuple(own), shared, None))


def _sets_at(own: tuple[Any, ...], shared: Set | None, x: Any) -> Set:
    members = [member(tuple(x)) if x is not None and callable(member) else member for member in own]
    together = Product(tuple(Reals() if member is None else member for member in members))
    return together if shared is None else Intersection(together, shared)


def _payment(sign: float, f: Callable[[PyTree, PyTree], Array], pair: Any) -> Array:
    return sign * f(*pair)


def minimax(
    f: Callable[[PyTree, PyTree], Array], x_set: Set | None = None, y_set: Set | None = None
) -> VI | QVI:
    """min over x in `x_set`, max over y in `y_set`, of f(x, y). The unknown is the pair (x, y).

    >>> pennies = jnp.array([[1.0, -1.0], [-1.0, 1.0]])
    >>> game = jaxvi.minimax(lambda x, y: x @ pennies @ y, sets.Simplex(), sets.Simplex())
    >>> print(*(p.round(6) for p in jaxvi.solve(game, (jnp.eye(2)[0], jnp.eye(2)[1])).x))
    [0.5 0.5] [0.5 0.5]
    """
    require_callable("f", f)
    return nash([Partial(_payment, sign, as_data(f)) for sign in (1.0, -1.0)], [x_set, y_set])
