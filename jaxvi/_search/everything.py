"""`solve_all`: enumerate where that can be done, else search, and certify what was found."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._api.finite_games import NormalForm
from jaxvi._form.entry import flatten, prepare
from jaxvi._form.estimates import seed_of
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.reports import Report
from jaxvi._form.solution import Solution
from jaxvi._jax.progress import progress_bar
from jaxvi._jax.pytree import PyTree, is_traced, lists_to_arrays
from jaxvi._jax.settings import own_settings
from jaxvi._search.bases import Boxed, of_boxed
from jaxvi._search.batches import solve_from, width
from jaxvi._search.listed import Listed, Solutions
from jaxvi._search.multistart import (
    Search,
    method_for,
    picked,
    points_of,
    scattered_round,
    sizes,
    takes_newton,
    without_repeats,
)
from jaxvi._search.vertices import of_bimatrix
from jaxvi._thresholds import ALWAYS_DENSE
from jaxvi._trace.cache import staged
from jaxvi._trace.smoothness import Shape
from jaxvi.methods import Newton

_BATCHES = 8  # of starts, by default
_SMALL = 1e-3  # beside its largest value, an entry that a polish may change by more than its digits


def solve_all(
    problem: Any,
    x0: PyTree = None,
    *,
    starts: Any = None,
    key: Any = None,
    progress: bool | None = None,
) -> Solutions:
    """The distinct solutions that can be found, as one batched `Solution`.

    A `normal_form` of two players and a small affine problem are enumerated, and the result
    `is_complete`. Any other problem is solved from many starts, and then again with the known
    solutions deflated. A solution that lies `on_continuum` is marked, and only a few such points
    are returned. It composes with `grad`, but not with `jit` or `vmap`, since the number of
    solutions is a shape: there, `solve` from each.

    Args:
        problem: as for `solve`.
        x0: a point that shows the shape and the size of the unknown.
        starts: how many, by default 256; or the starts themselves, along a leading axis.
        key: a random key for the starts. The default is a fixed one.
        progress: whether to show a bar. By default a long run shows one to a person.

    >>> found = jaxvi.solve_all(jaxvi.lcp([[1.0, 2.0], [2.0, 1.0]], [-3.0, -3.0]))
    >>> print(found.x.round(6).tolist(), found.is_complete)
    [[0.0, 3.0], [1.0, 1.0], [3.0, 0.0]] True
    """
    is_count = starts is None or isinstance(starts, numbers.Integral)
    if is_count and starts is not None and starts < 1:
        raise ValueError(f"`starts` must be 1 or more, got {starts}.")
    if not is_count:
        starts = jax.tree.map(_concrete, lists_to_arrays(starts))
        if len(counts := {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}) != 1 or counts <= {
            (),
            (0,),
        }:
            raise ValueError("`starts` must be a number, or points along one leading axis.")
        x0 = jax.tree.map(lambda leaf: leaf[0], starts) if x0 is None else x0
    with own_settings():
        _, problem, x0, _ = prepare(None, problem, x0)
    form, x = staged(flatten, None, problem, x0, ())(_with_start)
    if form.is_noisy:
        raise TypeError("`solve_all` cannot tell the solutions of a `Sampled` problem apart.")
    fixed, x = jax.tree.map(_concrete, (form, x))
    with progress_bar(progress, unit="try", desc="solve_all") as bar:
        is_complete = (found := _enumerated(problem, fixed, bar)) is not None
        if found is None:
            rng = np.random.default_rng(0 if key is None else _concrete(seed_of(key)))
            if is_count:
                points = scattered_round(fixed, x, starts or _BATCHES * width(form), rng)
                points[0] = x
            else:
                points = _flat_starts(form, starts)
            found = Search(fixed, rng, bar).run(x, points)
    found = picked(found, np.lexsort((found.x / sizes(found.x)).round(9).T[::-1]))
    solution, is_solved = _certified(form, fixed, found, is_complete)
    solution = solution if is_solved.all() else solution[is_solved]
    fields = [getattr(solution, field.name) for field in dataclasses.fields(Solution)]
    marks, is_complete = found.on_continuum[is_solved], is_complete and bool(is_solved.all())
    return jax.device_put(Solutions(*fields, on_continuum=marks, is_complete=is_complete))  # type: ignore[misc]


def _certified(
    form: Form, fixed: Form, found: Listed, is_exact: bool
) -> tuple[Solution, np.ndarray]:
    """And which are solved. A step from an exact point could lead to another one of the list."""
    if not is_exact:
        solution = solve_from(form, found.x, found.duals, method_for(form))
        return solution, _concrete(solution.success)
    x, duals = found.x.copy(), found.duals
    solution = solve_from(form, x, duals, Newton(), steps=0)
    if not (passes := _concrete(solution.success)).all():
        rough = picked(found, ~passes)
        x[~passes] = points_of(solve_from(fixed, rough.x, rough.duals, Newton()))
        solution = solve_from(form, x, duals, Newton(), steps=0)
    x = points_of(jax.tree.map(_concrete, solution))
    reach = np.finfo(form.layout.dtype).eps ** 0.4 * (np.abs(found.x) + _SMALL * sizes(found.x))
    return solution, _concrete(solution.success) & (np.abs(x - found.x) <= reach).all(1)


def _concrete(value: Any) -> np.ndarray:
    try:
        return np.asarray(lax.stop_gradient(value) if is_traced(value) else value)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            "`solve_all` cannot run under `jit` or `vmap`, since the number of solutions is a "
            "shape. Call it outside, and `solve` from each of its solutions inside."
        ) from None


def _with_start(form: Form, guess: Report) -> tuple[Form, Array]:
    x = form.region.project(guess.x) if form.region.has_formula else form.region.clip(guess.x)
    return form, x[: form.size - form.layout.hidden]


def _flat_starts(form: Form, starts: PyTree) -> np.ndarray:
    leaves = jax.tree.leaves(starts)
    if tuple(leaf.shape[1:] for leaf in leaves) != form.layout.shapes:
        raise ValueError(
            f"Each of the `starts` must have the unknown's shape {form.layout}, after the leading "
            f"axis; got {jax.tree.map(np.shape, starts)}."
        )
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves]).astype(float)


@jax.jit
def _boxed(form: Form) -> Boxed:
    lifted = Lifted(form, jnp.ones(form.region.row_count, form.layout.dtype))
    origin = jnp.zeros(form.size + form.region.row_count, form.layout.dtype)
    return Boxed(lifted.dense_jacobian(origin), lifted.operator(origin), *lifted.bounds())  # type: ignore[arg-type]


def _enumerated(problem: Any, form: Form, bar: Any) -> Listed | None:
    if isinstance(problem, NormalForm) and len(problem.payoffs) == 2:
        first, second = (_concrete(table).astype(float) for table in problem.payoffs)
        return of_bimatrix(first, second, bar)
    is_small = form.size + form.region.row_count <= ALWAYS_DENSE
    is_boxed = form.region.is_polyhedron and form.resolvent is None and takes_newton(form)
    if not (is_small and is_boxed and form.shape <= Shape.AFFINE):
        return None
    boxed = Boxed(*(np.asarray(part, float) for part in _boxed(form)))
    if (found := of_boxed(boxed, form.size, bar)) is None:
        return None
    return without_repeats(Listed(found[0][:, : form.size], found[0][:, form.size :], found[1]), 0)
