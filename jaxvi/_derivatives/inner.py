"""Solves inside other computations: projections with no formula, and resolvents.

A method may project in several places, and XLA compiles each apart. So its projector takes one
method and no fall-back.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.batching import run_instance
from jaxvi._certify.certificates import Verdict, assess
from jaxvi._derivatives.implicit import implicit
from jaxvi._form.accuracy import accurate_tolerance
from jaxvi._form.form import Form
from jaxvi._form.region import Region
from jaxvi._form.reports import Report
from jaxvi._form.solution import Status
from jaxvi._jax.mapping import Work
from jaxvi._solver.chain import run_chain
from jaxvi._thresholds import HALFSPACES
from jaxvi.methods._defaults import default_chain
from jaxvi.methods._halfspaces import Halfspace, project_on_all
from jaxvi.methods.base import Method


def _run(chain: Sequence[Method], form: Form, guess: Report) -> tuple[Verdict, Array]:
    outcome = run_chain(chain, form, guess)
    return outcome.best, outcome.status == Status.SOLVED.value


def _differentiable(form: Form, found: Verdict, solved: Array) -> Verdict:
    x, duals = implicit(form, found, solved, lambda _, x, duals, *__: (x, duals))
    return found._replace(x=x, duals=duals)


def _on_polyhedron(form: Form, target: Array) -> tuple[Verdict, Array]:
    region, origin = form.region, jnp.zeros_like(target)
    identity, tol = jnp.eye(len(target), dtype=target.dtype), accurate_tolerance(target.dtype)
    blocks = [(region.jacobian(origin), region.values(origin))]
    blocks += [(-identity, region.lower)] * region.has_lower
    blocks += [(identity, -region.upper)] * region.has_upper
    normals, values = map(jnp.concatenate, zip(*blocks))
    present = values != -jnp.inf
    halfspaces = Halfspace(normals * present[:, None], jnp.where(present, values, 0), origin)
    equality = jnp.pad(region.is_equality, (0, len(values) - region.row_count))
    x, duals = project_on_all(target, halfspaces, equality)
    found = assess(form, Report(region.clip(x), duals[: region.row_count]), tol)
    return found, found.error <= tol


def nearest(region: Region, target: Array, methods: int | None = 1) -> tuple[Array, Array]:
    """The projection of `target` and its multipliers; NaN if none is certified."""
    form, n = Form.of(lambda x: x - target, region, target), len(target)
    count = region.row_count + n * (region.has_lower + region.has_upper)
    if n <= HALFSPACES:
        form = replace(form, affine=(jnp.eye(n, dtype=target.dtype), -target))
    if region.is_polyhedron and max(n, count) <= HALFSPACES:
        found, solved = run_instance(lambda: _on_polyhedron(form, target), Work(16 * count**2))
    else:
        found, solved = _run(default_chain(form)[:methods], form, Report(target))
    found = _differentiable(form, found, solved)
    return jnp.where(solved, found.x, jnp.nan), jnp.where(solved, found.duals, jnp.nan)


def solve_roughly(form: Form, guess: Report) -> Verdict:
    """The best point found, certified or not: the outer certificate judges it."""
    return _differentiable(form, *_run(default_chain(form, is_warm=True), form, guess))
