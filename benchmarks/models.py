"""Models from applications, with no method or option given."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxvi
from benchmarks.harness import Rows, Settings, data_folder, race
from benchmarks.sparse import lane_game, lane_positions
from jaxvi import examples


def read_contacts(folder: Path) -> Iterator[tuple[str, Any, np.ndarray, np.ndarray]]:
    for path in sorted(folder.glob("*.npz")):
        data = np.load(path)
        W = scipy.sparse.coo_array(
            (data["value"], (data["row"], data["col"])), (len(data["q"]),) * 2
        )
        yield path.stem, W.tocsr(), data["q"], data["mu"]


def contact_error(W: Any, q: np.ndarray, mu: np.ndarray, r: Any) -> float:
    """|r - P(r - F(r))| / |q|, as FCLIB measures it."""
    r = np.asarray(r)
    z = r - (u := (W @ r.ravel() + q).reshape(-1, 3))
    height, length = z[:, 0] - mu * np.hypot(u[:, 1], u[:, 2]), np.hypot(z[:, 1], z[:, 2])
    normal = np.where(
        length <= mu * height, height, np.maximum(height + mu * length, 0) / (1 + mu**2)
    )
    share = np.minimum(1, mu * normal / np.maximum(length, 1e-300))
    return np.linalg.norm(r - np.c_[normal, share[:, None] * z[:, 1:]]) / np.linalg.norm(q)


def contact(settings: Settings, only: Any = None) -> Rows:
    """Six problems of Coulomb friction from the Siconos test suite."""
    for name, W, q, mu in list(read_contacts(data_folder("contact")))[-settings.size(6, 1) :]:
        if only and name not in only:
            continue
        example = examples.friction(BCOO.from_scipy_sparse(W), q, mu)
        timing = race({"": functools.partial(jaxvi.solve, example.problem, example.start)}, 2)[""]
        found = timing.result
        yield {
            "name": name,
            "solved": found.success,
            "steps": found.steps,
            "error": contact_error(W, q, mu, found.x),
            **timing.columns("jaxvi"),
        }


def _from_starts(example: Any, rng: Any, count: int) -> tuple[Any, Any]:
    listed = jax.tree.map(lambda *parts: np.stack(parts), *example.starts)
    picked = jax.tree.map(lambda v: v[np.arange(count) % len(v)], listed)
    shaken = jax.tree.map(
        lambda v: v * 2 ** rng.normal(size=v.shape) + (v == 0) * rng.uniform(size=v.shape), picked
    )
    starts = jax.tree.map(lambda *both: np.concatenate(both), listed, shaken)
    solved = jaxvi.sweep(functools.partial(jaxvi.solve, example.problem), starts).success
    return solved[:-count], solved[-count:]


def families(settings: Settings) -> Rows:
    """The share solved of each family, from the listed starts and from perturbed ones."""
    rng, count = np.random.default_rng(0), settings.size(128, 8)
    shares = rng.dirichlet(np.ones(8), 5)
    for name, example in {
        "exchange_economy": examples.exchange_economy(shares, rng.uniform(size=(5, 8))),
        "logit_prices": examples.logit_prices(),
        "facchinei_kanzow_a8": examples.facchinei_kanzow_a8(),
        "kojima_shindo": examples.kojima_shindo(),
        "billups": examples.billups(),
        "friction": examples.friction(),
        "lane_change": examples.lane_change(),
    }.items():
        listed, perturbed = _from_starts(example, rng, count)
        yield {"family": name, "listed": listed.mean(), "perturbed": perturbed.mean()}
    quality, cost, above = (rng.uniform(*ends, (count, 5)) for ends in ((2, 7), (0.5, 2.5), (0, 4)))
    market = lambda c: jaxvi.solve(examples.logit_prices(c[0], c[1]).problem, c[1] + c[2])
    yield {
        "family": "random logit markets",
        "listed": jaxvi.sweep(market, (quality, cost, above)).success.mean(),
    }
    cold = jaxvi.sweep(lambda positions: lane_game(10, positions, start=1), lane_positions(count))
    yield {"family": "random lane changes from zeros", "listed": cold.success.mean()}
