"""A stated model as one of our problems, and its solution in the model's own terms."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxvi._api.operators import Affine
from jaxvi._api.problems import VI, Inclusion
from jaxvi._api.solve import solve
from jaxvi._api.terms import CostGradients
from jaxvi._files.graph import Sum, added, constant, scaled
from jaxvi._files.statement import Statement
from jaxvi._form.solution import Solution
from jaxvi._search.leaders import MPEC
from jaxvi._thresholds import PIVOTING
from jaxvi.sets import Box, Intersection, Level, Polyhedron, Product, Set, Sublevel


def _box(bounds: np.ndarray) -> Box:
    return Box(*(None if np.isinf(side).all() else side.copy() for side in bounds.T))


class Model:
    """A model from a file or from Pyomo: `problem`, its `start`, and its variables' `names`.

    The problem's unknown is a flat vector without the helpers that a modelling language adds.
    For an `MPEC` it is two: the variables in no pair, and those in one. `values` puts all
    in their places. `read_nl` has an example.
    """

    def __init__(self, stated: Statement, parameters: Any = ()) -> None:
        if len(crossed := np.flatnonzero(~(stated.bounds[:, 0] <= stated.bounds[:, 1]))):
            raise ValueError(f"The bounds of {stated.names[crossed[0]]} cross, so it has no value.")
        self._stated, self._parameters, self.names = stated, parameters, stated.names
        self._helpers = stated.helpers()
        self._needed = [row for row in range(len(stated.bodies)) if not stated.is_idle(row)]
        self._kept = np.array([i for i in range(len(self.names)) if i not in self._helpers], int)
        is_led = bool(stated.pairs) and stated.objective is not None
        paired = np.isin(self._kept, [variable for variable, *_ in stated.pairs.values()])
        self._kept = self._kept[np.argsort(paired & is_led, kind="stable")]
        self._bounds = stated.bounds[self._kept]
        self._rows: list[tuple[int, int]] = []  # with a sign, in the order of the multipliers
        self.start: Any = np.clip(stated.start[self._kept], *self._bounds.T)
        if is_led:
            self.problem, self._relaxed = self._led(count := int((~paired).sum())), None
            self.start = self.start[:count], self.start[count:]
            return
        # `_relaxed` is the same without side conditions, where Newton's method cannot take those.
        self.problem, self._relaxed = self._paired() if stated.pairs else self._unpaired()

    def _function(self, expressions: Sequence[Sum]) -> Callable[[Array], Array]:
        evaluate, count = self._stated.graph.function(expressions), len(self._kept)
        places = np.zeros(len(self.names), np.int32)  # nothing reads a helper
        places[self._kept] = np.arange(count)
        is_in_order = np.array_equal(self._kept, np.arange(len(self.names)))
        whole = (lambda x: x) if is_in_order else lambda x: x[places]
        given = lambda x: jnp.asarray(self._parameters, x.dtype)
        return lambda x: evaluate(jnp.concatenate([whole(x), given(x)]))

    def _affine(self, expressions: Sequence[Sum]) -> tuple[Any, Any] | None:
        table, is_linear = self._stated.graph.linear_part(expressions)
        if not is_linear:
            return None
        matrix, offset = table[:, self._kept + 1], table[:, [0]].toarray().ravel()
        if len(self._parameters):
            offset = offset + table[:, len(self.names) + 1 :].toarray() @ self._parameters
        return matrix.toarray() if max(matrix.shape) <= PIVOTING else matrix, offset

    def _operator(self, expressions: Sequence[Sum]) -> Any:
        affine = self._affine(expressions)
        return self._function(expressions) if affine is None else Affine(*affine)

    def _set(self, rows: Sequence[int], is_split: bool = False) -> Set:
        """Of the flat unknown; or if it `is_split`, of a leader's and the followers'."""
        stated, box = self._stated, _box(self._bounds)
        is_level = stated.is_equation
        signed = [(r, s) for r in rows if not is_level(r) for s in (-1, 1)]
        signed = [(r, s) for r, s in signed if np.isfinite(stated.limits[r, int(s > 0)])]
        excess = lambda r, s: added(
            [scaled(stated.bodies[r], s), constant(-s * stated.limits[r, int(s > 0)])]
        )
        below, level = (
            [excess(*each) for each in signed],
            [stated.misfit(r) for r in rows if is_level(r)],
        )
        self._rows = signed + [(r, 1) for r in rows if is_level(r)]
        if is_split:
            joined = lambda each: lambda pair: self._function(each)(jnp.concatenate(pair))
            parts = ((Sublevel, below), (Level, level))
            return Intersection(*(kind(joined(each)) for kind, each in parts if each))
        G, A = (self._affine(each) if each else None for each in (below, level))
        linear = (
            part for each in (G, A) for part in ((each[0], -each[1]) if each else (None, None))
        )
        members: list[Set] = [Polyhedron(*linear, box.lower, box.upper)]  # type: ignore[call-arg]
        members += [Sublevel(self._function(below))] if below and G is None else []
        members += [Level(self._function(level))] if level and A is None else []
        return Intersection(*members) if members[1:] else members[0]

    def _unpaired(self) -> tuple[Any, Any]:
        stated, rows = self._stated, self._needed
        if stated.objective is not None:
            cost = self._function([scaled(stated.objective, -1 if stated.maximises else 1)])
            return VI(
                CostGradients(lambda _, y: cost(y)[0], "The objective"), self._set(rows)
            ), None
        is_free = self._bounds[:, 0] < self._bounds[:, 1]
        if sum(map(stated.is_equation, rows)) == is_free.sum():
            return self._paired()
        start = self.start  # of many feasible points, the nearest
        return VI(lambda x: x - start.astype(x.dtype), self._set(rows)), None

    def _pairs(self) -> tuple[dict[int, Sum], np.ndarray, list[int]]:
        """Each paired variable's condition, the bounds for those, and the other rows."""
        stated, values, bounds = self._stated, dict[int, Sum](), self._stated.bounds.copy()
        for row, (variable, *sides) in stated.pairs.items():
            if variable in values:
                raise ValueError(f"{self.names[variable]} is in more than one complementary pair.")
            body, bounds[variable] = dict(stated.bodies[row]), sides
            carried = [node for node in body if node - 1 in self._helpers]
            parts = [scaled(self._helpers[node - 1][1], body.pop(node)) for node in carried]
            values[variable] = added([body, *parts])
        used = {row for row, _ in self._helpers.values()}
        rows = [r for r in self._needed if r not in stated.pairs and r not in used]
        return values, bounds, rows

    def _led(self, count: int) -> MPEC:
        """The paired variables follow, and the first `count` lead."""
        stated, (values, bounds, rows), theirs = self._stated, self._pairs(), self._kept[count:]
        assert stated.objective is not None
        cost = self._function([scaled(stated.objective, -1 if stated.maximises else 1)])
        conditions, box = self._function([values[i] for i in theirs]), _box(bounds[theirs])
        follower = lambda u: VI(lambda x: conditions(jnp.concatenate([u, x])), box)
        own = Product((_box(self._bounds[:count]), _box(self._bounds[count:])))
        shared = Intersection(own, self._set(rows, is_split=True))
        return MPEC(lambda u, x: cost(jnp.concatenate([u, x]))[0], follower, shared=shared)

    def _paired(self) -> tuple[Any, Any]:
        stated, (values, bounds, rows) = self._stated, self._pairs()
        unpaired = [i for i in self._kept.tolist() if i not in values]
        free = [i for i in unpaired if bounds[i, 0] < bounds[i, 1]]
        values |= {i: {i + 1: 1.0, 0: -bounds[i, 0]} for i in {*unpaired} - {*free}}
        values |= self._matched([row for row in rows if stated.is_equation(row)], free)
        operator, bounds[free] = self._operator([values[i] for i in self._kept]), (-np.inf, np.inf)
        others = [
            r for r in rows if not stated.is_equation(r) and np.isfinite(stated.limits[r]).any()
        ]
        bounds = bounds[self._kept]
        if not others and (np.clip(bounds, *self._bounds.T[..., None]) == bounds).all():
            return VI(operator, _box(bounds)), None
        whole, self._rows = Inclusion(operator, _box(bounds), within=self._set(others)), []
        return whole, VI(operator, _box(np.clip(bounds, *self._bounds.T[..., None])))

    def _matched(self, rows: list[int], free: list[int]) -> dict[int, Sum]:
        """An equation for each variable; where it can be, one that rises with it."""
        stated = self._stated
        if len(rows) != len(free):
            examples = ", ".join(self.names[i] for i in free[:3]) or "none"
            raise ValueError(
                f"The model is not square: beside its pairs it has {len(rows)} equations, and "
                f"{len(free)} variables that are not fixed ({examples})."
            )
        misfits, columns = list(map(stated.misfit, rows)), {v + 1: j for j, v in enumerate(free)}
        if empty := [
            r for r, each in zip(rows, misfits) if not any(w for n, w in each.items() if n)
        ]:
            raise ValueError(f"The equation {stated.row_names[empty[0]]} has no variable in it.")
        found = [(i, columns[n]) for i, each in enumerate(misfits) for n in each if n in columns]
        places = tuple(np.array(found, np.int32).reshape(-1, 2).T)
        graph = scipy.sparse.csr_array((np.ones(len(found)), places), (len(rows),) * 2)
        matches = maximum_bipartite_matching(graph, "column")
        matches[matches < 0] = np.setdiff1d(np.arange(len(rows)), matches)
        pairs = ((free[j], misfit) for j, misfit in zip(matches, misfits))
        return {v: scaled(each, -1) if each.get(v + 1, 0) < 0 else each for v, each in pairs}

    def solve(self, **options: Any) -> Solution:
        """`jaxvi.solve` from the model's start, and first without side conditions if it has any."""
        if self._relaxed is None:
            return solve(self.problem, self.start, **options)
        return solve(self.problem, solve(self._relaxed, self.start, **options).x, **options)

    def _values(self, x: Any) -> Array:
        x = jnp.concatenate(jax.tree.leaves(x))
        carried = self._function([value for _, value in self._helpers.values()])(x)
        order = np.argsort(np.array([*self._kept, *self._helpers]))
        return jnp.concatenate([x, carried])[order]

    def values(self, solution: Solution) -> np.ndarray:
        """Those of all the variables, in the order of `names`."""
        x = np.concatenate(jax.tree.leaves(solution.x), -1)
        if not self._helpers:
            return x[..., np.argsort(self._kept)]
        return np.asarray(jnp.vectorize(self._values, signature="(n)->(m)")(x))

    def _row_values(self, solution: Solution) -> np.ndarray:
        inputs = jnp.concatenate([self.values(solution), jnp.asarray(self._parameters)])
        return np.asarray(self._stated.graph.function(self._stated.bodies)(inputs))

    def _marginals(self, solution: Solution) -> np.ndarray:
        """The objective's slope in each variable's lower bound, and in its upper one."""
        stated, slopes = self._stated, np.zeros((2, len(self.names)))
        slopes[:, self._kept] = [
            np.concatenate(jax.tree.leaves(side)) for side in solution.multipliers[2:]
        ]
        return slopes * [[1], [-1]] * (-1 if stated.maximises and stated.objective else 1)

    def _duals(self, solution: Solution) -> np.ndarray:
        """The objective's slope in each row's limit. For a row of a pair, its variable."""
        duals, stated = np.zeros(len(self._stated.bodies)), self._stated
        if stated.objective is not None and self._rows:
            rows, signs = np.array(self._rows).T
            forces = np.concatenate(solution.multipliers[:2]) * (1 if stated.maximises else -1)
            np.add.at(duals, rows, signs * forces)
        duals[list(stated.pairs)] = self.values(solution)[[v for v, *_ in stated.pairs.values()]]
        return duals
