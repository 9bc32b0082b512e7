"""Classic test problems, each with its start and known solution.

>>> example = jaxvi.examples.kojima_shindo()
>>> print(example.error(jaxvi.solve(example.problem, example.start).x) < 1e-8)
True
"""

from jaxvi.examples.applied import (
    exchange_economy,
    facchinei_kanzow_a8,
    friction,
    lane_change,
    logit_prices,
)
from jaxvi.examples.base import Example
from jaxvi.examples.complementarity import (
    ben_gharbia_gilbert,
    billups,
    cournot,
    csizmadia,
    kojima_shindo,
    munson,
    murty,
    transport,
)
from jaxvi.examples.games import facchinei_kanzow_a11, facchinei_kanzow_a12, harker, river_basin
from jaxvi.examples.kinked import cb2, composite, lq, maxquad, over_minimisers, rosen_suzuki, saddle
from jaxvi.examples.poker import kuhn_poker, leduc_poker
from jaxvi.examples.smooth import fukushima, hphard, obstacle, rotation, sun

__all__ = [
    "Example",
    "ben_gharbia_gilbert",
    "billups",
    "cb2",
    "composite",
    "cournot",
    "csizmadia",
    "exchange_economy",
    "facchinei_kanzow_a8",
    "facchinei_kanzow_a11",
    "facchinei_kanzow_a12",
    "friction",
    "fukushima",
    "harker",
    "hphard",
    "kojima_shindo",
    "kuhn_poker",
    "lane_change",
    "leduc_poker",
    "logit_prices",
    "lq",
    "maxquad",
    "munson",
    "murty",
    "obstacle",
    "over_minimisers",
    "river_basin",
    "rosen_suzuki",
    "rotation",
    "saddle",
    "sun",
    "transport",
]
