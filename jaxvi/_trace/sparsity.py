"""Which outputs of a function can depend on which entries of its argument, read from its jaxpr.

No floating-point value is looked at, so the pattern holds for every argument and parameter. A
primitive that is not known here joins all its inputs to all its outputs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from jaxvi._jax.internals import Tracer, called_back, scan_sizes
from jaxvi._trace.closures import close
from jaxvi._trace.indexing import evaluate_now, is_whole, landing_places, moved_entries
from jaxvi._trace.smoothness import ELEMENTWISE
from jaxvi._trace.walker import Walker, called

_MOST_ENTRIES = 2 * 10**7  # of one intermediate's pattern; beyond, the function counts as dense
_MOST_UNROLLED = 20_000  # equations of a scan, over all its steps
_MOST_ROUNDS = 64  # for a loop's pattern to settle
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or"}


class _TooDense(Exception):
    pass


class _Value:
    """`needs` has a row for each entry, or is None. `compute` gives whole numbers, if known."""

    def __init__(self, needs: Any = None, compute: Callable[[], Any] = lambda: None) -> None:
        self.needs, self._compute, self._known = needs, compute, []  # type: ignore[var-annotated]

    def known(self) -> Any:
        if not self._known:
            self._known.append(self._compute())
        return self._known[0]


def _size(variable: Any) -> int:
    return math.prod(variable.aval.shape)


def _places(variable: Any) -> np.ndarray:
    return np.arange(_size(variable)).reshape(variable.aval.shape)


def _mapped(needs: Any, targets: Any, sources: Any, size: int) -> Any:
    """Entry targets[k] of the result needs what entry sources[k] does."""
    if needs is None:
        return None
    targets, sources = (np.ravel(v) for v in np.broadcast_arrays(targets, sources))
    real = (targets >= 0) & (sources >= 0)
    targets, sources = targets[real], sources[real]
    if np.diff(needs.indptr)[sources].sum(dtype=np.int64) > _MOST_ENTRIES:
        raise _TooDense
    links = np.ones(len(targets), bool), (targets, sources)
    return sp.csr_array(links, shape=(size, needs.shape[0])) @ needs


def _union(parts: Sequence[Any]) -> Any:
    parts = [part for part in parts if part is not None]
    return sum(parts[1:], parts[0]) if parts else None


def _pooled(needs: Any, groups_in: Any, groups_out: Any) -> Any:
    """Each entry of the result needs what all entries of its group do."""
    if needs is None:
        return None
    count = int(max(np.max(groups_in, initial=0), np.max(groups_out, initial=0))) + 1
    pooled = _mapped(needs, np.ravel(groups_in), np.arange(needs.shape[0]), count)
    count = np.size(groups_out)
    return _mapped(pooled, np.arange(count), np.ravel(groups_out), count)


def _everything(args: Sequence[_Value], size: int) -> Any:
    moving = [arg.needs for arg in args if arg.needs is not None]
    return _union([_pooled(v, np.zeros(v.shape[0], int), np.zeros(size, int)) for v in moving])


def _groups(shape: Sequence[int], kept: Sequence[int]) -> np.ndarray:
    """For each entry, the number of its place along the `kept` axes, taken in that order."""
    numbers = np.zeros([1] * len(shape), int)
    for axis in kept:
        along = np.arange(shape[axis]).reshape([-1 if a == axis else 1 for a in range(len(shape))])
        numbers = numbers * shape[axis] + along
    return np.broadcast_to(numbers, shape)


def _product(equation: Any, args: Sequence[_Value]) -> Any:
    contracted, batch = equation.params["dimension_numbers"]
    shape, start, parts = equation.outvars[0].aval.shape, len(batch[0]), []
    for side, (arg, variable) in enumerate(zip(args, equation.invars)):
        free = [a for a in range(variable.aval.ndim) if a not in (*contracted[side], *batch[side])]
        landed = [*range(len(batch[0])), *range(start, start + len(free))]
        groups = _groups(variable.aval.shape, [*batch[side], *free])
        parts.append(_pooled(arg.needs, groups, _groups(shape, landed)))
        start += len(free)
    return _union(parts)


def _sparse_product(equation: Any, args: Sequence[_Value]) -> Any:
    data, indices, vector = args
    ((inner, first), batch), size = equation.params["dimension_numbers"], _size(equation.outvars[0])
    where = indices.known()
    is_matrix = where is not None and where.shape[1:] == (2,) and not any(batch)
    if not is_matrix or tuple(first) != (0,) or equation.invars[0].aval.ndim != 1:
        return _everything(args, size)
    real = np.flatnonzero((where < equation.params["lhs_spinfo"].shape).all(1))
    targets = _places(equation.outvars[0])[where[real, 1 - inner[0]]]
    sources = _places(equation.invars[2])[where[real, inner[0]]]
    own = real.reshape(-1, *[1] * (targets.ndim - 1))
    by_vector = _mapped(vector.needs, targets, sources, size)
    return _union([by_vector, _mapped(data.needs, targets, own, size)])


def _primitive(equation: Any, args: Sequence[_Value]) -> list[Any]:
    name, params, out = equation.primitive.name, equation.params, equation.outvars[0]
    size, shapes = _size(out), [variable.aval.shape for variable in equation.invars]
    if name in ELEMENTWISE:
        spread = lambda arg, v: _mapped(arg.needs, _places(out), _places(v), size)
        each = zip(args, equation.invars)
        return [_union([arg.needs if _size(v) == size else spread(arg, v) for arg, v in each])]
    if name in _REDUCTIONS:
        kept = [axis for axis in range(len(shapes[0])) if axis not in params["axes"]]
        return [_pooled(args[0].needs, _groups(shapes[0], kept), _places(out))]
    if name == "cumsum" and size * shapes[0][params["axis"]] <= _MOST_ENTRIES:
        places = np.moveaxis(_places(out), params["axis"], -1)
        later, earlier = np.tril_indices(places.shape[-1])[:: -1 if params["reverse"] else 1]
        return [_mapped(args[0].needs, places[..., later], places[..., earlier], size)]
    if (stated := getattr(called_back(equation), "pattern", None)) is not None:
        return [_mapped(args[0].needs, stated.rows, stated.columns, size)]
    if name == "dot_general":
        return [_product(equation, args)]
    if name == "bcoo_dot_general":
        return [_sparse_product(equation, args)]
    if name.startswith("scatter") and args[1].known() is not None:
        targets = landing_places(equation, args[1].known())
        updated = _mapped(args[2].needs, targets, _places(equation.invars[2]), size)
        return [_union([args[0].needs, updated])]
    if (moved := moved_entries(equation, lambda i: args[i].known())) is not None:
        count, sources = moved
        width = next(arg.needs.shape[1] for arg in args if arg.needs is not None)
        blocks = [
            sp.csr_array((_size(v), width), dtype=bool) if arg.needs is None else arg.needs
            for arg, v in zip(args[:count], equation.invars)
        ]
        whole = sp.vstack(blocks, format="csr")
        return [_mapped(whole, _places(v), s, _size(v)) for v, s in zip(equation.outvars, sources)]
    return [_everything(args, _size(variable)) for variable in equation.outvars]


def _settled(
    step: Callable[[list[_Value]], list[_Value]], carry: list[_Value], variables: Any, args: Any
) -> list[_Value]:
    """What a loop's carry can need after any number of steps."""
    entries = lambda values: sum(v.needs.nnz for v in values if v.needs is not None)
    carry = [_Value(value.needs) for value in carry]
    for _ in range(_MOST_ROUNDS):
        new = [_Value(_union([a.needs, b.needs])) for a, b in zip(carry, step(carry))]
        if entries(new) == entries(carry):
            return new
        carry = new
    return [_Value(_everything(args, _size(variable))) for variable in variables]


def _scan(equation: Any, args: list[_Value]) -> list[_Value]:
    (fixed, carried), body = scan_sizes(equation.params), equation.params["jaxpr"]
    length, stacked = equation.params["length"], equation.outvars[carried:]
    carry = args[fixed : fixed + carried]
    if not 0 < length * len(body.eqns) <= _MOST_UNROLLED:
        return [_Value(_everything(args, _size(variable))) for variable in equation.outvars]

    def row(arg: _Value, k: int) -> _Value:
        width = 0 if arg.needs is None else arg.needs.shape[0] // length
        needs = None if arg.needs is None else arg.needs[k * width : (k + 1) * width]
        return _Value(needs, lambda: None if arg.known() is None else arg.known()[k])

    rows: list[Any] = [None] * length
    for k in range(length)[:: -1 if equation.params["reverse"] else 1]:
        outs = _walk(
            body, [*args[:fixed], *carry, *(row(arg, k) for arg in args[fixed + carried :])]
        )
        carry, rows[k] = outs[:carried], outs[carried:]
        for value, variable in zip(carry, equation.outvars):
            if not variable.aval.shape:
                value.known()  # now, or a counter's chain would grow as deep as the scan is long
    width = next(arg.needs.shape[1] for arg in args if arg.needs is not None)
    for index, variable in enumerate(stacked):
        nothing = sp.csr_array((_size(variable) // length, width), dtype=bool)
        blocks = [nothing if r[index].needs is None else r[index].needs for r in rows]
        carry.append(_Value(sp.vstack(blocks, format="csr")))
    return carry


class _Needs(Walker):
    def constant(self, value: Any, aval: Any) -> _Value:
        is_fixed = not isinstance(value, Tracer) and is_whole(aval)
        return _Value(None, lambda: np.asarray(value) if is_fixed else None)

    def entered(self, equation: Any) -> Any:
        return called(equation, rules=True)

    def apply(self, equation: Any, args: list[_Value]) -> list[_Value]:
        return _step(equation, args)


def _step(equation: Any, args: list[_Value]) -> list[_Value]:
    name, params, outs = equation.primitive.name, equation.params, equation.outvars
    if name == "optimization_barrier":
        return args
    if all(arg.needs is None for arg in args):

        def compute(index: int) -> Any:
            if equation.effects or not all(is_whole(v.aval) for v in (*equation.invars, *outs)):
                return None
            known = [arg.known() for arg in args]
            return None if any(v is None for v in known) else evaluate_now(equation, known)[index]

        return [_Value(None, functools.partial(compute, i)) for i in range(len(outs))]
    if name == "scan":
        return _scan(equation, args)
    if name == "cond":
        branches = zip(outs, *(_walk(branch, args[1:]) for branch in params["branches"]))
        return [
            _Value(_union([_everything(args[:1], _size(out)), *(v.needs for v in values)]))
            for out, *values in branches
        ]
    if name == "while":
        first, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        step = lambda carry: _walk(params["body_jaxpr"], [*args[first:fixed], *carry])
        carry = _settled(step, args[fixed:], outs, args)
        test = _walk(params["cond_jaxpr"], [*args[:first], *carry])
        with_test = lambda v, out: _Value(_union([v.needs, _everything(test, _size(out))]))
        return list(map(with_test, carry, outs))
    return list(map(_Value, _primitive(equation, args)))


_walk = _Needs().run


def dependence(fn: Callable[[Any], Any], x: Any) -> Any:
    """A boolean CSR matrix of outputs by entries of the vector x; None if it is too dense."""
    closed = close(fn, x)
    args = [_Needs().constant(const, jax.typeof(const)) for const in closed.consts]
    args.append(_Value(sp.eye_array(x.size, dtype=bool, format="csr")))
    try:
        (result,) = _walk(closed.jaxpr, args)
    except (_TooDense, RecursionError):
        return None
    shape = closed.results[0].size, x.size
    return sp.csr_array(shape, dtype=bool) if result.needs is None else result.needs


def jacobian_pattern(fn: Callable[[Any], Any], x: Any) -> Any:
    """The same for the derivative, custom rules included, at an x that stays unknown."""
    found = []
    jax.eval_shape(lambda y: found.append(dependence(lambda v: jax.jvp(fn, (y,), (v,))[1], y)), x)
    return found[0]
