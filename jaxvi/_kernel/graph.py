"""A jaxpr as one graph: calls are opened, equal values merged, and known ones set apart.

A block may read the values of those around it. The only nodes with blocks are `while` and `cond`.
"""

import collections
import dataclasses
import enum
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvi._jax.internals import inputs, own_rule, scan_sizes, trace
from jaxvi._kernel.elements import is_plain, no_rule
from jaxvi._kernel.restated import RESTATED
from jaxvi._trace.interpreter import rebind
from jaxvi._trace.walker import Walker, called_on_host

_PASSED_ON = """any_instance copy device_put name optimization_barrier pvary random_clone reshard
    retyped sharding_constraint stage stop_gradient""".split()  # noqa: SIM905


class Stage(enum.IntEnum):
    """What a value depends on."""

    CONSTANT = 0
    SHARED = 1  # by the whole batch
    OWN = 2


@dataclasses.dataclass(eq=False)
class Value:
    aval: Any
    stage: Stage = Stage.OWN
    needs: Sequence["Value"] = ()
    constant: Any = None
    is_ahead: bool = False  # JAX computes it, and the function is given it


@dataclasses.dataclass(eq=False)
class Node:
    name: str
    inputs: Sequence[Value]
    outputs: list[Value]  # for a loop, also what it carries
    equation: Any = None
    blocks: Sequence["Block"] = ()


@dataclasses.dataclass(eq=False)
class Block:
    nodes: list[Node] = dataclasses.field(default_factory=list)
    results: Sequence[Value] = ()


def reached(values: Iterable[Value], is_ahead: bool) -> dict[Value, None]:
    """These and all that the function, or the work ahead, needs for them, in a fixed order."""
    found, waiting = dict[Value, None](), list(values)
    while waiting:
        if (value := waiting.pop()) not in found and (value.aval.size or is_ahead):
            found[value] = None
            waiting.extend(() if value.is_ahead and not is_ahead else value.needs)
    return found


class Graph(Walker):
    """`goes_ahead(equation, stage)` picks the work on known values that is left to JAX."""

    def __init__(
        self,
        jaxpr: Any,
        consts: Any,
        arguments: list[Value],
        goes_ahead: Callable[[Any, Stage], bool],
    ) -> None:
        self.goes_ahead, self.known, self.nodes = goes_ahead, list[Node](), list[Node]()
        self.seen = collections.ChainMap[Any, list[Value]]()
        with jax.enable_x64(True):  # so that a restated rule keeps any dtype
            self.main = self._block(lambda: self._called(jaxpr, consts, arguments))
        self.live = reached(self.main.results, is_ahead=False)
        self.ahead = [value for value in self.live if value.is_ahead]

    def computed_ahead(self, given: dict[Value, Any]) -> list[Any]:
        values, needed = dict(given), reached(self.ahead, is_ahead=True)
        for node in self.known:
            if any(value in needed for value in node.outputs):
                operands = [values.get(value, value.constant) for value in node.inputs]
                with jax.enable_x64(True):
                    values.update(zip(node.outputs, rebind(node.equation, operands)))
        return [values[value] for value in self.ahead]

    def constant(self, value: Any, aval: Any) -> Value:
        if not isinstance(aval.dtype, np.dtype):
            words = self.constant(data := jax.random.key_data(value), jax.typeof(data))
            return self._traced(
                lambda w: jax.random.wrap_key_data(w, impl=jax.random.key_impl(value)), words
            )[0]
        value = np.asarray(value, aval.dtype)
        key = value.dtype, value.shape, value.tobytes()
        return self.seen.setdefault(key, [Value(aval, Stage.CONSTANT, constant=value)])[0]

    def step(self, equation: Any, args: list[Value]) -> Sequence[Value]:
        name, params = equation.primitive.name, equation.params
        if name in _PASSED_ON:
            return args
        if name == "custom_linear_solve":
            first, count = sum(params["const_lengths"][:2]), params["const_lengths"].solve
            operands = args[first : first + count] + args[sum(params["const_lengths"]) :]
            return self.run(params["jaxprs"].solve, operands)
        if (body := called_on_host(equation)) is not None:
            return self.run(body, args[name == "cond" :])
        stage = max((arg.stage for arg in args), default=Stage.CONSTANT)
        stage = Stage.OWN if equation.effects else stage
        is_ahead = stage < Stage.OWN and all(is_plain(v.aval.dtype) for v in equation.outvars)
        if not (is_ahead := is_ahead and self.goes_ahead(equation, stage)):
            if name in ("while", "scan", "cond"):
                return getattr(self, f"_{name}")(equation, args)
            if rule := RESTATED.get(name) or own_rule(equation):
                return self._traced(functools.partial(rule, **params), *args)
            if equation.effects:
                raise no_rule(equation)
        if (key := (equation.primitive, *params.items(), *args)) not in self.seen:
            outputs = [Value(v.aval, stage, args, is_ahead=is_ahead) for v in equation.outvars]
            node, self.seen[key] = Node(name, args, outputs, equation), outputs
            self.known += [node] * (stage < Stage.OWN)
            self.nodes += [node] * (not is_ahead)
        return self.seen[key]

    def _called(self, jaxpr: Any, consts: Sequence[Any], args: Sequence[Value]) -> list[Value]:
        fixed = [self.constant(const, v.aval) for const, v in zip(consts, inputs(jaxpr))]
        return self.run(jaxpr, [*fixed, *args])

    def _traced(self, fn: Callable[..., Any], *args: Value) -> list[Value]:
        types = [jax.ShapeDtypeStruct(arg.aval.shape, arg.aval.dtype) for arg in args]
        return self._called(*trace(fn, types)[:2], args)

    def _block(self, results: Callable[[], Sequence[Value]]) -> Block:
        outer, block = self.nodes, Block()
        self.nodes, self.seen = block.nodes, self.seen.new_child()
        block.results = results()
        self.nodes, self.seen = outer, self.seen.parents
        return block

    def _cond(self, equation: Any, args: list[Value]) -> list[Value]:
        branches = equation.params["branches"]
        blocks = [self._block(functools.partial(self.run, each, args[1:])) for each in branches]
        outputs = [
            Value(variable.aval, needs=[args[0], *(block.results[i] for block in blocks)])
            for i, variable in enumerate(equation.outvars)
        ]
        self.nodes.append(Node("cond", args[:1], outputs, equation, blocks))
        return outputs

    def _loop(self, start: list[Value], goes_on: Callable, body: Callable) -> list[Value]:
        carry = [Value(value.aval) for value in start]
        blocks = self._block(lambda: goes_on(carry)), self._block(lambda: body(carry))
        for value, first, following in zip(carry, start, blocks[1].results):
            value.needs = first, following, *blocks[0].results
        self.nodes.append(Node("while", start, carry, blocks=blocks))
        return carry

    def _while(self, equation: Any, args: list[Value]) -> list[Value]:
        params = equation.params
        first, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test = lambda carry: self.run(params["cond_jaxpr"], args[:first] + carry)
        body = lambda carry: self.run(params["body_jaxpr"], args[first:fixed] + carry)
        if not params["cond_jaxpr"].out_avals[0].shape:
            return self._loop(args[fixed:], test, body)

        def masked(carry: list[Value]) -> list[Value]:
            """Under a `vmap` within the instance, each part stops by its own test."""
            spread = lambda on, like: lax.broadcast_in_dim(on, like.shape, range(on.ndim))
            pick = lambda on, new, old: lax.select(spread(on, old), new, old)
            return [self._traced(pick, *test(carry), *two)[0] for two in zip(body(carry), carry)]

        return self._loop(args[fixed:], lambda c: self._traced(jnp.any, *test(c)), masked)

    def _scan(self, equation: Any, args: list[Value]) -> list[Value]:
        params, (fixed, carried) = equation.params, scan_sizes(equation.params)
        length, rows = params["length"], args[fixed + carried :]
        blank = lambda: [
            np.int32(0),
            *(lax.full(v.aval.shape, 0, v.aval.dtype) for v in equation.outvars[carried:]),
        ]
        count, *stacks = self._traced(blank)
        start = [count, *args[fixed : fixed + carried], *stacks]
        place = lambda k: (length - 1 - k if params["reverse"] else k).astype("uint32")
        read = lambda k, *xs: [lax.dynamic_index_in_dim(x, place(k), 0, False) for x in xs]
        write = lambda k, stack, row: lax.dynamic_update_index_in_dim(stack, row, place(k), 0)

        def body(carry: list[Value]) -> list[Value]:
            k, own, stacks = carry[0], carry[1 : 1 + carried], carry[1 + carried :]
            new = self.run(params["jaxpr"], args[:fixed] + own + self._traced(read, k, *rows))
            stacks = [self._traced(write, k, *two)[0] for two in zip(stacks, new[carried:])]
            return self._traced(lambda k: k + 1, k) + new[:carried] + stacks

        goes_on = lambda carry: self._traced(lambda k: k < length, carry[0])
        return (self._loop(start, goes_on, body) if length else start)[1:]
