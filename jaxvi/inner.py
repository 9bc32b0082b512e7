"""Solves inside other computations: projections with no formula, and resolvents."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxvi._core.flat import Flat
from jaxvi._core.region import Region
from jaxvi.certificates import Report, Verdict
from jaxvi.defaults import default_chain
from jaxvi.derivatives import implicit
from jaxvi.driver import run_chain
from jaxvi.solution import Status

_IDENTITY_LIMIT = 200  # up to here the identity is stated as a matrix, for pivoting


def _solve(flat: Flat, guess: Report) -> tuple[Verdict, Array]:
    outcome = run_chain(default_chain(flat), flat, guess)
    solved = outcome.status == Status.SOLVED.value
    x, duals = implicit(flat, outcome.best, solved, lambda _, x, duals, *__: (x, duals))
    return outcome.best._replace(x=x, duals=duals), solved


def nearest(region: Region, target: Array) -> tuple[Array, Array]:
    """The projection of `target` and its multipliers; NaN if there is none."""
    flat = Flat.of(lambda x: x - target, region, target)
    if len(target) <= _IDENTITY_LIMIT:
        flat = replace(flat, affine=(jnp.eye(len(target), dtype=target.dtype), -target))
    found, solved = _solve(flat, Report(target))
    return jnp.where(solved, found.x, jnp.nan), jnp.where(solved, found.duals, jnp.nan)


def solve_roughly(flat: Flat, guess: Report) -> Verdict:
    """The best point found, certified or not: the outer certificate judges it."""
    return _solve(flat, guess)[0]
