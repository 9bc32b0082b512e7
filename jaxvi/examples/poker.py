"""Poker for two, in sequence form, generated from its rules."""

import collections
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvi import minimax
from jaxvi.examples.base import Example
from jaxvi.sets import Treeplex


class _Player:
    """Gives each decision its entries when it is first met."""

    def __init__(self) -> None:
        self.firsts: dict[Any, int] = {}
        self.parents: list[int] = []
        self.actions: list[int] = []

    def first_entry(self, knowledge: Any, parent: int, actions: int) -> int:
        if knowledge not in self.firsts:
            self.firsts[knowledge] = sum(self.actions)
            self.parents.append(parent)
            self.actions.append(actions)
        return self.firsts[knowledge]


def _poker(ranks: int, suits: int, bets: tuple[int, ...], raises: int, value: float) -> Example:
    """Each antes 1 and gets a card. A shared card is turned before each round but the first."""
    players, gains = (_Player(), _Player()), collections.defaultdict[Any, float](float)
    deals = list(itertools.permutations(range(ranks * suits), 1 + len(bets)))

    def play(cards: Any, rounds: tuple[str, ...], stakes: list[int], entries: list[int]) -> None:
        moves, shown = rounds[-1], cards[2 : 1 + len(rounds)]
        turn = len(moves) % 2
        if moves.endswith("f"):
            gains[*entries] += (-stakes[0] if turn else stakes[1]) / len(deals)
        elif len(moves) > 1 and moves.endswith("c") and len(rounds) < len(bets):
            play(cards, (*rounds, ""), stakes, entries)
        elif len(moves) > 1 and moves.endswith("c"):
            board = [card // suits for card in shown]
            a, b = ((card // suits in board, card // suits) for card in cards[:2])  # a pair wins
            gains[*entries] += stakes[0] * ((a > b) - (a < b)) / len(deals)
        else:  # fold, check or call, bet or raise
            options = "f" * moves.endswith("r") + "c" + "r" * (moves.count("r") < raises)
            knowledge = cards[turn], shown, rounds
            first = players[turn].first_entry(knowledge, entries[turn], len(options))
            for entry, move in enumerate(options, first):
                staked, reached = list(stakes), list(entries)
                if move != "f":
                    staked[turn] = max(stakes) + bets[len(rounds) - 1] * (move == "r")
                reached[turn] = entry
                play(cards, (*rounds[:-1], moves + move), staked, reached)

    for cards in deals:
        play(cards, ("",), [1, 1], [-1, -1])
    (rows, columns), amounts = np.array(list(gains)).T, np.array(list(gains.values()))
    gain = lambda x, y: jnp.sum(jnp.asarray(amounts, x.dtype) * x[rows] * y[columns])
    sets = [Treeplex(player.parents, player.actions) for player in players]
    start = tuple(np.zeros(sum(player.actions)) for player in players)
    game = minimax(lambda x, y: -gain(x, y), *sets)
    return Example(game, (start,), objective=lambda pair: gain(*pair), optimum=value)


def kuhn_poker() -> Example:
    """Three cards and one bet of 1. `objective` is what the first player wins: -1/18 at best."""
    return _poker(ranks=3, suits=1, bets=(1,), raises=1, value=-1 / 18)


def leduc_poker() -> Example:
    """Three ranks in two suits, and two rounds with up to two bets, of 2 and then 4.

    Each player has 468 decisions and 1,092 entries. `objective` is what the first one wins.
    """
    return _poker(ranks=3, suits=2, bets=(2, 4), raises=2, value=-0.085606424078)
