"""Pictures, on matplotlib. Each function takes an axes, or makes one, and returns it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi import Path, Solution
from jaxvi._form.entry import flatten, prepare
from jaxvi._form.layout import names_of

try:
    import matplotlib.pyplot as plt
    from matplotlib.colors import LogNorm
except ImportError as error:
    raise ImportError("`jaxvi.plot` needs matplotlib: install the extra `jaxvi[plot]`.") from error

__all__ = ["branch", "convergence", "heatmap", "path"]

_LINES = 12

_PATH = "jaxvi.path"  # marks what `path` has drawn


def _axes(ax: Any) -> Any:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def convergence(
    solution: Solution, ax: Any = None, *, label: str | None = None, against: str = "step"
) -> Any:
    """The residual `against` the "step" or the "evaluations", from a solve with `history`.

    For a batch, the line is the median, and the bands hold half and nine tenths of the
    instances. One that has ended counts on with its last residual.

    >>> solution = jaxvi.solve(jaxvi.VI(lambda x: x**3 - 8.0), 9.0, history=16)
    >>> jaxvi.plot.convergence(solution).get_ylabel()
    'residual'
    """
    if solution.history is None:
        raise ValueError("The solution has no history: solve with, say, `history=100`.")
    if against not in ("step", "evaluations") or getattr(solution.history, against) is None:
        raise ValueError(f'`against` must be "step", or "evaluations" if kept; got {against!r}.')
    ax, rows = _axes(ax), np.shape(solution.history.step)[-1]
    records = getattr(solution.history, against), solution.history.residual
    steps, residuals = (np.asarray(v).reshape(-1, rows) for v in records)
    ends = np.ravel(solution.steps if against == "step" else solution.evaluations)
    finals = np.ravel(solution.residual)
    shown = np.unique(np.append(steps[np.isfinite(steps)], ends))
    shown = shown[np.unique(np.geomspace(1, len(shown), 400).round().astype(int) - 1)]
    curves = []
    runs = zip(steps, residuals, ends, finals, np.ravel(solution.success))
    for step, residual, end, final, is_solved in runs:
        known = (step <= end) & np.isfinite(residual)
        step, residual = step[known], residual[known]
        # A solution's own residual is the best that was met, which need not be the last.
        is_better = len(step) and step[-1] < end and final < residual[-1] <= residual.min()
        if is_solved or not len(step) or is_better:
            before = step < end
            step, residual = np.append(step[before], end), np.append(residual[before], final)
        logs = np.log(np.maximum(residual, np.finfo(residual.dtype).eps / 10))
        curves.append(np.exp(np.interp(shown, step, logs)))
    low, lower, median, higher, high = np.nanquantile(curves, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    (line,) = ax.plot(shown, median, label=label)
    for band in ((low, high), (lower, higher)) if len(curves) > 1 else ():
        ax.fill_between(shown, *band, color=line.get_color(), alpha=0.18, linewidth=0)
    ax.set(xlabel=against, ylabel="residual", yscale="log")
    if label is not None:
        ax.legend()
    return ax


def branch(path: Path, values: Any = None, ax: Any = None, *, label: str | None = None) -> Any:
    """A bifurcation diagram: `values` along a `Path` against its parameter, with the folds marked.

    By default they are the entries of x, or their largest size if there are more than 12.

    >>> path = jaxvi.follow(lambda t: jaxvi.VI(lambda x: x**3 - x - t), -2.0, (-1.0, 1.0))
    >>> [line.get_label() for line in jaxvi.plot.branch(path).lines]
    ['x', 'folds']
    """
    if (t := np.asarray(path.parameter)).ndim != 1:
        raise ValueError("A diagram is of one path: pick it from the batch with `jax.tree.map`.")
    names: list[Any] = [label]
    if values is None:
        shapes = jax.tree.map(lambda leaf: np.empty(leaf.shape[1:]), path.x)
        values = np.hstack(
            [np.reshape(a, (len(t), math.prod(a.shape[1:]))) for a in jax.tree.leaves(path.x)]
        )
        is_few = values.shape[1] <= _LINES
        names = names_of(label or "x", shapes) if is_few else [label or "max |x|"]
        values = values if is_few else np.abs(values).max(1)
    if np.shape(values := np.asarray(values))[:1] != t.shape or values.ndim > 2:
        raise ValueError(
            f"`values` must have a row for each of {len(t)} points, got shape {values.shape}."
        )
    ax, values = _axes(ax), values if values.ndim == 2 else values[:, None]
    for line, name in zip(ax.plot(t, values), names):
        line.set_label(name)
    if (turns := np.isin(t, np.asarray(path.folds))).any():
        across = np.repeat(t[turns], values.shape[1])
        ax.plot(across, values[turns].ravel(), "ko", fillstyle="none", label="folds")
    ax.set(xlabel="parameter")
    if any(names) or turns.any():
        ax.legend()
    return ax


def _scale(values: np.ndarray) -> str:
    """Logarithmic where the values were spaced that way."""
    if len(values) < 3 or values.min() <= 0:
        return "linear"
    unevenness = lambda v: np.ptp(np.diff(v)) / np.ptp(v)
    return "log" if unevenness(np.log(values)) < unevenness(values) else "linear"


def _edges(values: np.ndarray) -> np.ndarray:
    if _scale(values) == "log":
        return np.exp(_edges(np.log(values) - np.log(values.min()) - 1)) * values.min() * np.e
    gaps = np.diff(values) if len(values) > 1 else np.ones(1)
    middles = values[:-1] + np.diff(values) / 2
    return np.concatenate([[values[0] - gaps[0] / 2], middles, [values[-1] + gaps[-1] / 2]])


def heatmap(
    cases: dict[str, Any],
    solution: Solution,
    values: Any = None,
    ax: Any = None,
    *,
    label: str | None = None,
) -> Any:
    """`values`, by default the residuals, over a `grid` of two axes. Crosses mark unsolved cases.

    >>> cases = jaxvi.grid(a=[0.0, 1.0], b=[1.0, 2.0])
    >>> run = lambda case: jaxvi.solve(jaxvi.VI(lambda x: case["a"] * x - case["b"]), 0.0)
    >>> jaxvi.plot.heatmap(cases, jaxvi.sweep(run, cases)).get_xlabel()
    'a'
    """
    colours = np.asarray(solution.residual if values is None else values, float)
    shapes = [np.shape(v) for v in cases.values()]
    if len(cases) != 2 or colours.ndim != 1 or set(shapes) != {colours.shape}:
        raise ValueError(
            f"A heat map needs a grid of two axes and one value a case; got axes {list(cases)} of "
            f"shapes {shapes}, and values of shape {colours.shape}."
        )
    ax, (across, up) = _axes(ax), (np.asarray(v, float) for v in cases.values())
    (xs, column), (ys, row) = (np.unique(v, return_inverse=True) for v in (across, up))
    table = np.full((len(ys), len(xs)), np.nan)
    table[row, column] = colours
    above = table[np.isfinite(table) & (table > 0)]
    wide = len(above) and above.max() > 30 * above.min() and not (table < 0).any()
    table = np.maximum(table, above.min()) if wide else table
    mesh = ax.pcolormesh(_edges(xs), _edges(ys), table, norm=LogNorm() if wide else None)
    ax.figure.colorbar(mesh, ax=ax, label=label or ("residual" if values is None else ""))
    if (failed := ~np.asarray(solution.success)).any():
        size = min(40.0, (120 / max(table.shape)) ** 2)
        style: Any = dict(marker="x", linewidths=0.7, label="not solved")
        ax.scatter(across[failed], up[failed], size, "crimson", **style)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    ax.set(**dict(zip(("xlabel", "ylabel"), cases)), xscale=_scale(xs), yscale=_scale(ys))
    return ax


def path(
    problem: Any, x0: Any, method: Any, steps: int = 100, ax: Any = None, label: str | None = None
) -> Any:
    """A method's iterates, and their average if it keeps one, over the set and the field -F.

    The unknown must have two entries. Paths on one `ax` share one window, and `label` names each.

    >>> example = jaxvi.examples.rotation()
    >>> ax = jaxvi.plot.path(example.problem, example.start, methods.RelaxedSplitting(), 20)
    >>> [line.get_label() for line in ax.lines]
    ['iterates', 'average', 'start']
    """
    form, guess = flatten(*prepare(method, problem, x0))
    if form.size != 2:
        raise ValueError(
            f"A path is drawn in two dimensions, but the unknown has shape {form.layout}."
        )

    def visit(state: Any, _: None) -> tuple[Any, Any]:
        x = form.layout.ravel((state := method.step(problem, state)).x)
        return state, (getattr(getattr(state, "inner", None), "z", x), x)

    visited = jax.lax.scan(visit, method.init(problem, x0), None, steps)[1]
    iterates, estimates = (np.vstack([guess.x, points]) for points in visited)
    ax = _axes(ax)
    seen = np.vstack(
        [iterates, *(line.get_xydata() for line in ax.lines if line.get_gid() == _PATH)]
    )
    seen = seen[np.isfinite(seen).all(1)]
    for background in [each for each in ax.collections if each.get_gid() == _PATH]:
        background.remove()
    reach = 0.7 * np.ptp(seen, axis=0).max() or 1.0
    middle = (seen.min(0) + seen.max(0)) / 2

    def over_window(fn: Any, count: int) -> tuple[np.ndarray, ...]:
        xs, ys = np.meshgrid(*(np.linspace(m - reach, m + reach, count) for m in middle))
        points = jnp.asarray(np.stack([xs.ravel(), ys.ravel()], 1), guess.x.dtype)
        return xs, ys, *np.asarray(jax.jit(jax.vmap(fn))(points)).T.reshape(-1, count, count)

    for region in (form.region, *form.within):
        if region.has_bounds or not region.is_box:
            xs, ys, distance = over_window(region.distance_estimate, 241)
            ax.contourf(
                xs, ys, distance, [-1, reach / 200], colors="tab:green", alpha=0.15
            ).set_gid(_PATH)
    xs, ys, *field = over_window(lambda x: -form.operator(x), 17)
    lengths = np.maximum(np.hypot(*field), np.finfo(float).tiny)
    ax.quiver(
        xs,
        ys,
        *(part / lengths for part in field),
        color="0.75",
        pivot="mid",
        angles="xy",
        gid=_PATH,
    )
    ax.plot(*iterates.T, ".-", linewidth=0.7, markersize=4, label=label or "iterates", gid=_PATH)
    if not np.array_equal(iterates, estimates, equal_nan=True):
        style: Any = dict(linewidth=2, marker="*", markevery=[-1], markersize=12)
        ax.plot(*estimates[1:].T, label=f"{label}, average" if label else "average", **style)
    ax.plot(
        *iterates[0], "ko", label=None if "start" in ax.get_legend_handles_labels()[1] else "start"
    )
    ax.set(**{name: (m - reach, m + reach) for name, m in zip(("xlim", "ylim"), middle)})
    ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    ax.legend()
    return ax
