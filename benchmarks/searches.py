"""All the equilibria, and the paths between them."""

import functools
import itertools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings, columns, once, peer, race


def by_supports(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The equilibria of a game with no ties, as rows of both strategies."""
    (m, n), found = A.shape, []

    def mixed(payoffs: np.ndarray, rows: np.ndarray, own: np.ndarray) -> tuple[Any, Any]:
        """What makes the other's `rows` equally good, and whether those are then its best."""
        table = np.pad(
            payoffs[rows[:, :, None], own[:, None]], ((0, 0), (0, 1), (0, 1)), constant_values=1
        )
        table[:, -1, -1] = 0
        z, x = (
            np.linalg.solve(table, np.eye(len(table[0]))[-1]),
            np.zeros((len(own), payoffs.shape[1])),
        )
        np.put_along_axis(x, own, z[:, :-1], 1)
        return x, (x >= 0).all(1) & ((x @ payoffs.T).max(1) <= 1e-10 - z[:, -1])

    for k in range(1, min(m, n) + 1):
        pairs = itertools.product(*(itertools.combinations(range(size), k) for size in (m, n)))
        rows, cols = np.array(list(pairs)).swapaxes(0, 1)
        (y, first), (x, second) = mixed(A, rows, cols), mixed(B.T, cols, rows)
        found.append(np.c_[x, y][first & second])
    return np.vstack(found)


def are_the_same(found: Any, expected: np.ndarray) -> bool:
    x = np.hstack(jax.tree.leaves(found.x))
    return len(x) == len(expected) and np.abs(x[:, None] - expected).max(2).min(0).max() < 1e-7


def regret(payoffs: np.ndarray, x: Any) -> float:
    """The most that any player gains by another action."""
    gains = []
    for player, table in enumerate(payoffs):
        for other in sorted({*range(len(x))} - {player}, reverse=True):
            table = np.tensordot(table, x[other], (other, 0))
        gains.append(table.max() - table @ x[player])
    return max(gains)


def bimatrix(settings: Settings) -> Rows:
    """All equilibria of random games of two players: against NumPy, and beside the peers."""
    rng, right, count = np.random.default_rng(0), 0, settings.size(100, 4)
    for shape in [(10, 10), (9, 6), (4, 8), (3, 3)] * (count // 4):
        payoffs = rng.random((2, *shape))
        right += are_the_same(jaxvi.solve_all(jaxvi.normal_form(payoffs)), by_supports(*payoffs))
    yield {"games": count, "as_by_supports": right}
    games, gambit, nashpy = (
        rng.random((settings.size(2, 1), 2, 12, 12)),
        peer("pygambit"),
        peer("nashpy"),
    )
    runs: dict[str, Any] = {"jaxvi": lambda g: jaxvi.solve_all(jaxvi.normal_form(g))}
    if gambit:
        enumerated = functools.partial(gambit.nash.enummixed_solve, rational=False)
        runs["pygambit"] = lambda g: enumerated(gambit.Game.from_arrays(*g)).equilibria
    elif nashpy:  # which takes minutes for each game
        runs["nashpy"], games = lambda g: list(nashpy.Game(*g).vertex_enumeration()), games[:1]
    with warnings.catch_warnings(action="ignore"):
        counted = lambda run: lambda: sum(len(run(game)) for game in games)
        times = race({name: counted(run) for name, run in runs.items()}, 1)
    ours, *others = times.values()
    speedup = min((each.best for each in others), default=np.nan) / ours.best
    found = {f"{name}_found": timing.result for name, timing in times.items()}
    yield columns(times) | found | {"our_speedup": speedup}


def many_players(settings: Settings) -> Rows:
    """`solve` on random games of three to six players."""
    for players, actions in settings.size(
        [(3, 4), (3, 8), (4, 4), (5, 3), (6, 2), (6, 3)], [(3, 2)]
    ):
        games = np.random.default_rng(0).random(
            (settings.size(200, 8), players, *[actions] * players)
        )
        found = jaxvi.sweep(lambda payoffs: jaxvi.solve(jaxvi.normal_form(payoffs)), games)
        worst = max(regret(g, x) for g, ok, *x in zip(games, found.success, *found.x) if ok)
        yield {
            "players": players,
            "actions": actions,
            "solved": found.success.mean(),
            "regret": worst,
        }


def bratu_at(t: Any) -> jaxvi.VI:
    def F(u: Any) -> Any:
        padded = jnp.pad(u, 1)
        return (2 * u - padded[2:] - padded[:-2]) * (len(u) + 1) ** 2 - t * jnp.exp(u)

    return jaxvi.VI(F)


def bratu(settings: Settings) -> Rows:
    """The fold of Bratu's problem, compilation included."""
    points = settings.size(10_000, 100)
    seconds, path = once(lambda: jaxvi.follow(bratu_at, np.zeros(points), (0.0, 4.0)))
    yield {"points": points, "fold_less_3.5138307": path.folds[0] - 3.5138307, "seconds": seconds}
