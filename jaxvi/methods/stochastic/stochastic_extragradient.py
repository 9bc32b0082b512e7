"""The extragradient method on samples."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.estimates import draw_cost
from jaxvi._form.form import Form
from jaxvi._form.solution import Status
from jaxvi._linalg.vectors import dot, norm, ratio
from jaxvi.methods._steps import check_step, counted, give_up, running, step_at
from jaxvi.methods.pace import AVERAGING, Pace
from jaxvi.methods.stochastic._frame import Stochastic, steepness

_STEADY = 16  # noisy steps, after which the step size begins to fall


class _State(NamedTuple):
    z: Array
    w: Array  # the average
    move: Array  # the last one
    noisy: Array  # about how many steps noise has ruled so far
    slope: Array  # the root mean square of the samples'
    seed: Array
    scale: Array
    k: Array
    evaluations: Array
    status: Array


class StochasticExtragradient(Stochastic):
    """y = P(z - a G(z)), z <- P(z - a G(y)), with one sample G for both; x is an average of y.

    G is the mean of `batch` samples of a `Sampled` operator, or of so many terms of a `Stacked`
    one. For a monotone F the error falls as 1 / sqrt(k), on a bilinear game too. With no
    `stepsize`, a = 1 / (2 L sqrt(1 + n / 16)): L is the samples' slope, and n counts the steps at
    which the move turned away from the last one. So a falls only once noise rules.

    >>> noisy = jaxvi.Sampled(lambda x, key: x - 2.0 + jax.random.normal(key))
    >>> method, key = methods.StochasticExtragradient(batch=8), jax.random.key(0)
    >>> solution = jaxvi.solve(jaxvi.VI(noisy), 0.0, method, tol=0.02, key=key)
    >>> print(solution.success, solution.x.round(1))
    True 2.0
    """

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        seed, w, scale, slope = self._begin(form, x, duals)
        count = jnp.int32(2 * draw_cost(form, self.batch))
        return _State(w, w, 0 * w, 0 * slope, slope, seed, scale, jnp.int32(0), count, running())

    def advance(self, form: Form, state: _State) -> _State:
        lifted, z, status = self._estimate(form, state), state.z, state.status
        step = 0.5 / (state.slope * jnp.sqrt(1 + state.noisy / _STEADY))
        step = step if self.stepsize is None else step_at(self.stepsize, state.k, z)
        here = lifted.operator(z)
        y = lifted.backward(z - step * here, step)
        ahead = lifted.operator(y)
        new, slope = lifted.backward(z - step * ahead, step), state.slope
        if self.stepsize is None:
            found = steepness(z, y, here, ahead)
            keeps = (step * found <= 1) & jnp.isfinite(new).all()
            slope *= jnp.sqrt(1 + (ratio(found, slope) ** 2 - 1) / (2 + state.noisy / 2))
            limit = jnp.finfo(z.dtype).max ** 0.25
            slope = jnp.where(keeps, jnp.maximum(slope, 1 / limit), 2 * state.slope)
            status = give_up(
                status, ~jnp.isfinite(here).all() | (slope > limit**3), Status.NONFINITE
            )
            y, new = jnp.where(keeps, y, z), jnp.where(keeps, new, z)
        move = lax.stop_gradient(y - z)
        turn = 1 - ratio(dot(move, state.move), norm(move) * norm(state.move), 1)
        # These shares weigh a point by its step size times its count, and so forget the start.
        mean = state.w + (y - state.w) * 1.5 / (1.5 + state.noisy)
        count = counted(state.evaluations, 2 * draw_cost(form, self.batch))
        fixed, k = (state.seed, state.scale), state.k + 1
        noisy, status = state.noisy + turn, check_step(status, step)
        return _State(new, mean, move, noisy, slope, *fixed, k, count, status)

    def pace(self, form: Form) -> Pace:
        return super().pace(form)._replace(**AVERAGING)
