"""Write a graph as StableHLO."""

import functools
from collections import ChainMap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxvi._cpu.compiler.fusion import stored
from jaxvi._cpu.compiler.graph import COMPARISONS, Block, Value, identity
from jaxvi._cpu.compiler.outlining import Kernel, Outliner
from jaxvi._cpu.compiler.pruning import Needed
from jaxvi._cpu.kernels import VECTORS, axis_to_split
from jaxvi._jax.internals import LARGEST_REDUCED, bind, ir, mlir, partitioning

Names = ChainMap[Value, Any]


def _operation(
    name: str, types: Any, operands: Any, attributes: Any = None, regions: int = 0
) -> Any:
    return ir.Operation.create(name, types, operands, attributes, regions=regions)


def _integers(values: Any) -> Any:
    return ir.DenseI64ArrayAttr.get(list(map(int, values)))


def _attributes(value: Value) -> dict[str, Any] | None:
    op, detail = value.op, value.detail
    if op == "slice":
        starts, limits, strides = zip(*((r.start, r[-1] + 1, r.step) for r in detail))
        lists = {"start_indices": starts, "limit_indices": limits, "strides": strides}
    elif op == "pad":
        keys = "edge_padding_low", "edge_padding_high", "interior_padding"
        lists = dict(zip(keys, zip(*detail)))
    elif op == "dynamic_slice":
        lists = {"slice_sizes": value.shape}
    elif op in ("broadcast_in_dim", "transpose"):
        lists = {"permutation" if op == "transpose" else "broadcast_dimensions": detail}
    elif op in ("iota", "concatenate"):
        return {"iota_dimension" if op == "iota" else "dimension": mlir.i64_attr(detail)}
    else:
        return None
    return {name: _integers(values) for name, values in lists.items()}


class _Writer:
    def __init__(self, context: Any, top: Block) -> None:
        self.context, self.needed = context, Needed(top)
        self.stored, self.outliner = stored(top, self.needed), Outliner(self.needed)
        is_double = any(v.dtype == np.float64 for v in self.needed.values if v.dtype is not None)
        self.word = np.dtype(np.int64 if is_double else np.int32)
        self.read_as: dict[Value, Value] = {}  # within the current kernel
        self.same = functools.cache(lambda kind: self.function(list, [kind]))
        self.tensor = functools.cache(
            lambda shape, dtype: ir.RankedTensorType.get(shape, mlir.dtype_to_ir_type(dtype))
        )
        self.parsed = functools.cache(ir.Attribute.parse)
        self.array = functools.cache(
            lambda data, dtype, shape: mlir.ir_attribute(np.frombuffer(data, dtype).reshape(shape))
        )

    def types(self, values: Sequence[Value]) -> list[Any]:
        return [self.tensor(value.shape, value.dtype) for value in values]

    def constant(self, data: bytes, dtype: Any, shape: tuple[int, ...] = ()) -> Any:
        attributes = {"value": self.array(data, dtype, shape)}
        return _operation("stablehlo.constant", [self.tensor(shape, dtype)], [], attributes).result

    def name(self, value: Value, names: Names) -> Any:
        """A view is written anew in each region: as an operand of a loop it would be stored."""
        view = self.read_as.get(value, value)
        if (value.is_free or view is not value) and value not in names.maps[0]:
            names[value] = self.single(view, [self.name(arg, names) for arg in view.args])
        return names[value]

    def single(self, value: Value, operands: list[Any]) -> Any:
        op, attributes = value.op, _attributes(value)
        if op == "constant" or (op == "splat" and not value.shape):
            return self.constant(value.detail, value.dtype, value.shape)
        if op == "stored":
            return self.fenced(operands[0])
        if op == "reduce":
            return self.reduce(value, operands[0])
        if op == "splat":
            op, operands = "broadcast_in_dim", [self.constant(value.detail, value.dtype)]
            attributes = {"broadcast_dimensions": _integers(())}
        elif op in COMPARISONS:
            direction = self.parsed(f"#stablehlo<comparison_direction {op}>")
            op, attributes = "compare", {"comparison_direction": direction}
        return _operation(f"stablehlo.{op}", self.types([value]), operands, attributes).result

    def reduce(self, value: Value, operand: Any) -> Any:
        (op, axes), dtype = value.detail, value.dtype
        if (axis := axis_to_split(value.args[0].shape, axes)) is not None:
            return self.reduce_in_parts(value, operand, axis)
        start = self.constant(np.asarray(identity(op, dtype), dtype).tobytes(), dtype)
        attributes, scalar = {"dimensions": _integers(axes)}, self.tensor((), dtype)
        whole = _operation("stablehlo.reduce", self.types([value]), [operand, start], attributes, 1)
        combine = lambda pair: [_operation(f"stablehlo.{op}", [scalar], pair).result]
        _fill(whole.regions[0], [scalar] * 2, combine)
        return whole.result

    def reduce_in_parts(self, value: Value, operand: Any, axis: int) -> Any:
        """Split only here, so that the operand counts as read once, and is not stored."""
        (op, axes), apart = value.detail, Block()
        x = apart.parameter(value.args[0].shape, value.dtype)
        length, step = x.shape[axis], max(LARGEST_REDUCED * x.shape[axis] // x.size, 1)
        parts = [apart.part(x, axis, i, min(i + step, length)) for i in range(0, length, step)]
        place = axis - sum(other < axis for other in axes)
        whole = apart.in_place([apart.reduce(op, part, axes) for part in parts], place, value.shape)
        names = {x: operand}
        for each in apart.values:
            names[each] = self.single(each, [names[arg] for arg in each.args])
        return names[whole]

    def equation(self, value: Value, operands: list[Any]) -> Any:
        equation = value.detail.equation
        avals = [variable.aval for variable in equation.invars]
        context = self.context.replace(avals_in=avals, tokens_out=None, const_lowering={})
        return mlir.lower_fun(lambda *args: bind(equation, args))(context, *operands)

    def control(self, value: Value, operands: list[Any], names: Names, is_inside: bool) -> Any:
        places = self.needed.places(value)
        types = self.types(self.needed.results(value, value.detail[-1]))
        # XLA would find nothing more to take out of a loop, and take long to look.
        marks = _marks(_xla_disable_loop_instr_hoisting="true") if value.op == "while" else None
        whole = _operation(f"stablehlo.{value.op}", types, operands, marks, len(value.detail))
        for region, block in zip(whole.regions, value.detail):
            carried = [block.parameters[place] for place in places if block.parameters]

            def body(arguments: list[Any], block: Block = block, carried: Any = carried) -> Any:
                inner = names.new_child(dict(zip(carried, arguments)))
                return self.block(block, self.needed.results(value, block), inner, is_inside)

            _fill(region, self.types(carried), body)
        return dict(zip(places, whole.results))

    def fenced(self, name: Any) -> Any:
        """The same, in memory: XLA fuses across anything but a call."""
        return _call(self.same(name.type), [name])[0]

    def keep(self, value: Value, name: Any, names: Names) -> None:
        """Flags are stored as wide as the numbers, since packing them into bytes is slow."""
        if value.dtype != bool or value.shape[-1:] < (VECTORS,):
            names[value] = self.fenced(name)
            return
        apart = Block()
        mask = apart.parameter(value.shape, self.word)
        ones, zeros = (apart.splat(number, value.shape, self.word) for number in (-1, 0))
        operands = [name, self.name(ones, names), self.name(zeros, names)]
        names[mask] = self.fenced(
            _operation("stablehlo.select", self.types([mask]), operands).result
        )
        self.read_as[value] = apart.add("LT", [mask, zeros], value.shape, bool)

    def returned(self, results: list[Any]) -> list[Any]:
        """XLA would share the work of a lone result among threads, which a kernel does not have."""
        is_lone = len(results) == 1 and results[0].type.rank
        return [self.fenced(results[0])] if is_lone else results

    def step(self, value: Value, names: Names, is_inside: bool) -> None:
        operands = [self.name(arg, names) for arg in self.needed.args(value)]
        if value.dtype is not None:
            name = self.single(value, operands)
            if is_inside and value in self.stored:
                self.keep(value, name, names)
            else:
                names[value] = name
            return
        if value.op == "equation":
            found = self.equation(value, operands)
        else:
            found = self.control(value, operands, names, is_inside)
        names.update({result: found[result.detail] for result in self.needed.taken[value]})

    def function(self, body: Callable[[list[Any]], Any], types: list[Any]) -> Any:
        module = self.context.module_context
        signature = lambda results: ir.TypeAttr.get(ir.FunctionType.get(types, results))
        marks = {"sym_name": "kernel", "sym_visibility": "private"}
        with module.ip:
            attributes = {**_strings(marks), "function_type": signature([])}
            function = _operation("func.func", [], [], attributes, regions=1)
        module.symbol_table.insert(function)
        results = _fill(function.regions[0], types, body, "func")
        function.attributes["function_type"] = signature([result.type for result in results])
        return function

    def whole(self, name: Any) -> Any:
        """The same on every device, since a kernel cannot talk to the others."""
        if partitioning(self.context) == "none":
            return name
        axes = ", ".join(["{}"] * name.type.rank)
        attributes = {"sharding": self.parsed(f"#sdy.sharding<mesh<[]>, [{axes}]>")}
        return _operation("sdy.sharding_constraint", [name.type], [name], attributes).result

    def kernel(self, kernel: Kernel, names: Names) -> None:
        def body(arguments: list[Any]) -> list[Any]:
            inner = ChainMap(dict(zip(kernel.inputs, arguments)))
            for step in kernel.steps:
                self.step(step, inner, is_inside=True)
            results = [self.name(output, inner) for output in kernel.outputs]
            self.read_as.clear()
            return self.returned(results)

        def called(body: Callable[[list[Any]], Any], operands: Sequence[Any]) -> Any:
            return _call(self.function(body, types), operands, xla_cpu_small_call="true")

        # XLA aborts on a kernel with an argument that is no longer used. So all are passed on to
        # a second call, and none shows as a constant, which XLA would copy into the kernel.
        types = self.types(kernel.inputs)
        hidden = [self.whole(names[value]) for value in kernel.inputs]
        # Without a spare operand, the barrier could take over the tuple of a `top_k`, an abort too.
        hidden.append(self.constant(b"\0", np.dtype(bool)))
        barrier = _operation("stablehlo.optimization_barrier", [v.type for v in hidden], hidden)
        results = called(functools.partial(called, body), list(barrier.results)[:-1])
        names.update(zip(kernel.outputs, map(self.whole, results)))

    def block(self, block: Block, results: list[Value], names: Names, is_inside: bool) -> list[Any]:
        for part in self.needed.steps(block) if is_inside else self.outliner.parts(block, results):
            if isinstance(part, Kernel):
                self.kernel(part, names)
            else:
                self.step(part, names, is_inside)
        found = [self.name(result, names) for result in results]
        return self.returned(found) if is_inside else found


def _fill(
    region: Any, types: list[Any], body: Callable[..., Any], dialect: str = "stablehlo"
) -> Any:
    block = region.blocks.append(*types)
    with ir.InsertionPoint(block):
        _operation(f"{dialect}.return", [], results := list(body(list(block.arguments))))
    return results


def _strings(texts: dict[str, str]) -> dict[str, Any]:
    return {name: ir.StringAttr.get(text) for name, text in texts.items()}


def _marks(**marks: str) -> dict[str, Any]:
    return {"mhlo.frontend_attributes": ir.DictAttr.get(_strings(marks))}


def _call(function: Any, operands: Sequence[Any], **marks: str) -> Any:
    attributes = _marks(inlineable="false", **marks)
    attributes["callee"] = ir.FlatSymbolRefAttr.get(function.attributes["sym_name"].value)
    types = function.attributes["function_type"].value.results
    return _operation("func.call", types, list(operands), attributes).results


def emit(context: Any, top: Block, arguments: Sequence[Any]) -> list[Any]:
    """At the current place of a lowering rule."""
    names = ChainMap(dict(zip(top.parameters, arguments)))
    return _Writer(context, top).block(top, top.results, names, is_inside=False)
