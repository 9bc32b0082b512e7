"""The expressions of an `.nl` file, which are written operator first."""

import functools
from collections.abc import Callable
from typing import Any

from jaxvi._files.graph import Graph, Sum, added, constant, scaled
from jaxvi._files.streams import Text

NESTING = 10_000
_UNARY = dict(
    zip(
        (13, 14, 15, 37, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 49, 50, 51, 52, 53),
        """floor ceil abs tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan asinh asin acosh
        acos""".split(),  # noqa: SIM905
        strict=True,
    )
)
_BINARY = {2: "multiply", 3: "divide", 4: "fmod", 5: "power", 48: "atan2", 76: "power", 78: "power"}
_BINARY |= {22: "<", 23: "<=", 24: "=="}
_LISTED, _PIECEWISE = None, 64


def _not(graph: Graph, a: Sum) -> Sum:
    return graph.apply("==", a, constant(0.0))


def _paired(name: str, graph: Graph, *operands: Sum) -> Sum:
    """By halves, which keeps the graph shallow."""
    if (half := len(operands) // 2) == 0:
        return operands[0]
    return graph.apply(
        name, *(_paired(name, graph, *p) for p in (operands[:half], operands[half:]))
    )


def _all(graph: Graph, *operands: Sum) -> Sum:
    return _not(graph, added([_not(graph, each) for each in operands]))


def _any(graph: Graph, *operands: Sum) -> Sum:
    return _not(graph, _all(graph, *(_not(graph, each) for each in operands)))


def _to_digits(is_rounded: bool, graph: Graph, a: Sum, digits: Sum) -> Sum:
    unit = graph.apply("power", constant(10.0), digits)
    shifted = {graph.node(graph.apply("multiply", a, dict(unit))): 1.0}
    if is_rounded:  # halves go away from 0
        is_negative = graph.apply("<", shifted, constant(0.0))
        shifted = added([dict(shifted), constant(0.5), scaled(is_negative, -1)])
    return graph.apply("divide", graph.apply("trunc", shifted), unit)


def _piecewise(graph: Graph, *operands: Sum) -> Sum:
    """Slopes and bends in turn, then the argument. Its value at 0 is 0."""
    *numbers, x = operands
    slopes, bends = ([each.get(0, 0.0) for each in numbers[first::2]] for first in (0, 1))
    parts = [scaled(x, slopes[0])]
    for before, after, bend in zip(slopes, slopes[1:], bends):
        hinge = graph.apply("maximum", added([dict(x), constant(-bend)]), constant(0.0))
        parts.append(scaled(added([hinge, constant(min(bend, 0.0))]), after - before))
    return added(parts)


def _logistic(graph: Graph, a: Sum) -> Sum:
    """By tanh, which cannot overflow."""
    return added([scaled(graph.apply("tanh", scaled(a, 0.5)), 0.5), constant(0.5)])


def _signed_power(graph: Graph, a: Sum, exponent: Sum) -> Sum:
    above, below = (graph.apply("power", scaled(a, sign), dict(exponent)) for sign in (1, -1))
    return graph.apply("if", graph.apply("<", a, constant(0.0)), scaled(below, -1), above)


_named = lambda name: lambda graph, *operands: graph.apply(name, *operands)
_minus = lambda _, a, b: added([a, scaled(b, -1)])
#: The number of operands of each opcode, and how to build it.
_OPCODES: dict[int, tuple[int | None, Callable[..., Sum]]] = {
    **{code: (1, _named(name)) for code, name in _UNARY.items()},
    **{code: (2, _named(name)) for code, name in _BINARY.items()},
    0: (2, lambda _, *parts: added(parts)),
    1: (2, _minus),
    6: (2, lambda graph, a, b: graph.apply("maximum", _minus(graph, a, b), constant(0.0))),
    11: (_LISTED, functools.partial(_paired, "minimum")),
    12: (_LISTED, functools.partial(_paired, "maximum")),
    16: (1, lambda _, a: scaled(a, -1)),
    20: (2, _any),
    21: (2, _all),
    28: (2, lambda graph, a, b: graph.apply("<=", b, a)),
    29: (2, lambda graph, a, b: graph.apply("<", b, a)),
    30: (2, lambda graph, a, b: _not(graph, graph.apply("==", a, b))),
    34: (1, _not),
    35: (3, _named("if")),
    54: (_LISTED, lambda _, *parts: added(parts)),
    55: (2, lambda graph, a, b: graph.apply("trunc", graph.apply("divide", a, b))),
    57: (2, functools.partial(_to_digits, True)),
    58: (2, functools.partial(_to_digits, False)),
    _PIECEWISE: (_LISTED, _piecewise),
    70: (_LISTED, _all),
    71: (_LISTED, _any),
    72: (3, _named("if")),
    73: (2, lambda graph, a, b: graph.apply("==", _not(graph, a), _not(graph, b))),
    77: (1, lambda graph, a: graph.apply("power", a, constant(2.0))),
    79: (1, _logistic),
    80: (2, _signed_power),
}


def _operator(stream: Text) -> tuple[int, Callable[..., Sum], list[Sum]]:
    if (code := stream.integer()) not in _OPCODES:
        raise stream.error(f"the operator o{code} is unknown, or counts or compares lists")
    count, build = _OPCODES[code]
    if count is _LISTED:
        stream.record()
        if (count := stream.integer() * (2 if code == _PIECEWISE else 1)) < 1:
            raise stream.error(f"the operator o{code} needs at least one operand")
    return count, build, []


def expression(stream: Text, graph: Graph, defined: dict[int, Sum]) -> Sum:
    pending: list[Any] = []
    while True:
        if (letter := stream.letter()) == "o":
            pending.append(_operator(stream))
            if len(pending) > NESTING:
                raise stream.error(f"an expression is nested more than {NESTING:,} deep")
            continue
        if letter in "nsl":
            found = constant(stream.real(letter))
        elif letter in "fh":
            raise stream.error("imported functions and texts are not supported")
        elif letter != "v":
            raise stream.error(f"expected an operator, a number or a variable, got {letter!r}")
        elif 0 <= (index := stream.integer()) < graph.inputs or index in defined:
            found = dict(defined.get(index, {index + 1: 1.0}))
        else:
            raise stream.error(f"there is no variable v{index}")
        while pending and len(pending[-1][2]) == pending[-1][0] - 1:
            _, build, operands = pending.pop()
            found = build(graph, *operands, found)
        if not pending:
            return found
        pending[-1][2].append(found)
