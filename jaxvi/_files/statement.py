"""A model as its author stated it, whether in a file or in a modelling language."""

import collections
import dataclasses

import numpy as np

from jaxvi._files.graph import Graph, Sum, added, constant, scaled

_IDLE = 1e-8  # by which a row with no variable may be off, as in Pyomo's own writers


@dataclasses.dataclass
class Statement:
    """The graph's inputs are the variables, and then any parameters."""

    graph: Graph
    names: list[str]
    bounds: np.ndarray  # a lower and an upper one for each variable
    start: np.ndarray
    row_names: list[str]
    bodies: list[Sum]
    limits: np.ndarray  # the same for each row; infinite for one of a pair
    # For a row of a pair: its variable, and the two bounds that it is complementary to.
    pairs: dict[int, tuple[int, float, float]]
    objective: Sum | None = None
    maximises: bool = False

    def is_equation(self, row: int) -> bool:
        return row not in self.pairs and self.limits[row, 0] == self.limits[row, 1]

    def is_idle(self, row: int) -> bool:
        """Whether it has no variable and holds, as fixing some may leave it."""
        body, (low, high) = self.bodies[row], self.limits[row]
        is_constant = row not in self.pairs and not any(body[node] for node in body if node)
        return is_constant and low - _IDLE <= body.get(0, 0.0) <= high + _IDLE

    def misfit(self, row: int) -> Sum:
        return added([dict(self.bodies[row]), constant(-self.limits[row, 0])])

    def helpers(self) -> dict[int, tuple[int, Sum]]:
        """The free variables that only carry one equation's value into pairs.

        For each, that equation and what the variable is by it.
        """
        n, rows_of = len(self.names), collections.defaultdict[int, list[int]](list)
        for row, body in enumerate(self.bodies):
            for node, weight in body.items():
                rows_of[node - 1] += [row] * (weight != 0)
        inner = ({node: 1.0 for node in body if node > self.graph.inputs} for body in self.bodies)
        taken = {node - 1 for node in self.graph.reached([*inner, self.objective or {}])}
        taken |= {variable for variable, *_ in self.pairs.values()}
        found, used = {}, set()
        for variable in np.flatnonzero(np.isinf(self.bounds).all(1)[:n]).tolist():
            own = [row for row in rows_of[variable] if row not in self.pairs]
            is_carrier = len(own) == 1 < len(rows_of[variable]) and variable not in taken
            if is_carrier and self.is_equation(row := own[0]) and row not in used:
                rest = self.misfit(row)
                found[variable] = row, scaled(rest, -1 / rest.pop(variable + 1))
                used.add(row)
        return found
