"""A hash of a traced function and its constants, which is the same in every process.

It may differ for two functions that compute the same, but never agree for two that do not.
"""

import functools
import hashlib
from typing import Any

import jax
import numpy as np

from jaxvi._jax.internals import ClosedJaxpr, Jaxpr, called_back, inputs, opened
from jaxvi._jax.pytree import is_array
from jaxvi._sweeps.cases import on_host
from jaxvi._trace.closures import Closed
from jaxvi._trace.fingerprints import RESTATED
from jaxvi._trace.walker import Walker


class _Opaque(Exception):
    """The function calls Python, which may read anything."""


def _is_linear_solve(equation: Any) -> bool:
    """Ours, on the host. All that it computes from is in the program too."""
    fn = called_back(equation)
    return isinstance(fn, functools.partial) and fn.func.__module__.startswith("jaxvi._linalg.")


class _Hash(Walker):
    """A variable stands for the place at which its equation is written."""

    def __init__(self, known: dict[Any, str]) -> None:
        self.known, self.parts = known, list[Any]()

    def constant(self, value: Any, aval: Any) -> Any:
        return str(aval), self.text(value)

    def step(self, equation: Any, args: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        skipped = {"callback", "impl", *RESTATED.get(name, ())}  # a key's type names its `impl`
        if equation.outvars:
            if "callback" in params and not _is_linear_solve(equation):
                raise _Opaque
            given = [(key, self.text(params[key])) for key in sorted(params.keys() - skipped)]
            self.parts.append((name, args, given, [str(v.aval) for v in equation.outvars]))
        return [(len(self.parts), i) for i in range(len(equation.outvars))]

    def text(self, value: Any) -> Any:
        if isinstance(value, (Jaxpr, ClosedJaxpr)):
            jaxpr, consts = opened(value)
            if jaxpr not in self.known:
                inner, variables = _Hash(self.known), inputs(jaxpr)
                results = inner.run(jaxpr, range(len(variables)))
                self.known[jaxpr] = _digest(
                    [[str(v.aval) for v in variables], inner.parts, results]
                )
            return self.known[jaxpr], self.text(consts)
        if isinstance(value, (tuple, list)):
            return list(map(self.text, value))
        if is_array(value) or hasattr(value, "__array__"):
            array = np.asarray(on_host(value) if isinstance(value, jax.Array) else value)
            return str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()
        if " at 0x" in repr(value):  # a function, or an object that does not show what it holds
            raise _Opaque
        return repr(value)


def _digest(parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def fingerprint(fn: Closed) -> str | None:
    """None for a function that calls Python."""
    try:
        return _digest(_Hash({}).text((fn.jaxpr, fn.consts)))
    except _Opaque:
        return None
