"""A Pyomo model as a `Statement`. It reads the expressions themselves, and changes nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables, numeric_expr, relational_expr
from pyomo.mpec import Complementarity

from jaxvi._files.graph import OPERATIONS, Graph, Sum, added, constant, scaled
from jaxvi._files.statement import Statement

_NAMED = {
    numeric_expr.ProductExpression: "multiply",
    numeric_expr.DivisionExpression: "divide",
    numeric_expr.PowExpression: "power",
    numeric_expr.Expr_ifExpression: "if",
    relational_expr.EqualityExpression: "==",
}


def _is_constant(expression: Any) -> bool:
    return not hasattr(expression, "is_fixed") or expression.is_fixed()


def _sides(expression: Any) -> tuple[Any, Any, Any]:
    """lower, body and upper, with None for a side that is absent."""
    if isinstance(expression, relational_expr.RangedExpression):
        return expression.args
    if isinstance(expression, tuple):
        return expression if len(expression) == 3 else _sides(expression[0] == expression[1])
    if not isinstance(expression, relational_expr.RelationalExpression):
        return None, expression, None
    a, b = expression.args
    lower, body, upper = (
        (a, b, None) if _is_constant(a) else (None, a, b) if _is_constant(b) else (0, b - a, None)
    )
    if isinstance(expression, relational_expr.EqualityExpression):
        return (limit := upper if lower is None else lower), body, limit
    return lower, body, upper


class Reading:
    """`variables` and `constraints` are Pyomo's own, in the statement's order, before any added."""

    def __init__(self, model: Any, parameters: Sequence[Any] = ()) -> None:
        active = lambda kind: list(model.component_data_objects(kind, active=True))
        self.constraints, pairs, goals = map(
            active, (pyo.Constraint, Complementarity, pyo.Objective)
        )
        if len(goals) > 1 or active(pyo.SOSConstraint):
            raise ValueError("The model must have at most one objective, and no SOS constraint.")
        sides = [[_sides(side) for side in pair._args] for pair in pairs]
        bodies = [each.expr for each in (*self.constraints, *goals)]
        bodies += [body for both in sides for _, body, _ in both]
        found = {id(v): v for body in bodies for v in identify_variables(body, include_fixed=False)}
        self.variables = list(found.values())
        if whole := [v.name for v in self.variables if not v.is_continuous()]:
            raise ValueError(
                f"Integer and binary variables are not supported, and {whole[0]} is one."
            )
        # Each pair may need a variable of its own; the unused ones are fixed.
        count, self.parameters = len(found) + len(pairs), {id(p) for p in parameters}
        self.graph, self.known = Graph(count + len(parameters)), dict[int, Sum]()
        self.known |= {key: {i + 1: 1.0} for i, key in enumerate(found)}
        self.known |= {id(p): {count + i + 1: 1.0} for i, p in enumerate(parameters)}
        names = [v.name for v in self.variables] + [f"{pair.name}.slack" for pair in pairs]
        own = [self._bounds(v.lower, v.upper, v.name) for v in self.variables]
        start = np.array([v.value or 0.0 for v in self.variables] + [0.0] * len(pairs), float)
        bounds, limits = np.array(own + [(0, 0)] * len(pairs), float), np.zeros((0, 2))
        self.stated = stated = Statement(self.graph, names, bounds, start, [], [], limits, {})
        self.limits: list[tuple[float, float]] = []
        self.paired: set[int] = set()
        for constraint in self.constraints:
            self._constrain(constraint.name, *_sides(constraint.expr))
        for slack, (pair, both) in enumerate(zip(pairs, sides), len(found)):
            self._pair(pair.name, slack, *both)
        stated.limits = np.array(self.limits, float).reshape(-1, 2)
        if goals and not _is_constant(goals[0].expr):
            stated.objective, stated.maximises = (
                self._sum(goals[0].expr),
                not goals[0].is_minimizing(),
            )

    def _sum(self, node: Any) -> Sum:
        if id(node) in self.known:
            return dict(self.known[id(node)])
        if not hasattr(node, "is_expression_type") or not node.is_expression_type():
            return constant(float(pyo.value(node)))
        if node.is_named_expression_type():
            self.known[id(node)] = self._sum(node.expr)
            return self._sum(node)
        operands = [self._sum(each) for each in node.args]
        if isinstance(node, (numeric_expr.SumExpression, numeric_expr.NPV_SumExpression)):
            return added(operands)
        if isinstance(node, numeric_expr.NegationExpression):
            return scaled(operands[0], -1)
        if isinstance(
            node, (relational_expr.InequalityExpression, relational_expr.RangedExpression)
        ):
            strict = np.broadcast_to(node.strict, len(operands) - 1)
            tests = [
                self.graph.apply("<" if s else "<=", a, b)
                for s, a, b in zip(strict, operands, operands[1:])
            ]
            return self.graph.apply("multiply", *tests) if tests[1:] else tests[0]
        name = next((name for kind, name in _NAMED.items() if isinstance(node, kind)), None)
        if isinstance(node, numeric_expr.UnaryFunctionExpression):
            name = node.getname()
        if name not in OPERATIONS:
            raise ValueError(f"The function {node.getname()} is not supported.")
        return self.graph.apply(name, *operands)

    def _bounds(self, lower: Any, upper: Any, name: str) -> tuple[float, float]:
        if any(side is not None and self._sum(side).keys() - {0} for side in (lower, upper)):
            raise ValueError(
                f"A bound of {name} holds a parameter: write it as a constraint instead."
            )
        value = lambda side, absent: absent if side is None else float(pyo.value(side))
        return value(lower, -np.inf), value(upper, np.inf)

    def _row(self, name: str, body: Sum, limits: tuple[float, float]) -> int:
        self.stated.row_names.append(name)
        self.stated.bodies.append(body)
        self.limits.append(limits)
        return len(self.limits) - 1

    def _less(self, body: Any, limit: Any) -> Sum:
        return added([self._sum(body), scaled(self._sum(limit), -1)])

    def _constrain(self, name: str, lower: Any, body: Any, upper: Any) -> None:
        limit = upper if lower is None else lower
        if lower is not upper and lower is not None and upper is not None:
            self._row(name, self._sum(body), self._bounds(lower, upper, name))
        else:  # in this form a limit may hold parameters
            limits = -np.inf if lower is None else 0.0, np.inf if upper is None else 0.0
            self._row(name, self._less(body, limit), limits)

    def _pair(self, name: str, slack: int, first: Any, second: Any) -> None:
        finite = lambda side: (side[0] is not None) + (side[2] is not None)
        if finite(first) + finite(second) != 2:
            raise ValueError(f"The pair {name} must have exactly two finite bounds.")
        place = lambda side: next(iter(self.known.get(id(side[1]), {0: 0}))) - 1
        is_own = lambda side: getattr(side[1], "is_variable_type", bool)() and not side[1].fixed
        is_free = lambda side: is_own(side) and place(side) not in self.paired
        held, other = max(
            (second, first), (first, second), key=lambda p: (finite(p[0]), is_free(p[0]))
        )
        if held[0] is held[2]:  # an equation, beside anything
            self._constrain(name, *held)
            return
        value = self._sum(other[1])
        if finite(other):  # it is 0 or more where the other side's bound is a lower one
            value = self._less(other[1], other[2] if other[0] is None else other[0])
            value = value if (other[0] is None) == (held[0] is None) else scaled(value, -1)
        stated, variable, sides = self.stated, place(held), self._bounds(held[0], held[2], name)
        if not is_free(held):
            variable, stated.bounds[slack] = slack, (-np.inf, np.inf)
            self._row(f"{name}.body", added([self._sum(held[1]), {slack + 1: -1.0}]), (0.0, 0.0))
        own = stated.bounds[variable]
        stated.bounds[variable] = max(own[0], sides[0]), min(own[1], sides[1])
        stated.pairs[self._row(name, value, (-np.inf, np.inf))] = variable, *sides
        self.paired.add(variable)
