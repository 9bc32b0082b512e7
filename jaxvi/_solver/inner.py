"""Solves that another computation asks for: a projection, or the point of a derivative.

None has a derivative. A method may project in several places, and XLA compiles each apart, so
most take one method and no fall-back.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.batching import run_instance
from jaxvi._certify.certificates import Verdict, assess
from jaxvi._form.accuracy import accurate_tolerance
from jaxvi._form.basis import Basis
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.pieces import Pieces
from jaxvi._form.reports import Report
from jaxvi._form.solution import RUNNING, Status
from jaxvi._jax.loops import loop
from jaxvi._jax.mapping import Work
from jaxvi._jax.pytree import select
from jaxvi._solver.chain import run_chain
from jaxvi._solver.driver import Outcome
from jaxvi._thresholds import HALFSPACES
from jaxvi.methods._defaults import default_chain
from jaxvi.methods._halfspaces import Halfspace, project_on_all
from jaxvi.methods.newton._piecewise import Piecewise
from jaxvi.methods.newton.interior_point import InteriorPoint
from jaxvi.methods.newton.semismooth import Newton

_CENTRING_STEPS = 100


def _ending(outcome: Outcome) -> tuple[Verdict, Array]:
    return outcome.best, outcome.status == Status.SOLVED.value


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


def projected(form: Form, target: Array, methods: int | None) -> tuple[Verdict, Array]:
    """The solution of a projection's own problem, by so many methods; and whether it is one."""
    region, n = form.region, len(target)
    count = region.row_count + n * (region.has_lower + region.has_upper)
    if region.is_polyhedron and max(n, count) <= HALFSPACES:
        return run_instance(lambda: _on_polyhedron(form, target), Work(16 * count**2))
    return _ending(run_chain(default_chain(form)[:methods], form, Report(target)))


def solved_from(form: Form, guess: Report) -> tuple[Verdict, Array]:
    """The best point of the whole default chain, and whether it is certified."""
    return _ending(run_chain(default_chain(form, is_warm=True), form, guess))


def polished(form: Form, found: Verdict) -> tuple[Verdict, Basis | None]:
    """The exact solution near a rough one, where the first method finds it, and its basis."""
    first = default_chain(form, is_warm=True)[:1]
    outcome = run_chain(first, replace(form, fast_only=True), Report(found.x, found.duals))
    best, is_solved = _ending(outcome)
    return select(is_solved | (best.residual < found.residual), best, found), outcome.basis


def with_weights(form: Form, pieces: Pieces, x: Array) -> tuple[Array, Array]:
    """A kinked problem's solution near x, and the weights of its pieces; NaN if none are found."""
    method = Newton() if form.region.projections else InteriorPoint()
    best, is_solved = _ending(run_chain([Piecewise(method, pieces=pieces)], form, Report(x)))
    return best.x, jnp.where(is_solved, jnp.asarray(best.pieces), jnp.nan)


def central_point(form: Form, x: Array, mu: Array) -> tuple[Lifted, Array, Array]:
    """The point at which each slack times its multiplier is mu, and whether it was reached."""
    method, tol = InteriorPoint(), accurate_tolerance(x.dtype)

    def gap(state: Any) -> Array:
        products = state.at.slacks * state.at.duals / (mu * state.gain)
        off_centre = jnp.abs(jnp.where(state.at.duals > 0, products - 1, 0)).max()
        return jnp.maximum(state.misfit, off_centre)

    def follow() -> tuple[Array, Array, Array]:
        def goes_on(carry: Any) -> Array:
            is_running = (carry[1] < _CENTRING_STEPS) & (carry[0].status == RUNNING.value)
            return (gap(carry[0]) > 0.1 * tol) & is_running

        step = lambda carry: (method.advance(form, carry[0], mu), carry[1] + 1)
        state, _ = loop(goes_on, step, (method.start(form, x), 0))
        return state.at.w * state.units, state.scale, gap(state) <= 100 * tol

    w, scale, reached = lax.stop_gradient(run_instance(follow, method.pace(form).work))
    return Lifted(form, scale), w, reached
