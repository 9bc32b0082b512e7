"""A traced function as C, with all work on its constants done."""

import jax
import numpy as np

from jaxvi._jax.internals import ClosedJaxpr
from jaxvi._kernel.emitter import Source, source
from jaxvi._kernel.graph import Graph, Value
from jaxvi._kernel.rules import VIEWS
from jaxvi._trace.closures import Closed


def exported(fn: Closed) -> Source:
    variables = fn.jaxpr.invars
    whole = fn.jaxpr.replace(
        constvars=variables[: len(fn.consts)], invars=variables[len(fn.consts) :]
    )
    arguments = [Value(variable.aval) for variable in whole.invars]
    graph = Graph(
        ClosedJaxpr(whole, fn.consts),
        arguments,
        lambda equation, _: equation.primitive.name not in VIEWS,
    )
    for value, number in zip(graph.ahead, jax.jit(lambda: graph.computed_ahead({}))()):
        value.constant = np.asarray(number)
    return source(graph, arguments)
