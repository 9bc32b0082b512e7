"""A solution as a table, with a line for each unknown and each row."""

from typing import Any

import jax
import numpy as np

from jaxvi._files.model import Model
from jaxvi._form.entry import flatten, prepare
from jaxvi._form.solution import Solution

_COLUMNS = "name", "kind", "lower", "value", "upper", "marginal"


def _of_model(model: Model, solution: Solution, marginals: np.ndarray) -> list[Any]:
    stated, own = model._stated, np.zeros(len(model.names))
    own[model._kept] = -marginals if stated.maximises and stated.objective else marginals
    level = lambda row: "equality" if stated.is_equation(row) else "inequality"
    kinds = ["pair" if row in stated.pairs else level(row) for row in range(len(stated.bodies))]
    (low, high), (least, most) = stated.bounds.T, stated.limits.T
    variables = model.names, ["unknown"] * len(own), low, model.values(solution), high, own
    rows = stated.row_names, kinds, least, model._row_values(solution), most, model._duals(solution)
    return [variables, rows]


def _of_problem(problem: Any, solution: Solution, marginals: np.ndarray) -> list[Any]:
    form, guess = flatten(*prepare(None, problem, solution.x))
    region, names = form.region, []
    for path, leaf in jax.tree.leaves_with_path(solution.x):
        names += [f"x{jax.tree_util.keystr(path)}{list(i) or ''}" for i in np.ndindex(leaf.shape)]
    parts: Any = [(names, ["unknown"] * len(names), region.lower, guess.x, region.upper, marginals)]
    values, (below, level) = np.asarray(region.values(guess.x)), solution.multipliers[:2]
    blocks = (
        ("inequality", -np.inf, values[: len(below)]),
        ("equality", 0.0, values[region.inequalities :]),
    )
    for (kind, lower, value), forces in zip(blocks, (below, level)):
        names, count = [f"{kind}[{i}]" for i in range(len(value))], len(value)
        parts.append((names, [kind] * count, [lower] * count, value, [0.0] * count, forces))
    return parts


def listing(problem: Any, solution: Solution) -> dict[str, np.ndarray]:
    """Columns for a `DataFrame`: `name`, `kind`, `lower`, `value`, `upper` and `marginal`.

    There is a line for each unknown, whose marginal is the force that its bounds hold, and for
    each row, whose marginal is its multiplier. `problem` may be a `Model`, which brings its own
    names, and AMPL's signs: a marginal is then the objective's slope in that bound.

    >>> problem = jaxvi.mcp(lambda x: {"price": x["price"] + 2.0})
    >>> table = jaxvi.listing(problem, jaxvi.solve(problem, {"price": 1.0}))
    >>> print(table["name"], table["value"], table["marginal"])
    ["x['price']"] [0.] [2.]
    """
    if np.ndim(solution.status):
        raise ValueError("A listing is of one solution: pick it from the batch, as in `batch[0]`.")
    flat = lambda tree: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    marginals = flat(solution.multipliers.lower) - flat(solution.multipliers.upper)
    parts = (_of_model if isinstance(problem, Model) else _of_problem)(problem, solution, marginals)
    kinds = str, str, float, float, float, float
    columns = zip(_COLUMNS, kinds, zip(*parts))
    return {
        name: np.concatenate([np.asarray(p, kind) for p in each]) for name, kind, each in columns
    }


def as_text(table: dict[str, np.ndarray]) -> str:
    """In aligned columns. A name that a spreadsheet would take for a formula gets a quote."""
    plain = lambda name: "".join(c if c.isprintable() else "?" for c in name)
    text = lambda name: "'" * (name[:1] in tuple("=+-@")) + plain(name)
    cell = lambda value: text(value) if isinstance(value, str) else f"{value + 0.0:.10g}"
    columns = [[name, *map(cell, values.tolist())] for name, values in table.items()]
    widths = [max(map(len, column)) for column in columns]
    lines = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in zip(*columns))
    return "\n".join(lines)
