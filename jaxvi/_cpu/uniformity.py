"""Which values of a program vary between the instances of a batch. The others stay uniform."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxvi._jax.internals import scan_sizes
from jaxvi._jax.loops import ANY_INSTANCE
from jaxvi._trace.closures import Closed
from jaxvi._trace.walker import Walker, called_on_host

PASSED_ON = "optimization_barrier", "stop_gradient"


def _settled(step: Callable[[list[bool]], list[bool]], carry: list[bool]) -> list[bool]:
    while (new := [a or b for a, b in zip(carry, step(carry))]) != carry:
        carry = new
    return carry


class _Varying(Walker):
    entered = staticmethod(called_on_host)

    def constant(self, value: Any, aval: Any) -> bool:
        return False

    def apply(self, equation: Any, flags: list[bool]) -> list[bool]:
        name, params = equation.primitive.name, equation.params
        if name in PASSED_ON:
            return flags
        if name == "while":
            return carried_by_while(params, flags)[0]
        if name == "scan":
            return through_scan(params, flags)
        return [any(flags) and equation.primitive is not ANY_INSTANCE] * len(equation.outvars)


_walk = _Varying().run


def carried_by_while(params: Any, flags: list[bool]) -> tuple[list[bool], bool]:
    """Those of its carry, and whether each instance has its own count of steps."""
    first, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = _settled(lambda c: _walk(params["body_jaxpr"], flags[first:fixed] + c), flags[fixed:])
    is_batched = params["cond_jaxpr"].out_avals[0].shape != ()  # by a `vmap` of its own
    is_own = is_batched or _walk(params["cond_jaxpr"], flags[:first] + carry)[0]
    return [is_own or flag for flag in carry], is_own


def through_scan(params: Any, flags: list[bool]) -> list[bool]:
    """Those of its carry, and then of what it stacks."""
    fixed, carried = scan_sizes(params)
    step = lambda carry: _walk(params["jaxpr"], flags[:fixed] + carry + flags[fixed + carried :])
    carry = _settled(step, flags[fixed : fixed + carried])
    return carry + step(carry)[carried:]


def varying_carry(start: Closed, step: Closed, batched: Sequence[bool]) -> list[bool]:
    """Those of a loop's carry. `batched` flags the constants of the two functions."""
    own, other = batched[: len(start.consts)], list(batched[len(start.consts) :])
    return _settled(lambda carry: _walk(step.jaxpr, other + carry), _walk(start.jaxpr, own))
