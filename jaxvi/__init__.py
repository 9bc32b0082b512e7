"""Variational inequalities in JAX: batched, certified and differentiable."""

import importlib
from types import ModuleType

from jaxvi import methods, schedules, sets
from jaxvi._api.complementarity import lcp, mcp
from jaxvi._api.entropies import entropy
from jaxvi._api.export import export_c
from jaxvi._api.finite_games import normal_form
from jaxvi._api.games import minimax, nash
from jaxvi._api.operators import (
    Affine,
    PointToSet,
    Resolvent,
    Sampled,
    Stacked,
    Subdifferential,
    Sum,
    l1,
)
from jaxvi._api.problems import VI, Equilibrium, FixedPoint, Inclusion, System
from jaxvi._api.quasi import QVI
from jaxvi._api.responses import best_response_gains
from jaxvi._api.solve import solve
from jaxvi._api.untraced import from_numpy
from jaxvi._files.listings import listing, row_multipliers
from jaxvi._files.model import Model
from jaxvi._files.nl import read_nl
from jaxvi._form.solution import Solution, Status
from jaxvi._form.standard import StandardForm
from jaxvi._search.everything import solve_all
from jaxvi._search.leaders import MPEC
from jaxvi._search.paths import Path, follow
from jaxvi._sweeps.cases import grid
from jaxvi._sweeps.checkpoints import load_sweep
from jaxvi._sweeps.sweep import sweep

__version__ = "0.1.0"
__all__ = [
    "MPEC",
    "QVI",
    "VI",
    "Affine",
    "Equilibrium",
    "FixedPoint",
    "Inclusion",
    "Model",
    "Path",
    "PointToSet",
    "Resolvent",
    "Sampled",
    "Solution",
    "Stacked",
    "StandardForm",
    "Status",
    "Subdifferential",
    "Sum",
    "System",
    "best_response_gains",
    "entropy",
    "examples",
    "export_c",
    "follow",
    "from_numpy",
    "grid",
    "l1",
    "lcp",
    "listing",
    "load_sweep",
    "mcp",
    "methods",
    "minimax",
    "nash",
    "normal_form",
    "read_nl",
    "row_multipliers",
    "schedules",
    "sets",
    "solve",
    "solve_all",
    "sweep",
    "traffic",
]


def __getattr__(name: str) -> ModuleType:
    if name in (
        "examples",
        "plot",
        "pyomo",
        "traffic",
    ):  # on first use, since they import this module
        return importlib.import_module(f"jaxvi.{name}")
    raise AttributeError(f"module 'jaxvi' has no attribute {name!r}")
