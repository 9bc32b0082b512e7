"""A traced function as C, with all work on its constants done."""

import jax
import numpy as np

from jaxvi._kernel.emitter import Source, source
from jaxvi._kernel.graph import Graph, Value
from jaxvi._kernel.rules import VIEWS
from jaxvi._trace.closures import Closed


def exported(fn: Closed) -> Source:
    arguments = [Value(variable.aval) for variable in fn.jaxpr.invars[len(fn.consts) :]]
    is_work = lambda equation, _: equation.primitive.name not in VIEWS
    graph = Graph(fn.jaxpr, fn.consts, arguments, is_work)
    with jax.enable_x64(True):  # a rule in JAX may count in 64 bits
        for value, number in zip(graph.ahead, jax.jit(lambda: graph.computed_ahead({}))()):
            value.constant = np.asarray(number)
    return source(graph, arguments)
