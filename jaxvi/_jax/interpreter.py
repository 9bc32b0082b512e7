"""Evaluate a jaxpr with other rules for the values that depend on chosen inputs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxvi._jax.internals import Literal, bind, inputs, opened, origin, scan_sizes
from jaxvi._jax.tracing import vary, varying_axes

#: The name of the function whose custom derivative breaks ties.
TIE_BREAKER = "with_ties_broken"


def is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def called(equation: Any, rules: bool = False) -> Any:
    """The jaxpr that an equation merely calls, or None. With `rules`, that of any custom rule."""
    name, params = equation.primitive.name, equation.params
    if name in ("jit", "remat2", "checkpoint", "closed_call", "core_call"):
        return params.get("jaxpr", params.get("call_jaxpr"))
    if name == "by_platform" and rules:
        return params["jaxpr"]
    if name in ("custom_jvp_call", "custom_vjp_call"):
        # The rules of these say no more than what happens at their kinks.
        kinks = origin(params["call_jaxpr"]).startswith((TIE_BREAKER, "relu at", "relu6 at"))
        return params["call_jaxpr"] if rules or kinks else None
    return None


def entered(equation: Any) -> Any:
    """The jaxpr that an equation stands for on a CPU, or None."""
    name, params = equation.primitive.name, equation.params
    if name == "cond" and (platforms := params.get("branches_platforms")) is not None:
        pairs = zip(params["branches"], platforms)
        return next(branch for branch, names in pairs if names is None or "cpu" in names)
    return params["call"] if name == "custom_vmap_call" else called(equation, rules=True)


def rebind(equation: Any, args: Sequence[Any]) -> list[Any]:
    """`bind`, for operands that may vary over more axes of a `shard_map` than they did."""
    if equation.primitive.name == "pvary":
        return list(vary(args, frozenset(equation.params["axes"])))
    return bind(equation, vary(args, varying_axes(args)))


class Interpreter:
    """A subclass names the type of its `tracked` values, a named tuple whose first is `value`."""

    tracked: Any
    enters_rules = False

    def track(self, value: Any) -> Any:
        """A constant as a tracked value."""
        raise NotImplementedError

    def apply(self, equation: Any, args: list[Any]) -> list[Any]:
        """One primitive, some of whose operands are tracked."""
        raise NotImplementedError

    def value(self, arg: Any) -> Any:
        return arg.value if isinstance(arg, self.tracked) else arg

    def run(self, body: Any, args: Sequence[Any]) -> list[Any]:
        jaxpr, consts = opened(body)
        values = dict(zip(inputs(jaxpr), [*consts, *args], strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self.step(equation, [*map(read, equation.invars)])))
        return list(map(read, jaxpr.outvars))

    def step(self, equation: Any, args: list[Any]) -> list[Any]:
        if not any(isinstance(arg, self.tracked) for arg in args):
            return rebind(equation, args)
        if (body := called(equation, self.enters_rules)) is not None:
            return self.run(body, args)
        if equation.primitive.name in ("scan", "while", "cond"):
            return getattr(self, f"_{equation.primitive.name}")(equation.params, args)
        return self.apply(equation, args)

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
        if params.get("branches_platforms") is not None:
            return self._untracked(lax.cond_p, params, args)
        branches = [
            lambda body=body: vary(self._all_tracked(self.run(body, args[1:])), varying_axes(args))
            for body in params["branches"]
        ]
        return lax.switch(self.value(args[0]), branches)

    def _untracked(self, primitive: Any, params: Any, args: list[Any]) -> list[Any]:
        return self._all_tracked(primitive.bind(*map(self.value, args), **params))
