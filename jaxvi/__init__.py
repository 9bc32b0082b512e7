"""Variational inequalities in JAX: batched, certified and differentiable."""

import importlib
from types import ModuleType

from jaxvi import examples, methods, schedules, sets, traffic
from jaxvi.models.complementarity import lcp, mcp
from jaxvi.models.games import minimax, nash
from jaxvi.models.responses import best_response_gains
from jaxvi.operators import Affine, PointToSet, Resolvent, Stacked, Subdifferential, Sum, l1
from jaxvi.problems import VI, Equilibrium, FixedPoint, Inclusion, System
from jaxvi.solution import Solution, Status
from jaxvi.solve import solve
from jaxvi.sweeps.cases import grid
from jaxvi.sweeps.checkpoints import load_sweep
from jaxvi.sweeps.sweep import sweep

__version__ = "0.1.0"
__all__ = [
    "VI",
    "Affine",
    "Equilibrium",
    "FixedPoint",
    "Inclusion",
    "PointToSet",
    "Resolvent",
    "Solution",
    "Stacked",
    "Status",
    "Subdifferential",
    "Sum",
    "System",
    "best_response_gains",
    "examples",
    "grid",
    "l1",
    "lcp",
    "load_sweep",
    "mcp",
    "methods",
    "minimax",
    "nash",
    "schedules",
    "sets",
    "solve",
    "sweep",
    "traffic",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # on first use, since matplotlib is optional
        return importlib.import_module("jaxvi.plot")
    raise AttributeError(f"module 'jaxvi' has no attribute {name!r}")
