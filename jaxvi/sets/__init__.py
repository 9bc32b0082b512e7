"""Feasible sets. Every set has `project(x)` and `violation(x)`."""

from jaxvi.sets.balls import Ball, L1Ball
from jaxvi.sets.base import Set
from jaxvi.sets.bounds import Box, NonNegative, Reals
from jaxvi.sets.combined import Intersection, Product
from jaxvi.sets.cones import PSDCone, SecondOrderCone
from jaxvi.sets.polyhedra import Halfspace, Polyhedron
from jaxvi.sets.simplex import Simplex
from jaxvi.sets.treeplex import Treeplex
from jaxvi.sets.user import Level, Projection, Sublevel

__all__ = [
    "Ball",
    "Box",
    "Halfspace",
    "Intersection",
    "L1Ball",
    "Level",
    "NonNegative",
    "PSDCone",
    "Polyhedron",
    "Product",
    "Projection",
    "Reals",
    "SecondOrderCone",
    "Set",
    "Simplex",
    "Sublevel",
    "Treeplex",
]
