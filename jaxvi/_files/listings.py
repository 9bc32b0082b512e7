"""A solution as a table, with a line for each unknown and each row."""

from typing import Any

import jax
import numpy as np

from jaxvi._files.model import Model
from jaxvi._form.entry import flatten, prepare
from jaxvi._form.layout import names_of
from jaxvi._form.region import Region
from jaxvi._form.solution import Solution

_COLUMNS = "name", "kind", "lower", "value", "upper", "marginal"


def _of_model(model: Model, solution: Solution) -> list[Any]:
    stated, own = model._stated, model._marginals(solution).sum(0)
    level = lambda row: "equality" if stated.is_equation(row) else "inequality"
    kinds = ["pair" if row in stated.pairs else level(row) for row in range(len(stated.bodies))]
    (low, high), (least, most) = stated.bounds.T, stated.limits.T
    variables = model.names, ["unknown"] * len(own), low, model.values(solution), high, own
    rows = stated.row_names, kinds, least, model._row_values(solution), most, model._duals(solution)
    return [variables, rows]


def _shaped(region: Region, solution: Solution) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {"inequality": [], "equality": []}
    for kind, blocks in found.items():
        flat = getattr(solution.multipliers, kind)
        for rows in region.rows:
            # The bounds that move are the last inequalities, and have multipliers of their own.
            if rows.equality == (kind == "equality") and flat.shape[-1]:
                own, flat = flat[..., : rows.size], flat[..., rows.size :]
                blocks.append(own if rows.layout is None else rows.layout.unravel(own))
    return found


def row_multipliers(problem: Any, solution: Solution) -> dict[str, list[Any]]:
    """The multipliers of the rows, each in the shape of the rows that it belongs to.

    Under "inequality" and "equality" there is a list, with an item for each set that has such
    rows, depth first. An item has the structure that the set's function returned. For a batch,
    `problem` is any one of its instances.

    >>> limits = sets.Sublevel(lambda x: {"each": x - 1.0, "all": x.sum() - 9.0})
    >>> problem = jaxvi.VI(lambda x: x - 3.0, limits)
    >>> solution = jaxvi.solve(problem, jnp.zeros((2, 2)))
    >>> (prices,) = jaxvi.row_multipliers(problem, solution)["inequality"]
    >>> print(prices["all"], prices["each"].round(6).tolist())
    0.0 [[2.0, 2.0], [2.0, 2.0]]
    """
    one = jax.tree.map(lambda leaf: leaf[(0,) * np.ndim(solution.status)], solution.x)
    return _shaped(flatten(*prepare(None, problem, one))[0].region, solution)


def _of_problem(problem: Any, solution: Solution) -> list[Any]:
    lower, upper = (
        np.concatenate(list(map(np.ravel, jax.tree.leaves(side))))
        for side in solution.multipliers[2:]
    )
    form, guess = flatten(*prepare(None, problem, solution.x))
    region, names = form.region, names_of("x", solution.x)
    own = (part[: len(names)] for part in (region.lower, guess.x, region.upper))
    parts: Any = [(names, ["unknown"] * len(names), *own, lower - upper)]
    values = np.split(np.asarray(region.values(guess.x)), [region.inequalities])
    for (kind, blocks), value, limit in zip(
        _shaped(region, solution).items(), values, (-np.inf, 0)
    ):
        forces, names = getattr(solution.multipliers, kind), []
        for block in blocks:  # a plain vector's rows are numbered as the flat multipliers are
            paths = names_of(kind, block)
            is_plain = jax.tree_util.all_leaves([block]) and block.ndim <= 1
            names += [f"{kind}[{len(names) + i}]" for i in range(len(paths))] if is_plain else paths
        n = len(names)
        parts.append((names, [kind] * n, [limit] * n, value[:n], [0.0] * n, forces))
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
    parts = (_of_model if isinstance(problem, Model) else _of_problem)(problem, solution)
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
