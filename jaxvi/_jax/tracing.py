"""Functions traced to a jaxpr, with all that they close over turned into pytree leaves."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvi._jax.fingerprints import canonical
from jaxvi._jax.indexing import Indices, concrete_indices, opaque
from jaxvi._jax.internals import (
    Literal,
    Var,
    bind,
    eval_jaxpr,
    inputs,
    inside_jit,
    jaxprs_in_params,
    rebuilt,
    trace,
    varying_of,
)
from jaxvi._jax.pytree import PyTree, assign, pytree_dataclass, static

T = TypeVar("T")

# Unset in the library's own traces. While users' functions are traced: whether to hoist numbers.
_describing: contextvars.ContextVar[bool] = contextvars.ContextVar("describing")


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` over which any leaf varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(varying_of(jax.typeof(v)) for v in jax.tree.leaves(tree)))


def on_mesh(tree: T) -> T:
    """Under explicit axes, JAX cannot mix plain constants with values that are on the mesh."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    is_plain = lambda leaf: jax.typeof(leaf).sharding.mesh.empty
    return jax.tree.map(lambda v: jax.reshard(v, jax.P()) if is_plain(v) else v, tree)


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as varying over `axes`, as a loop's carry must be under `shard_map`."""

    def cast(leaf: Any) -> Any:
        missing = axes - varying_of(jax.typeof(leaf))
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    tree = on_mesh(tree)
    return jax.tree.map(cast, tree) if axes else tree


@pytree_dataclass
class Closed:
    """A function whose data are explicit, as `custom_jvp` and `custom_vmap` need them."""

    consts: tuple[Any, ...]
    jaxpr: Any = static()
    outputs: Any = static()
    indices: Indices | None = static(default=None)  # constants that are part of the program

    def __call__(self, *args: Any) -> Any:
        return self.outputs.unflatten(eval_jaxpr(self.jaxpr, (), *self.operands(args)))

    def __repr__(self) -> str:
        # JAX names a function by this, and printing a jaxpr takes seconds.
        return f"Closed({len(self.jaxpr.eqns)} equations)"

    def with_consts(self, consts: Any) -> "Closed":
        other = object.__new__(type(self))
        assign(other, **{**vars(self), "consts": tuple(consts)})
        return other

    def with_fixed_indices(self) -> "Closed":
        """The same function, whose concrete indices stay known wherever it is passed."""
        if self.indices or not (indices := concrete_indices(self.jaxpr, self.consts)).arrays:
            return self
        fixed = self.with_consts(
            None if i in indices.arrays else c for i, c in enumerate(self.consts)
        )
        assign(fixed, indices=indices)
        return fixed

    def operands(self, args: Any) -> list[Any]:
        fixed = {i: opaque(v) for i, v in self.indices.arrays.items()} if self.indices else {}
        leaves = [*(fixed.get(i, c) for i, c in enumerate(self.consts)), *jax.tree.leaves(args)]
        return [vary(leaf, varying_of(v.aval)) for leaf, v in zip(leaves, self.jaxpr.invars)]

    def zeros(self) -> Any:
        """A stand-in for what it returns."""
        return self.outputs.unflatten([jnp.zeros(like.shape, like.dtype) for like in self.results])

    @property
    def results(self) -> list[Any]:
        """The shape and dtype of each output."""
        return [variable.aval for variable in self.jaxpr.outvars]


@contextlib.contextmanager
def describing(hoist: bool) -> Iterator[None]:
    """Within it, functions that compute the same are closed to the very same jaxpr.

    With `hoist` their single numbers become data too, so that new ones compile nothing.
    """
    token = _describing.set(hoist)
    try:
        yield
    finally:
        _describing.reset(token)


def is_staged() -> bool:
    """Whether the caller is being traced for a program, as under `jit`."""
    return _describing.get(None) is not None or inside_jit()


def _hoisted(jaxpr: Any) -> tuple[list[Any], list[Any], list[Any], list[Any]]:
    """New variables for the literals, their values, and the equations and outputs that use them."""
    variables, values = [], []

    def hoist(atom: Any) -> Any:
        # Zeros stay, since max(x, 0) is read as a hinge.
        aval = atom.aval
        if not isinstance(atom, Literal) or aval.dtype.kind != "f" or not np.any(atom.val):
            return atom
        variables.append(Var(aval))
        values.append(atom.val)
        return variables[-1]

    equations = [e.replace(invars=list(map(hoist, e.invars))) for e in jaxpr.eqns]
    return variables, values, equations, list(map(hoist, jaxpr.outvars))


def close(fn: Callable[..., Any], *args: Any) -> Closed:
    """Trace `fn` at arguments like `args`."""
    (jaxpr, consts, outputs), hoist = trace(fn, args), _describing.get(None)
    extra, values, *body = _hoisted(jaxpr) if hoist else ([], [], jaxpr.eqns, jaxpr.outvars)
    jaxpr = rebuilt(jaxpr, [*extra, *inputs(jaxpr)], *body)
    closed = object.__new__(Closed)  # its constants must stay as they are
    assign(
        closed,
        consts=(*values, *consts),
        jaxpr=jaxpr if hoist is None else canonical(jaxpr),
        outputs=outputs,
        indices=None,
    )
    return closed


def with_constants_outside(closed: Closed) -> Closed:
    """The same function, with all that does not depend on its arguments computed now."""
    jaxpr, count = closed.jaxpr, len(closed.consts)
    known, rest = dict(zip(jaxpr.invars, closed.consts)), []
    for equation in jaxpr.eqns:
        if all(isinstance(v, Literal) or v in known for v in equation.invars):
            args = [v.val if isinstance(v, Literal) else known[v] for v in equation.invars]
            known.update(zip(equation.outvars, bind(equation, args)))
        else:
            rest.append(equation)
    inner = rebuilt(jaxpr, [*known, *jaxpr.invars[count:]], rest, jaxpr.outvars)
    evaluate = lambda *args: closed.outputs.unflatten(eval_jaxpr(inner, (), *known.values(), *args))
    return close(evaluate, *(v.aval for v in jaxpr.invars[count:]))


def bytes_needed(jaxpr: Any) -> int:
    """About how much memory one evaluation takes. A solve runs in tiles, which bound its own."""

    def size(variable: Any) -> int:
        aval = variable.aval
        return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0

    def largest(jaxpr: Any) -> int:
        open_ = (e for e in jaxpr.eqns if e.primitive.name != "custom_vmap_call")
        inner = [largest(j) for e in open_ for j in jaxprs_in_params(e.params)]
        return max([0, *(size(v) for e in jaxpr.eqns for v in e.outvars), *inner])

    return 4 * largest(jaxpr) + 2 * sum(map(size, jaxpr.outvars))
