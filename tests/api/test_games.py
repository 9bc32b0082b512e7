import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi import examples, sets
from tests.helpers import close, solved


def test_rock_paper_scissors():
    payoff = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    game = jaxvi.minimax(lambda x, y: x @ payoff @ y, sets.Simplex(), sets.Simplex())
    solved(jaxvi.solve(game, (np.eye(3)[0], np.eye(3)[1])), np.full(6, 1 / 3))


@pytest.mark.long
def test_kinked_costs_and_players_of_different_shapes():
    costs = [
        lambda x: (
            jnp.abs(x[0]).sum() + jnp.sum((x[0] - jnp.array([3.0, 0.2]) * x[1]["a"]) ** 2) / 2
        ),
        lambda x: (x[1]["a"] - x[0].sum()) ** 2,
    ]
    game = jaxvi.nash(costs, [None, sets.Box(1.0, 1.5)])
    solution = solved(jaxvi.solve(game, (np.zeros(2), {"a": 0.0})), ([3.5, 0], {"a": 1.5}), 1e-4)
    close(jaxvi.best_response_gains(game, solution.x, starts=2), [0, 0], 1e-6)


@pytest.mark.long
def test_gains_respect_the_shared_constraint():
    game = examples.facchinei_kanzow_a11().problem
    close(jaxvi.best_response_gains(game, (0.75, 0.25)), [0, 0])
    close(jaxvi.best_response_gains(game, (0.0, 0.25)), [1 - 1 / 16, 1 / 16])


@pytest.mark.long
def test_a_stationary_point_need_not_be_an_equilibrium():
    game = jaxvi.nash([lambda x: (x[0] ** 2 - 1) ** 2, lambda x: (x[1] - x[0]) ** 2])
    close(jaxvi.best_response_gains(game, solved(jaxvi.solve(game, (0.0, 0.0))).x), [1, 0])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="2 sets, one a player"):
        jaxvi.nash([sum, sum], sets.NonNegative())
    with pytest.raises(ValueError, match="Cost 1 must be a scalar"):
        jaxvi.solve(jaxvi.nash([lambda x: x[0], lambda x: x[1]]), (0.0, np.zeros(2)))
    with pytest.raises(ValueError, match=r"match the unknown|one a player"):
        jaxvi.solve(jaxvi.nash([sum, sum]), np.zeros(2))
