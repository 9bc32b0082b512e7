"""Evaluate a jaxpr with other rules for the values that depend on chosen inputs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxvi._jax.internals import bind, is_chosen_when_lowered, scan_sizes
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._trace.formulas import is_own_derivative
from jaxvi._trace.walker import Walker, called


def is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def inlined(equation: Any) -> Any:
    """The jaxpr that has the equation's values and, away from kinks, its derivatives; or None."""
    return called(equation, rules=is_own_derivative(equation))


def rebind(equation: Any, args: Sequence[Any]) -> list[Any]:
    """`bind`, for operands that may vary over more axes of a `shard_map` than they did."""
    if equation.primitive.name == "pvary":
        return list(vary(args, frozenset(equation.params["axes"])))
    return bind(equation, vary(args, varying_axes(args)))


class Interpreter(Walker):
    """A subclass names the type of its `tracked` values, a named tuple whose first is `value`."""

    tracked: Any

    def track(self, value: Any) -> Any:
        """A constant as a tracked value."""
        raise NotImplementedError

    def entered(self, equation: Any) -> Any:
        return inlined(equation)

    def value(self, arg: Any) -> Any:
        return arg.value if isinstance(arg, self.tracked) else arg

    def step(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        """So `apply` sees only single primitives, some of whose operands are tracked."""
        if not any(isinstance(arg, self.tracked) for arg in args):
            return rebind(equation, args)
        if equation.primitive.name in ("scan", "while", "cond"):
            return getattr(self, f"_{equation.primitive.name}")(equation.params, args)
        return super().step(equation, args)

    def _all_tracked(self, values: Sequence[Any]) -> list[Any]:
        return [v if isinstance(v, self.tracked) else self.track(jnp.asarray(v)) for v in values]

    def _scan(self, params: Any, args: list[Any]) -> list[Any]:
        (fixed, carried), axes = scan_sizes(params), varying_axes(args)

        def body(carry: list[Any], xs: list[Any]) -> Any:
            out = self._all_tracked(self.run(params["jaxpr"], [*args[:fixed], *carry, *xs]))
            return vary(out[:carried], axes), out[carried:]

        start = vary(self._all_tracked(args[fixed : fixed + carried]), axes)
        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(body, start, args[fixed + carried :], **options)
        return [*carry, *stacked]

    def _while(self, params: Any, args: list[Any]) -> list[Any]:
        first, axes = params["cond_nconsts"], varying_axes(args)
        fixed = first + params["body_nconsts"]

        def body(carry: list[Any]) -> list[Any]:
            out = self.run(params["body_jaxpr"], [*args[first:fixed], *carry])
            return vary(self._all_tracked(out), axes)

        def goes_on(carry: list[Any]) -> Any:
            return self.value(self.run(params["cond_jaxpr"], [*args[:first], *carry])[0])

        if params["cond_jaxpr"].out_avals[0].shape:  # a loop that `vmap` has already batched
            return self._untracked(lax.while_p, params, args)
        return lax.while_loop(goes_on, body, vary(self._all_tracked(args[fixed:]), axes))

    def _cond(self, params: Any, args: list[Any]) -> list[Any]:
        if is_chosen_when_lowered(params):
            return self._untracked(lax.cond_p, params, args)
        run = lambda body: vary(self._all_tracked(self.run(body, args[1:])), varying_axes(args))
        branches = [lambda body=body: run(body) for body in params["branches"]]
        return lax.switch(self.value(args[0]), branches)

    def _untracked(self, primitive: Any, params: Any, args: list[Any]) -> list[Any]:
        return self._all_tracked(primitive.bind(*map(self.value, args), **params))
