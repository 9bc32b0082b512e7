"""Count how often a traced program calls some function."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxvi._jax.internals import jaxprs_in_params

_NAME = "tallied_"


def tallied(fn: Callable[[Array], Array], cost: int) -> Callable[[Array], Array]:
    """The same map from vectors to vectors, each of whose calls adds `cost` to `tally`."""

    def call(x: Array) -> Array:
        named = lambda x: fn(x)
        named.__name__ = f"{_NAME}{cost}_{len(x)}"
        return jax.jit(named)(x)

    return call


def tally(jaxpr: Any) -> int:
    """Of branches the dearest counts, and a loop of unknown length counts as one pass."""

    def of(equation: Any) -> int:
        if (name := str(equation.params.get("name"))).startswith(_NAME):
            cost, size = map(int, name.removeprefix(_NAME).split("_"))
            # Under `vmap`, one call gives many results.
            results = max((math.prod(v.aval.shape) for v in equation.outvars), default=0)
            return cost * max(results // size, 1)
        inner = [tally(body) for body in jaxprs_in_params(equation.params)]
        passes = equation.params["length"] if equation.primitive.name == "scan" else 1
        return max(inner) if equation.primitive.name == "cond" else passes * sum(inner)

    return sum(map(of, jaxpr.eqns))
