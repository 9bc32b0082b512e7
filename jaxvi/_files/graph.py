"""A model's expressions as one graph, evaluated with one operation for each depth and kind.

So the program does not grow with the number of rows, and its gathers show the sparsity.
"""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

#: An expression: the weight of each node in a sum. Node 0 is the number 1, and 1 to n the inputs.
Sum: TypeAlias = dict[int, float]

DEEPEST = 200  # nonlinear operations within each other; compile time follows it
# Up to these sizes, dense tables stand for gathers, whose derivatives are slow to compile.
_FEW_INPUTS, _FEW_NODES = 30, 128
_WHOLE = 16  # the largest exponent that is a product, which has a slope at 0 and below it
_SMOOTH = "sqrt exp log log10 sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh atan2"
_OTHERS = "multiply divide power abs floor ceil trunc fmod minimum maximum"
_COMPARISONS = {"<": "less", "<=": "less_equal", "==": "equal"}
#: Each by its name in NumPy and in JAX.
OPERATIONS = (
    {name: name for name in f"{_SMOOTH} {_OTHERS}".split()} | _COMPARISONS | {"if": "where"}
)
_TOTAL = {"sum", "multiply", "abs", "minimum", "maximum", "if", *_COMPARISONS}  # finite everywhere


def constant(value: float) -> Sum:
    return {0: value}


def value_of(expression: Sum) -> float | None:
    """If it is a constant."""
    return expression.get(0, 0.0) if len(expression) == (0 in expression) else None


def scaled(expression: Sum, weight: float) -> Sum:
    return {node: weight * own for node, own in expression.items()}


def added(parts: Iterable[Sum]) -> Sum:
    """It takes over the longest of the parts, so that a chain of sums takes linear time."""
    *others, whole = sorted(parts, key=len) or [{}]
    for part in others:
        for node, weight in part.items():
            whole[node] = whole.get(node, 0.0) + weight
    return whole


class Graph:
    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        # For each later node: its kind, its operands, and its weights or its exponent.
        self.nodes: list[tuple[Any, tuple[int, ...], Any]] = []
        self.depths: list[int] = []

    def _new(self, kind: Any, operands: tuple[int, ...], data: Any = None) -> int:
        first = self.inputs + 1
        depth = 1 + max((self.depths[i - first] for i in operands if i >= first), default=0)
        if depth > 2 * DEEPEST:  # a sum may lie between each two
            raise RecursionError(f"more than {DEEPEST} nonlinear operations lie within each other")
        self.nodes.append((kind, operands, data))
        self.depths.append(depth)
        return self.inputs + len(self.nodes)

    def node(self, expression: Sum) -> int:
        if list(expression.values()) == [1.0]:
            return next(iter(expression))
        expression = expression or constant(0.0)
        return self._new("sum", tuple(expression), tuple(expression.values()))

    def apply(self, name: str, *operands: Sum) -> Sum:
        first, last = value_of(operands[0]), value_of(operands[-1])
        if None not in (values := list(map(value_of, operands))):
            with np.errstate(all="ignore"):
                return constant(float(getattr(np, OPERATIONS[name])(*values)))
        if name == "if" and first is not None:
            return operands[1 if first else 2]
        if name == "if":
            test = self.node(operands[0])
            branches = (self._guarded(each, test, not i) for i, each in enumerate(operands[1:]))
            return {self._new(name, (test, *map(self.node, branches))): 1.0}
        if name == "multiply" and (first, last) != (None, None):
            return (
                scaled(operands[0], last) if last is not None else scaled(operands[1], first or 0)
            )
        if name == "divide" and last:
            return scaled(operands[0], 1 / last)
        if name == "power" and last is not None:
            if last in (0, 1):
                return operands[0] if last else constant(1.0)
            kind = int(last) if abs(last) <= _WHOLE and last % 1 == 0 else "raise"
            return {self._new(kind, (self.node(operands[0]),), last): 1.0}
        if name == "power" and first is not None and first > 0:
            return self.apply("exp", scaled(operands[1], float(np.log(first))))
        return {self._new(name, tuple(map(self.node, operands))): 1.0}

    def _guarded(self, branch: Sum, test: int, is_then: bool) -> Sum:
        """The same where the branch is taken, and finite elsewhere, or slopes would be NaN."""
        new: dict[int, int] = {}
        for node in sorted(node for node in self.reached([branch]) if node > self.inputs):
            kind, old, data = self.nodes[node - self.inputs - 1]
            operands = tuple(new.get(each, each) for each in old)
            if kind not in _TOTAL and not (isinstance(kind, int) and kind > 0):
                safe = self.node(constant(2.0 if kind == "acosh" else 0.5))
                choices = ((each, safe) if is_then else (safe, each) for each in operands)
                operands = tuple(self._new("if", (test, *both)) for both in choices)
            if operands != old:
                new[node] = self._new(kind, operands, data)
        return {new.get(node, node): weight for node, weight in branch.items()}

    def reached(self, expressions: Iterable[Sum]) -> set[int]:
        found, pending = set(), [node for each in expressions for node in each]
        while pending:
            if (node := pending.pop()) not in found:
                found.add(node)
                pending += self.nodes[node - self.inputs - 1][1] if node > self.inputs else ()
        return found

    def linear_part(self, expressions: Sequence[Sum]) -> Any:
        """A row for each, with the constant in column 0; and whether that is all of them."""
        terms = [(i, *term) for i, each in enumerate(expressions) for term in each.items()]
        rows, nodes, weights = np.array(terms, float).reshape(-1, 3).T
        own, shape = nodes <= self.inputs, (len(expressions), self.inputs + 1)
        places = rows[own].astype(int), nodes[own].astype(int)
        return scipy.sparse.csr_array((weights[own], places), shape), bool(own.all())

    def function(self, expressions: Sequence[Sum]) -> Callable[[Array], Array]:
        """From all the inputs to the values of these."""
        groups = collections.defaultdict(list)
        for node in sorted(self.reached(expressions)):
            if (index := node - self.inputs - 1) >= 0:
                groups[self.depths[index], str(self.nodes[index][0])].append(node)
        places, size = np.arange(self.inputs + 1 + len(self.nodes), dtype=np.int32), self.inputs + 1
        nodes = self.inputs + len(expressions) + sum(map(len, groups.values()))
        is_small = self.inputs <= _FEW_INPUTS and nodes <= _FEW_NODES
        layers = collections.defaultdict(list)
        for (depth, _), members in sorted(groups.items()):
            kinds, operands, data = zip(*(self.nodes[i - self.inputs - 1] for i in members))
            layers[depth].append((kinds[0], operands, data))
            places[members], size = size + np.arange(len(members)), size + len(members)
        weights = [tuple(each.values()) for each in expressions]
        last = [("sum", list(map(tuple, expressions)), weights)]
        *inner, outer = (_layer(each, places, is_small) for each in (*layers.values(), last))

        def evaluate(x: Array) -> Array:
            pool = jnp.concatenate([jnp.ones(1, x.dtype), x])
            for layer in inner:
                pool = jnp.concatenate([pool, *layer(pool)])
            return outer(pool)[0]

        return evaluate


def _by_table(pool: Array, rows: np.ndarray, at: np.ndarray, weights: Any, count: int) -> Array:
    table = np.zeros((count, len(pool)), pool.dtype)
    table[rows, at] = weights
    return jnp.where(table != 0, table * pool, 0).sum(1)  # a product would pass one NaN on to all


def _applied(kind: Any, data: Any, operands: list[Array]) -> Array:
    if kind == "raise":
        return operands[0] ** np.array(data, operands[0].dtype)
    return (
        operands[0] ** kind if isinstance(kind, int) else getattr(jnp, OPERATIONS[kind])(*operands)
    )


def _layer(groups: list[Any], places: np.ndarray, is_small: bool) -> Callable[[Array], list[Array]]:
    """The nodes of one depth, for each kind. They read the pool once, to compile sooner."""
    parts = [
        np.array([n for each in operands for n in each], int)
        if kind == "sum"
        else np.ravel(np.array(operands).T)
        for kind, operands, _ in groups
    ]

    def evaluate(pool: Array) -> list[Array]:
        at, results = places[np.concatenate(parts)], []
        if is_small:
            read = _by_table(pool, np.arange(len(at)), at, 1, len(at))
        else:
            read = pool.at[at].get(mode="promise_in_bounds")
        for (kind, operands, data), nodes, own in zip(
            groups, parts, jnp.split(read, np.cumsum(list(map(len, parts)))[:-1])
        ):
            if kind != "sum":
                results.append(
                    _applied(kind, data, jnp.split(own, len(operands[0]))).astype(pool.dtype)
                )
                continue
            weights = np.array([weight for each in data for weight in each], pool.dtype)
            rows = np.repeat(
                np.arange(count := len(operands), dtype=np.int32), list(map(len, operands))
            )
            if is_small:
                results.append(_by_table(pool, rows, places[nodes], weights, count))
            else:
                results.append(
                    jax.ops.segment_sum(weights * own, rows, count, True, mode="promise_in_bounds")
                )
        return results

    return evaluate
