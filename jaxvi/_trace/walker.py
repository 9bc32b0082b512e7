"""The one walk through a jaxpr. Each analysis and each rewrite is a set of rules for it."""

from collections.abc import Sequence
from typing import Any

from jaxvi._jax.internals import Literal, host_branch, inputs, is_chosen_when_lowered, opened

_CALLS = "jit", "remat2", "checkpoint", "closed_call", "core_call"
DOOR = "faster"  # the call that `_batch.door` leaves
LAUNCH = "launch"  # and the one that stands for a kernel
_WITH_RULES = "custom_jvp_call", "custom_vjp_call", DOOR


def called(equation: Any, rules: bool = False) -> Any:
    """The jaxpr that an equation merely calls, or None. With `rules`, that of a custom rule too."""
    name, params = equation.primitive.name, equation.params
    if name in _CALLS or (rules and name in _WITH_RULES):
        return params.get("jaxpr", params.get("call_jaxpr"))
    return None


def called_on_host(equation: Any) -> Any:
    """The jaxpr that gives an equation's values there, whatever its rules; or None."""
    name, params = equation.primitive.name, equation.params
    if name == "cond" and is_chosen_when_lowered(params):
        return host_branch(params)
    return params["call"] if name == "custom_vmap_call" else called(equation, rules=True)


class Walker:
    """Gives each variable a value of the subclass's own kind, equation by equation."""

    def constant(self, value: Any, aval: Any) -> Any:
        """What stands for a literal, or for a constant that a jaxpr holds."""
        return value

    def entered(self, equation: Any) -> Any:
        """The jaxpr to walk in the equation's place, or None."""
        return called(equation)

    def apply(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        """The values of the results of an equation that is not entered."""
        raise NotImplementedError

    def step(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        body = self.entered(equation)
        if body is None:
            return self.apply(equation, args)
        return self.run(body, args[equation.primitive.name == "cond" :])

    def run(self, body: Any, args: Sequence[Any]) -> list[Any]:
        jaxpr, consts = opened(body)
        variables = inputs(jaxpr)
        fixed = [self.constant(const, v.aval) for const, v in zip(consts, variables)]
        values = dict(zip(variables, [*fixed, *args], strict=True))

        def read(atom: Any) -> Any:
            return self.constant(atom.val, atom.aval) if type(atom) is Literal else values[atom]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self.step(equation, [*map(read, equation.invars)])))
        return list(map(read, jaxpr.outvars))
