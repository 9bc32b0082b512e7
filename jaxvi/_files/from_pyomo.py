"""A Pyomo model as a `Statement`. It reads the expressions themselves, and changes nothing."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.numvalue import is_fixed, is_potentially_variable
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor
from pyomo.mpec import Complementarity
from pyomo.network import Port
from pyomo.repn.util import categorize_valid_components

from jaxvi._files.graph import OPERATIONS, Graph, Sum, added, constant, scaled, value_of
from jaxvi._files.statement import Statement

_NAMED = {
    numeric_expr.ProductExpression: "multiply",
    numeric_expr.DivisionExpression: "divide",
    numeric_expr.PowExpression: "power",
    numeric_expr.Expr_ifExpression: "if",
    relational_expr.EqualityExpression: "==",
}
_LISTED = {numeric_expr.MaxExpression: "maximum", numeric_expr.MinExpression: "minimum"}
_UNDERSTOOD = {pyo.Block, pyo.Var, pyo.Param, pyo.Set, pyo.RangeSet, pyo.Expression, pyo.Suffix}
_UNDERSTOOD |= {pyo.Constraint, pyo.Objective, Complementarity, pyo.ExternalFunction, Port}


def _require_understood(model: Any) -> None:
    """A component that we would leave out is refused, as by Pyomo's own writers."""
    if not isinstance(model, BlockData):
        kind = f"{type(model).__module__}.{type(model).__name__}"
        raise TypeError(f"The model must be a `ConcreteModel` or a `Block`, got a {kind}.")
    if not model.is_constructed():
        raise ValueError(f"The model {model.name} is abstract: pass its `create_instance()`.")
    for kind, (first, *_) in categorize_valid_components(model, valid=_UNDERSTOOD)[1].items():
        raise ValueError(
            f"{first.name} is an active {kind.__name__}, which jaxvi cannot take. Deactivate it, "
            "or apply the transformation that turns it into constraints."
        )


def _is_variable(expression: Any) -> bool:
    return getattr(expression, "is_variable_type", bool)()


def _free_variables(expressions: list[Any]) -> dict[int, Any]:
    """By identity, as they first appear. Pyomo's own search fails on deep named expressions."""
    seen, stack = {}, expressions[::-1]
    while stack:
        if id(node := stack.pop()) not in seen:
            seen[id(node)] = node
            stack += node.args[::-1] if getattr(node, "is_expression_type", bool)() else []
    return {key: node for key, node in seen.items() if _is_variable(node) and not node.fixed}


def _sides(expression: Any) -> tuple[Any, Any, Any]:
    """Of one half of a pair: lower, body and upper, with None for a side that is absent."""
    if isinstance(expression, relational_expr.RangedExpression):
        return expression.args
    if isinstance(expression, tuple):
        return expression if len(expression) == 3 else _sides(expression[0] == expression[1])
    if not isinstance(expression, relational_expr.RelationalExpression):
        return None, expression, None
    a, b = expression.args
    # A number is the bound before a fixed variable is.
    below, above = ((not is_potentially_variable(side), is_fixed(side)) for side in (a, b))
    lower, body, upper = (a, b, None) if below >= above else (None, a, b)
    if not any(below + above):
        lower, body = 0, b - a
    if isinstance(expression, relational_expr.EqualityExpression):
        return (limit := upper if lower is None else lower), body, limit
    return lower, body, upper


class Reading:
    """`variables` and `constraints` are Pyomo's own, in the statement's order, before any added."""

    def __init__(self, model: Any, parameters: Sequence[Any] = ()) -> None:
        _require_understood(model)
        active = lambda kind: list(model.component_data_objects(kind, active=True))
        self.constraints, pairs, goals = map(
            active, (pyo.Constraint, Complementarity, pyo.Objective)
        )
        if len(goals) > 1:
            raise ValueError(f"{goals[0].name} and {goals[1].name} are both active objectives.")
        sides = [[_sides(side) for side in pair._args] for pair in pairs]
        # The transformation `mpec.nl` leaves a pair as a row that names its variable.
        marked = {id(c): c._vid for c in self.constraints if hasattr(c, "_vid")}
        every = {id(v): v for v in model.model().component_data_objects(pyo.Var)} if marked else {}
        if marked.keys() and not every.keys() >= {*marked.values()}:
            raise ValueError("The model was copied after `mpec.nl`: transform the copy instead.")
        bodies = [each.expr for each in (*self.constraints, *goals)]
        bodies += [body for both in sides for _, body, _ in both]
        bodies += [every[key] for key in marked.values()]
        found = _free_variables(bodies)
        self.variables = list(found.values())
        if whole := [v.name for v in self.variables if not v.is_continuous()]:
            raise ValueError(
                f"Integer and binary variables are not supported, and {whole[0]} is one."
            )
        # Each pair may need a variable of its own. Unused ones are fixed; a model needs one.
        spare = [f"{pair.name}.slack" for pair in pairs] or ["none"] * (not found)
        count = len(found) + len(spare)
        self.graph, self.known = Graph(count + len(parameters)), dict[int, Sum]()
        self.known |= {key: {i + 1: 1.0} for i, key in enumerate(found)}
        self.known |= {id(p): {count + i + 1: 1.0} for i, p in enumerate(parameters)}
        self.walker = StreamBasedExpressionVisitor(
            initializeWalker=self._leaf,
            beforeChild=lambda _, child, place: self._leaf(child),
            exitNode=self._combined,
        )
        names = [v.name for v in self.variables] + spare
        own = [self._bounds(v.lower, v.upper, v.name) for v in self.variables]
        start = np.array([v.value or 0.0 for v in self.variables] + [0.0] * len(spare), float)
        bounds, limits = np.array(own + [(0, 0)] * len(spare), float), np.zeros((0, 2))
        self.stated = stated = Statement(self.graph, names, bounds, start, [], [], limits, {})
        self.limits: list[tuple[float, float]] = []
        self.paired: set[int] = set()
        for constraint in self.constraints:
            if id(constraint) in marked:
                self._marked_pair(constraint, every[marked[id(constraint)]])
            else:  # with the body that Pyomo's writers take, which gives the dual its sign
                self._constrain(constraint.name, *constraint.to_bounded_expression())
        for slack, (pair, both) in enumerate(zip(pairs, sides), len(found)):
            self._pair(pair.name, slack, *both)
        stated.limits = np.array(self.limits, float).reshape(-1, 2)
        if goals and value_of(objective := self._sum(goals[0].expr)) is None:
            stated.objective, stated.maximises = objective, not goals[0].is_minimizing()

    def _sum(self, expression: Any) -> Sum:
        try:
            return self.walker.walk_expression(expression)
        except RecursionError as error:
            raise ValueError(f"In the model, {error}.") from None

    def _leaf(self, node: Any) -> tuple[bool, Sum | None]:
        """Whether the walk must go into it, and otherwise its value."""
        if id(node) in self.known:
            return False, dict(self.known[id(node)])
        if getattr(node, "is_expression_type", bool)():
            return True, None
        return False, constant(float(pyo.value(node)))

    def _combined(self, node: Any, operands: list[Sum]) -> Sum:
        if node.is_named_expression_type():
            self.known[id(node)] = operands[0]
            return dict(operands[0])
        if name := next((name for kind, name in _LISTED.items() if isinstance(node, kind)), None):
            return functools.reduce(functools.partial(self.graph.apply, name), operands)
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
        if limit is None or (lower is not upper and lower is not None and upper is not None):
            self._row(name, self._sum(body), self._bounds(lower, upper, name))
        else:  # in this form a limit may hold parameters
            limits = -np.inf if lower is None else 0.0, np.inf if upper is None else 0.0
            self._row(name, self._less(body, limit), limits)

    def _marked_pair(self, constraint: Any, variable: Any) -> None:
        row = self._row(constraint.name, self._sum(constraint.body), (-np.inf, np.inf))
        if not variable.fixed:
            place = next(iter(self.known[id(variable)])) - 1
            is_paired = [constraint._complementarity & side for side in (1, 2)]
            lower, upper = np.where(is_paired, self.stated.bounds[place], [-np.inf, np.inf])
            self.stated.pairs[row] = place, lower, upper
            self.paired.add(place)

    def _pair(self, name: str, slack: int, first: Any, second: Any) -> None:
        finite = lambda side: (side[0] is not None) + (side[2] is not None)
        if finite(first) + finite(second) != 2:
            raise ValueError(f"The pair {name} must have exactly two finite bounds.")
        place = lambda side: next(iter(self.known.get(id(side[1]), {0: 0}))) - 1
        is_held = lambda side: _is_variable(side[1]) and side[1].fixed
        is_free = lambda side: (
            _is_variable(side[1]) and not side[1].fixed and place(side) not in self.paired
        )
        rank = lambda both: (finite(both[0]), is_free(both[0]), is_held(both[0]))
        held, other = max((second, first), (first, second), key=rank)
        if held[0] is held[2]:  # an equation, beside anything
            self._constrain(name, *held)
            return
        if is_held(held):  # as in PATH, the condition of a fixed variable is dropped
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
