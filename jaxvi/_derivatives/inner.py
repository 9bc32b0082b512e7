"""Projections with no formula, and resolvents: inner solves with their derivatives."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxvi._certify.certificates import Verdict
from jaxvi._derivatives.implicit import implicit
from jaxvi._form.form import Form
from jaxvi._form.region import Region
from jaxvi._form.reports import Report
from jaxvi._solver.inner import projected, solved_from
from jaxvi._thresholds import HALFSPACES


def _differentiable(form: Form, found: Verdict, solved: Array) -> Verdict:
    x, duals = implicit(form, found, solved, lambda _, x, duals, *__: (x, duals))
    return found._replace(x=x, duals=duals)


def nearest(region: Region, target: Array, methods: int | None = 1) -> tuple[Array, Array]:
    """The projection of `target` and its multipliers; NaN if none is certified."""
    form, n = Form.of(lambda x: x - target, region, target), len(target)
    if n <= HALFSPACES:
        form = replace(form, affine=(jnp.eye(n, dtype=target.dtype), -target))
    found, solved = projected(form, target, methods)
    found = _differentiable(form, found, solved)
    return jnp.where(solved, found.x, jnp.nan), jnp.where(solved, found.duals, jnp.nan)


def solve_roughly(form: Form, guess: Report) -> Verdict:
    """The best point found, certified or not: the outer certificate judges it."""
    return _differentiable(form, *solved_from(form, guess))
