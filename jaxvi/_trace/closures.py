"""Functions traced to a jaxpr, with all that they close over turned into pytree leaves."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._jax.internals import (
    Literal,
    Var,
    eval_jaxpr,
    inputs,
    inside_jit,
    jaxprs_in_params,
    rebuilt,
    trace,
    varying_of,
)
from jaxvi._jax.meshes import vary
from jaxvi._jax.pytree import assign, pytree_dataclass, static
from jaxvi._trace.fingerprints import canonical
from jaxvi._trace.indexing import Indices, concrete_indices, opaque

# Unset in the library's own traces. While users' functions are traced: whether to hoist numbers.
_describing: contextvars.ContextVar[bool] = contextvars.ContextVar("describing")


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

    def changed(self, **fields: Any) -> "Closed":
        other = object.__new__(type(self))  # its constants must stay as they are
        assign(other, **vars(self) | fields)
        return other

    def with_fixed_indices(self) -> "Closed":
        """The same function, whose concrete indices stay known wherever it is passed."""
        if self.indices or not (indices := concrete_indices(self.jaxpr, self.consts)).arrays:
            return self
        consts = tuple(None if i in indices.arrays else c for i, c in enumerate(self.consts))
        return self.changed(consts=consts, indices=indices)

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
    jaxpr = jaxpr if hoist is None else canonical(jaxpr)
    fields = dict(consts=(*values, *consts), jaxpr=jaxpr, outputs=outputs, indices=None)
    return object.__new__(Closed).changed(**fields)


def bytes_needed(jaxpr: Any) -> int:
    """About how much memory one evaluation takes. A solve bounds its own."""

    def size(variable: Any) -> int:
        aval = variable.aval
        return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0

    def largest(jaxpr: Any) -> int:
        open_ = (e for e in jaxpr.eqns if e.primitive.name != "custom_vmap_call")
        inner = [largest(j) for e in open_ for j in jaxprs_in_params(e.params)]
        return max([0, *(size(v) for e in jaxpr.eqns for v in e.outvars), *inner])

    return 4 * largest(jaxpr) + 2 * sum(map(size, jaxpr.outvars))
