"""A pattern holds for every x and every parameter."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxvi._trace.sparsity import jacobian_pattern

N = 12
PLACES = np.random.default_rng(0).integers(N, size=N)
STEPS = {
    "gather": lambda x, t: x[PLACES] * x,
    "scatter": lambda x, t: x.at[PLACES].add(x**2),
    "set": lambda x, t: x.at[2:5].set(x[7:10]),
    "moving index": lambda x, t: x.at[jnp.argmax(x)].mul(x[jnp.int32(t > 0)]),
    "scan": lambda x, t: lax.scan(lambda c, v: (v, c * v), x[0], x)[1],
    "recurrence": lambda x, t: lax.scan(lambda c, v: (c / 2 + v,) * 2, 0.0, x, reverse=True)[1],
    "cond": lambda x, t: lax.cond(x[0] > t, lambda: x[::-1], lambda: jnp.roll(x, 1)),
    "where": lambda x, t: jnp.where(x > t, x, jnp.roll(x, 2)),
    "zero factor": lambda x, t: x + jnp.maximum(t, 0) * jnp.roll(x, 3),
    "blocks": lambda x, t: (x.reshape(4, 3) @ x[:9].reshape(3, 3)).ravel(),
    "pad": lambda x, t: jnp.diff(jnp.pad(x, 1), 2),
    "sort": lambda x, t: x.at[:4].set(jnp.sort(x[4:8])),
    "while": lambda x, t: lax.while_loop(
        lambda c: c[0] < t, lambda c: (c[0] + 0.5, jnp.roll(c[1], 1)), (0.0, x)
    )[1],
}
EXACT = {"gather", "scatter", "scan", "recurrence", "blocks", "pad"}


@settings(max_examples=20)
@given(st.lists(st.sampled_from(sorted(STEPS)), min_size=1, max_size=2), st.integers(0, 2**32))
def test_no_entry_of_a_dense_jacobian_is_missed(names, seed):
    def fn(x, t):
        for name in names:
            x = STEPS[name](x, t)
        return x

    # The parameter is concrete, at a value that makes a factor 0 and a loop empty.
    found = jacobian_pattern(lambda x: fn(x, jnp.asarray(-1.0)), jnp.zeros(N)).toarray()
    rng = np.random.default_rng(seed)
    slopes = jax.jit(jax.vmap(jax.jacfwd(fn)))(rng.normal(size=(16, N)), rng.normal(size=16))
    needed = (np.asarray(slopes) != 0).any(0)
    assert needed.any() and not (needed & ~found).any()
    if set(names) <= EXACT:
        assert (found == needed).all()


def test_a_stencil_is_found_exactly():
    found = jacobian_pattern(lambda x: STEPS["pad"](x, 0) + x**3, jnp.zeros(99))
    assert (found.toarray() == (abs(np.arange(99) - np.arange(99)[:, None]) <= 1)).all()
