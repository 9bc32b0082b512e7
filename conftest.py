"""Settings for the tests and the doctests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxvi=jaxvi)
    doctest_namespace.update(sets=jaxvi.sets, methods=jaxvi.methods, schedules=jaxvi.schedules)
