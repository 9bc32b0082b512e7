"""Variational inequalities in JAX: batched, certified and differentiable."""

from jaxvi import examples, methods, schedules, sets
from jaxvi.models.complementarity import lcp, mcp
from jaxvi.models.games import minimax, nash
from jaxvi.operators import Affine, PointToSet, Resolvent, Stacked, Subdifferential, Sum, l1
from jaxvi.problems import VI, Equilibrium, FixedPoint, Inclusion, System
from jaxvi.solution import Solution, Status
from jaxvi.solve import solve

__version__ = "0.1.0"
