"""Any optax optimiser as a method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxvi._form.estimates import draw_cost, drawn, is_drawn, key_at, needed_seed
from jaxvi._form.form import Form
from jaxvi._form.slopes import defined_start
from jaxvi._jax.pytree import as_data, assign, static
from jaxvi._trace.closures import close
from jaxvi.methods._steps import counted, require_batch
from jaxvi.methods.base import Method, require_fit
from jaxvi.methods.pace import CHEAP_STEPS, Pace


class _State(NamedTuple):
    x: Array
    theirs: Any
    seed: Array | None
    k: Array
    evaluations: Array


class FromOptax(Method):
    """x <- P(x + update), where the optax `optimizer` makes the update from F(x) for a gradient.

    Use it to try a training loop's optimiser on a game, with a status that says whether it got
    there. The optimiser sees the unknown as your own pytree, and its hyperparameters may be traced.
    With `batch`, or a `Sampled` operator, it sees the mean of so many samples or `Stacked` terms.

    >>> import optax
    >>> game = jaxvi.minimax(lambda x, y: (x - 0.5) * (y + 0.25), *[sets.Box(-1.0, 1.0)] * 2)
    >>> method = methods.FromOptax(optax.optimistic_gradient_descent(0.2))
    >>> print(*(part.round(6) for part in jaxvi.solve(game, (0.0, 0.0), method).x))
    0.5 -0.25
    """

    optimizer: Any
    batch: int | None = static(default=None)

    takes = ("samples",)

    def __post_init__(self) -> None:
        if self.batch is not None:
            require_batch(self.batch)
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
        return FromOptax(optax.GradientTransformation(init, close(update, x, state, x)), self.batch)

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        x = form.region.project(defined_start(form, x))
        seed = needed_seed(form, self.batch) if is_drawn(form, self.batch) else None
        return _State(x, self.optimizer.init(x), seed, jnp.int32(0), jnp.int32(0))

    def advance(self, form: Form, state: _State) -> _State:
        seen = form if state.seed is None else drawn(form, key_at(state.seed, state.k), self.batch)
        change, theirs = self.optimizer.update(seen.operator(state.x), state.theirs, state.x)
        count = counted(state.evaluations, draw_cost(form, self.batch))
        return _State(form.region.project(state.x + change), theirs, state.seed, state.k + 1, count)

    def pace(self, form: Form) -> Pace:
        terms = draw_cost(form, self.batch) if is_drawn(form, self.batch) else None
        return super().pace(form)._replace(block=CHEAP_STEPS, terms_a_step=terms, counts_terms=True)
