"""Products of constants, taken out of a loop's step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

from jaxvi._jax.internals import primitive_names
from jaxvi._trace.closures import close as closed
from jaxvi._trace.invariants import PRODUCTS, without_invariants
from tests.helpers import close


@pytest.mark.core
@pytest.mark.parametrize("stored", [jnp.asarray, BCOO.fromdense])
def test_the_seeds_of_a_jacobian_are_multiplied_once(stored):
    A, seeds, x = np.random.default_rng(0).normal(size=(3, 4, 4))
    matrix, x = stored(A), x[0]
    times_seeds = jax.jit(lambda y: jnp.cos(y)[:, None] * (matrix @ jnp.asarray(seeds)))
    step = without_invariants(closed(lambda y: times_seeds(y).sum(1), x), PRODUCTS)
    close(step(x), np.cos(x) * (A @ seeds).sum(1))
    assert not any("dot" in name for name in primitive_names(jax.make_jaxpr(step)(x).jaxpr))


def test_a_product_that_moves_stays_in_the_step():
    A = np.random.default_rng(0).normal(size=(3, 3))
    step = without_invariants(closed(lambda y: jnp.matmul(A, A) @ y, np.zeros(3)))
    close(step(step(np.ones(3))), np.linalg.matrix_power(A, 4).sum(1))
