"""Operators from code that JAX cannot trace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxvi._api.differences import slopes
from jaxvi._batch.door import on_host
from jaxvi._form.layout import Layout
from jaxvi._jax.pytree import PyTree, require_callable
from jaxvi._linalg.patterns import Pattern, colours

_WHO: dict[str, Any] = dict(who="A function from NumPy", instead="write it in JAX")


class _FromNumpy:
    def __init__(self, F: Callable[..., Any], jacobian: Any, pattern: Pattern | None) -> None:
        self.F, self.jacobian, self.pattern = F, jacobian, pattern
        self.colours: Any = None if pattern is None or jacobian else colours(pattern.matrix)
        self.traced: dict[Layout, Callable[[Array], Array]] = {}  # so that it is compiled once

    def _value(self, layout: Layout, x: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            leaves = jax.tree.leaves(self.F(layout.unravel(np.array(x))))
        value = np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(x.dtype)
        if value.shape != x.shape:
            raise ValueError(f"`F` returned {value.size} numbers for an unknown of {x.size}.")
        return value

    def _differences(self, layout: Layout, x: np.ndarray) -> np.ndarray:
        n, pattern = len(x), self.pattern
        rows, columns = (
            np.indices((n, n)).reshape(2, -1)
            if pattern is None
            else (pattern.rows, pattern.columns)
        )
        groups = np.arange(n) if pattern is None else self.colours
        found = slopes(lambda y: self._value(layout, y), x, rows, columns, groups)
        return found.reshape(n, n) if pattern is None else found

    def _slopes(self, layout: Layout, x: Any) -> np.ndarray:
        x, pattern = np.array(x), self.pattern
        if self.jacobian is None:
            with np.errstate(all="ignore"):
                return self._differences(layout, x).astype(x.dtype)
        matrix: Any = self.jacobian(layout.unravel(x))
        matrix = (
            scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else np.asarray(matrix)
        )
        if pattern is not None:
            return np.asarray(matrix[pattern.rows, pattern.columns], x.dtype)
        dense = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
        return np.asarray(dense, x.dtype).reshape(len(x), len(x))

    def _in_jax(self, layout: Layout) -> Callable[[Array], Array]:
        pattern, n = self.pattern, layout.size
        if pattern is not None and pattern.shape != (n, n):
            raise ValueError(f"`sparsity` must have shape {(n, n)}, got {pattern.shape}.")
        like = lambda *shape: jax.ShapeDtypeStruct(shape, layout.dtype)
        value, jacobian = (
            lambda x, f=f: f(layout, np.asarray(x)) for f in (self._value, self._slopes)
        )
        vars(value)["pattern"] = pattern  # for the search for sparsity
        flat: Any = jax.custom_jvp(lambda x: on_host(value, like(n), x, **_WHO))

        def change(dx: Array, _: Array, x: Array) -> Array:
            if pattern is None:
                return on_host(jacobian, like(n, n), x, **_WHO) @ dx
            terms = on_host(jacobian, like(pattern.size), x, **_WHO) * dx[pattern.columns]
            return jax.ops.segment_sum(terms, pattern.rows, n)

        flat.defjvps(change)
        return flat

    def __call__(self, x: PyTree) -> PyTree:
        if (layout := Layout.of(x)) not in self.traced:
            self.traced[layout] = self._in_jax(layout)
        return layout.unravel(self.traced[layout](jnp.asarray(layout.ravel(x))))


def from_numpy(
    F: Callable[[PyTree], PyTree],
    jacobian: Callable[[PyTree], Any] | None = None,
    sparsity: Any = None,
) -> Callable[[PyTree], PyTree]:
    """An operator from code that JAX cannot trace. It runs on the host, an instance at a time.

    `jacobian(x)` returns a dense or SciPy matrix, on the unknown's entries in one flat vector.
    Without it, central differences stand in, with a pair or a few for each colour of `sparsity`: a
    matrix whose nonzeros are those of the Jacobian. Newton's method works on it, and so do
    derivatives in whatever your JAX code adds to it.

    >>> F = jaxvi.from_numpy(lambda x: np.sinh(x) - 1.0)
    >>> print(jaxvi.solve(jaxvi.mcp(F), 0.0).x.round(6))
    0.881374
    """
    require_callable("F", F)
    if jacobian is not None:
        require_callable("jacobian", jacobian)
    pattern = None if sparsity is None else Pattern(scipy.sparse.csr_array(sparsity) != 0)
    return _FromNumpy(F, jacobian, pattern)
