"""One function for an instance, run over a batch: a thread for each on a GPU, a loop on a CPU."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvi._jax.internals import buffer_callback
from jaxvi._kernel.compilers import compiled
from jaxvi._kernel.elements import Unsupported
from jaxvi._kernel.emitter import source
from jaxvi._kernel.graph import Graph, Stage, Value
from jaxvi._kernel.rules import VIEWS

MOST_BYTES = 2**16  # for an instance: a GPU reserves as much for every thread that it could hold
_MOST_WORDS = 512  # a kernel's parameters take 4 kB at most
_ENTRY = """
struct batch {{ int64_t {sizes}; {members}; }};
JV_INLINE void instance({parameters}) {{
{body}
}}
#ifdef __CUDACC__
extern "C" __global__ void run(const struct batch all) {{
  int64_t i = blockIdx.x * (int64_t)blockDim.x + threadIdx.x;
  if (i < all.count) instance({places});
}}
#else
void run(const struct batch *given) {{
  const struct batch all = *given;
  for (int64_t i = 0; i < all.count; i++) instance({places});
}}
#endif
"""


def _goes_ahead(equation: Any, stage: Stage) -> bool:
    """Work on shared matrices is done once. Lesser work costs a thread less than a launch does."""
    is_large = any(variable.aval.ndim > 1 for variable in equation.invars)
    return stage == Stage.SHARED and is_large and equation.primitive.name not in VIEWS


def _place(axes: Sequence[bool]) -> str:
    """Which part of an array belongs to instance i, if it has those of the batch's axes."""
    if all(axes):
        return "i"
    place = "0"
    for axis in np.flatnonzero(axes):
        inner = "".join(f" / all.size{later}" for later in range(axis + 1, len(axes)))
        place = f"({place} * all.size{axis} + i{inner} % all.size{axis})"
    return place


class Kernel(NamedTuple):
    text: str
    graph: Graph
    arguments: list[Value]
    passed: list[Value]

    @classmethod
    def of(cls, jaxpr: Any, axes: Sequence[Sequence[bool]]) -> "Kernel":
        """`axes` says, for each argument, which of the batch's axes it has. There may be none."""
        stages = [Stage.OWN if any(own) or not own else Stage.SHARED for own in axes]
        arguments = [Value(v.aval, stage) for v, stage in zip(jaxpr.invars, stages)]
        graph, rank = Graph(jaxpr, (), arguments, _goes_ahead), max(map(len, axes), default=0)
        passed = [v for v in (*arguments, *graph.ahead) if v in graph.live]
        # Neighbouring threads' arguments lie far apart, but their variables side by side.
        function = source(graph, passed, [value for value in passed if value.stage == Stage.OWN])
        own = dict(zip(arguments, map(_place, axes)))
        if function.bytes > MOST_BYTES:
            raise Unsupported(f"an instance needs more than {MOST_BYTES // 1024} kB of variables")
        if 1 + rank + len(function.parameters) > _MOST_WORDS:
            raise Unsupported(f"it reads and writes more than {_MOST_WORDS} arrays")
        places = [f"all.a{i} + {own.get(v, 0)} * {v.aval.size}" for i, v in enumerate(passed)]
        places += [f"all.r{i} + i * {v.aval.size}" for i, v in enumerate(graph.main.results)]
        text = function.head + _ENTRY.format(
            sizes=", ".join(["count", *(f"size{axis}" for axis in range(rank))]),
            members="; ".join(function.parameters),
            parameters=", ".join(function.parameters),
            body=function.body,
            places=", ".join(places),
        )
        return cls(text, graph, arguments, passed)

    def __call__(self, platform: str, sizes: Sequence[int], *operands: Any) -> list[Any]:
        code, values = compiled(self.text, platform), dict(zip(self.arguments, operands))
        values |= zip(self.graph.ahead, self.graph.computed_ahead(values))

        def launch(context: Any, results: list[Any], *given: Any) -> None:
            addresses = (code.address(v) if math.prod(v.shape) else 0 for v in (*given, *results))
            code.run(context, np.array([math.prod(sizes), *sizes, *addresses], np.uint64))

        types = [value.aval for value in self.graph.main.results]
        types = [jax.ShapeDtypeStruct((*sizes, *like.shape), like.dtype) for like in types]
        return buffer_callback(launch, types)(*(values[value] for value in self.passed))
