"""Any optax optimiser as a method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.slopes import defined_start
from jaxvi._jax.pytree import as_data, assign
from jaxvi._trace.closures import close
from jaxvi.methods.base import CHEAP_STEPS, Method, require_fit


class _State(NamedTuple):
    x: Array
    theirs: Any
    evaluations: Array


class FromOptax(Method):
    """x <- P(x + update), where the optax `optimizer` makes the update from F(x) for a gradient.

    Use it to try a training loop's optimiser on a game, with a status that says whether it got
    there. The optimiser sees the unknown as your own pytree, and its hyperparameters may be traced.

    >>> import optax
    >>> game = jaxvi.minimax(lambda x, y: (x - 0.5) * (y + 0.25), *[sets.Box(-1.0, 1.0)] * 2)
    >>> method = methods.FromOptax(optax.optimistic_gradient_descent(0.2))
    >>> print(*(part.round(6) for part in jaxvi.solve(game, (0.0, 0.0), method).x))
    0.5 -0.25
    """

    optimizer: Any

    _takes = ()
    _block = CHEAP_STEPS

    def __post_init__(self) -> None:
        parts = [getattr(self.optimizer, name, None) for name in ("init", "update")]
        if not all(map(callable, parts)):
            raise TypeError(
                "`optimizer` must be an optax transformation, such as `optax.adam(0.1)`; got "
                f"{self.optimizer!r}."
            )
        assign(self, optimizer=optax.GradientTransformation(*map(as_data, parts)))

    def _closed(self, problem: Any, form: Form, x: Array) -> Method:
        require_fit(self, form)
        unravel = form.layout.unravel

        def begin(x: Array) -> Any:
            state = self.optimizer.init(unravel(x))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)

        def update(value: Array, state: Any, x: Array) -> tuple[Array, Any]:
            change, new = self.optimizer.update(unravel(value), state, unravel(x))
            return form.layout.ravel(change), optax.tree.cast_like(new, state)

        init = close(begin, x)
        state = init.outputs.unflatten(init.results)
        return FromOptax(optax.GradientTransformation(init, close(update, x, state, x)))

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        x = form.region.project(defined_start(form, x))
        return _State(x=x, theirs=self.optimizer.init(x), evaluations=jnp.int32(0))

    def advance(self, form: Form, state: _State) -> _State:
        change, theirs = self.optimizer.update(form.operator(state.x), state.theirs, state.x)
        x = form.region.project(state.x + change)
        return _State(x=x, theirs=theirs, evaluations=state.evaluations + 1)
