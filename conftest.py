"""Settings for the tests and the doctests."""

import os
from importlib.metadata import version

# The tests spend their time compiling, and these flags make that three times as fast. The core
# tests on a newer JAX, the notebooks and the benchmarks run with XLA's defaults.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
        "--xla_cpu_parallel_codegen_split_count=1 "
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
    )
os.environ.setdefault("MPLBACKEND", "agg")

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxvi=jaxvi)
    doctest_namespace.update(sets=jaxvi.sets, methods=jaxvi.methods, schedules=jaxvi.schedules)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Thousands of kernels would otherwise exhaust the process's memory maps."""
    yield
    jax.clear_caches()
