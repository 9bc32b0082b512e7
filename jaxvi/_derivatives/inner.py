"""Solves inside other computations: projections with no formula, and resolvents.

A method may project in several places, and XLA compiles each apart. So its projector takes one
method and no fall-back.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxvi._derivatives.implicit import implicit
from jaxvi._form.backward_errors import accurate_tolerance
from jaxvi._form.certificates import Report, Verdict, assess
from jaxvi._form.flat import Flat
from jaxvi._form.region import Region
from jaxvi._form.solution import Status
from jaxvi._jax.batching import run_tiled
from jaxvi._solver.chain import run_chain
from jaxvi._solver.defaults import default_chain
from jaxvi.methods._halfspaces import Halfspace, project_on_all
from jaxvi.methods.base import Method, tiles_for

_HALFSPACES = 400  # the most that are projected on by the active-set method


def _run(chain: Sequence[Method], flat: Flat, guess: Report) -> tuple[Verdict, Array]:
    outcome = run_chain(chain, flat, guess)
    return outcome.best, outcome.status == Status.SOLVED.value


def _differentiable(flat: Flat, found: Verdict, solved: Array) -> Verdict:
    x, duals = implicit(flat, found, solved, lambda _, x, duals, *__: (x, duals))
    return found._replace(x=x, duals=duals)


def _on_polyhedron(flat: Flat, target: Array) -> tuple[Verdict, Array]:
    region, origin = flat.region, jnp.zeros_like(target)
    identity, tol = jnp.eye(len(target), dtype=target.dtype), accurate_tolerance(target.dtype)
    blocks = [(region.jacobian(origin), region.values(origin))]
    blocks += [(-identity, region.lower)] * region.has_lower
    blocks += [(identity, -region.upper)] * region.has_upper
    normals, values = map(jnp.concatenate, zip(*blocks))
    present = values != -jnp.inf
    halfspaces = Halfspace(normals * present[:, None], jnp.where(present, values, 0), origin)
    equality = jnp.pad(region.is_equality, (0, len(values) - region.row_count))
    x, duals = project_on_all(target, halfspaces, equality)
    found = assess(flat, Report(region.clip(x), duals[: region.row_count]), tol)
    return found, found.error <= tol


def nearest(region: Region, target: Array, methods: int | None = 1) -> tuple[Array, Array]:
    """The projection of `target` and its multipliers; NaN if none is certified."""
    flat, n = Flat.of(lambda x: x - target, region, target), len(target)
    count = region.row_count + n * (region.has_lower + region.has_upper)
    if n <= _HALFSPACES:
        flat = replace(flat, affine=(jnp.eye(n, dtype=target.dtype), -target))
    if region.is_polyhedron and max(n, count) <= _HALFSPACES:
        tiles = tiles_for(16 * count**2, 32)
        found, solved = run_tiled(lambda: _on_polyhedron(flat, target), tiles)
    else:
        found, solved = _run(default_chain(flat)[:methods], flat, Report(target))
    found = _differentiable(flat, found, solved)
    return jnp.where(solved, found.x, jnp.nan), jnp.where(solved, found.duals, jnp.nan)


def solve_roughly(flat: Flat, guess: Report) -> Verdict:
    """The best point found, certified or not: the outer certificate judges it."""
    return _differentiable(flat, *_run(default_chain(flat, is_warm=True), flat, guess))
