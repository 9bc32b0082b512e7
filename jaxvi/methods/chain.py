"""Methods in turn."""

from typing import Any

from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._jax.pytree import assign
from jaxvi.methods.base import Method, require_method
from jaxvi.methods.pace import Pace


class Chain(Method):
    """Each of the `methods` runs on the instances that those before it left unsolved.

    It goes on from the best point so far. Use it to put a sure method behind a fast one.
    `init`, `step` and an unrolled derivative use the first alone.

    >>> rotation = jaxvi.VI(jaxvi.Affine([[0.0, 1.0], [-1.0, 0.0]], [-2.0, 1.0]))
    >>> chain = methods.Chain(methods.ProjectedGradient(1.0), methods.Newton())
    >>> print(jaxvi.solve(rotation, method=chain).x.round(6))
    [1. 2.]
    """

    methods: tuple[Any, ...]

    # If its members do.
    takes = ("resolvent", "moving set", "point-to-set", "system", "within", "samples", "followers")

    def __init__(self, *methods: Any) -> None:
        if not methods:
            raise ValueError("Chain needs at least one method.")
        for method in methods:
            require_method("Each member of a Chain", method)
        nested = (m.methods if isinstance(m, Chain) else (m,) for m in methods)
        assign(self, methods=sum(nested, ()))

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.methods))})"

    def start(self, form: Form, x: Array, duals: Array | None = None) -> Any:
        return self.methods[0].start(form, x, duals)

    def advance(self, form: Form, state: Any) -> Any:
        return self.methods[0].advance(form, state)

    def _refreshed(self, form: Form, state: Any) -> Any:
        return self.methods[0]._refreshed(form, state)

    def report(self, form: Form, state: Any) -> Report:
        return self.methods[0].report(form, state)

    def pace(self, form: Form) -> Pace:
        return self.methods[0].pace(form)
