"""Trainings with optax, judged by what they learn."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxvi
from jaxvi import examples, methods, schedules, sets
from tests.helpers import close


def train(loss, params, rate, steps):
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def step(carry, _):
        value, gradient = jax.value_and_grad(loss)(carry[0])
        updates, state = optimiser.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), value

    (params, _), losses = jax.lax.scan(step, (params, optimiser.init(params)), None, steps)
    return params, losses


@pytest.mark.long
def test_cournot_costs_are_recovered_from_the_equilibrium():
    outputs = lambda factors: jaxvi.solve(examples.cournot(factors).problem, np.ones(10)).x
    observed = examples.cournot().solution
    start = np.random.default_rng(0).uniform(0.5, 1.5, 10)
    close(
        train(lambda f: jnp.sum((outputs(f) - observed) ** 2), start, 0.05, 1500)[0],
        np.ones(10),
        1e-4,
    )


@pytest.mark.long
def test_a_network_with_a_vi_as_its_last_layer():
    rng = np.random.default_rng(0)
    inputs, turn = rng.uniform(-1, 1, (48, 2)), np.array([[1.0, 0.5], [-0.5, 1.0]])
    triangle = sets.Polyhedron([[1, 1], [-1, 0], [0, -1]], [1, 0, 0])
    layer = jax.vmap(
        lambda q: (
            jaxvi.solve(jaxvi.VI(jaxvi.Affine(turn, -q), triangle), None, methods.Pivoting()).x
        )
    )
    wanted = layer(0.4 + 0.5 * np.sin(2 * inputs))
    model = lambda p, x: layer(jnp.tanh(x @ p[0]) @ p[1] + 0.3)
    start = [rng.normal(size=(2, 16)), np.zeros((16, 2))]
    params, losses = train(
        lambda p: jnp.mean((model(p, inputs[:32]) - wanted[:32]) ** 2), start, 0.02, 400
    )
    assert jnp.mean((model(params, inputs)[32:] - wanted[32:]) ** 2) < losses[0] / 10


@pytest.mark.long
def test_a_learned_schedule_beats_the_default_on_unseen_instances():
    def error(params, targets):
        method = methods.RelaxedSplitting(schedules.power(jnp.exp(params[0]), params[1]))

        def one(t):
            terms = jaxvi.Sum(jaxvi.Subdifferential(lambda x: jnp.abs(x).sum()), lambda x: x - t)
            x = jaxvi.solve(
                jaxvi.VI(terms, sets.Box(-20, 20)),
                0 * t,
                method,
                tol=0,
                max_steps=30,
                derivative="unroll",
            ).x
            return jnp.sum((x - jnp.sign(t) * jnp.maximum(jnp.abs(t) - 1, 0)) ** 2)

        return jax.vmap(one)(targets).mean()

    seen, unseen = 8 * np.random.default_rng(0).normal(size=(2, 32, 3))
    default = jnp.array([0.0, 0.6])
    learned, _ = train(lambda p: jnp.log(error(p, seen)), default, 0.1, 100)
    judge = jax.jit(error)
    assert judge(learned, unseen) < judge(default, unseen) / 5
