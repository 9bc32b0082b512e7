"""Newton's steps that the known solutions repel.

See Farrell, Croci and Surowiec, "Deflation for semismooth equations" (2020).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._batch.batching import run_instance
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.slopes import defined_start, step_near
from jaxvi._jax.loops import loop
from jaxvi._linalg.vectors import dot, finite_or, max_norm, norm, ratio
from jaxvi.methods._search import backtrack
from jaxvi.methods.newton.semismooth import Newton, equation_of, off_bounds, uses_rows

_STEPS = 60


def deflated(form: Form, x: Array, known: Array, units: Array) -> tuple[Array, Array]:
    """Where the steps from x end, and its multipliers. Unused rows of `known` are NaN.

    The residual is multiplied by m = prod(1 + 1 / distance^2). That keeps each step's direction,
    and divides it by 1 - (log m)' step.
    """
    x, n = defined_start(form, x), form.size
    lifted = Lifted.of(form, x, uses_rows(form))
    equation, step, eps = equation_of(lifted), step_near(form, x), jnp.finfo(x.dtype).eps

    def repulsion(z: Array) -> Array:
        gaps = (equation.point(z, step)[:n] - finite_or(known)) / units
        terms = jnp.log1p(1 / (dot(gaps, gaps) + eps**2))
        return jnp.where(jnp.isnan(known[:, 0]), 0, terms).sum()

    def residual(z: Array) -> tuple[Array, Array]:
        value = step * lifted.operator(w := equation.point(z, step))
        return equation.residual(z, w, value), value

    def advance(carry: Any) -> Any:
        z, _, k = carry
        (misfit, value), w = residual(z), equation.point(z, step)
        a, b, c = equation.slopes(z, value)
        jacobian = lifted.jacobian(off_bounds(lifted, w)).mapped(finite_or)
        matrix, rows, diagonal = equation.system(jacobian, z, step, (a, b + c * eps**0.6, c * step))
        move = finite_or(matrix.solver(rows, diagonal)(-misfit))
        before, slope = jax.jvp(repulsion, (z,), (move,))
        move = ratio(move, 1 - slope)

        def attempt(length: Array) -> tuple[Array, Array]:
            new = equation.confine(z + length * move)
            return norm(residual(new)[0]) * jnp.exp(repulsion(new) - before) < norm(misfit), new

        # If no length gains, the shortest is taken all the same: that leads out of a false minimum.
        new = backtrack(attempt, jnp.ones_like(step), 0.5, 4)[1]
        moves = max_norm((new - z)[:n] / units) > eps**0.5
        return jnp.where(jnp.isfinite(residual(new)[0]).all(), new, z), moves, k + 1

    start = lifted.clip(lifted.join(x, None)), jnp.array(True), jnp.int32(0)
    run = lambda: loop(lambda carry: carry[1] & (carry[2] < _STEPS), advance, start)[0]
    x, duals, *_ = lifted.report(equation.point(run_instance(run, Newton().pace(form).work), step))
    return x, jnp.pad(jnp.asarray(duals), (0, form.region.dual_size - len(jnp.asarray(duals))))
