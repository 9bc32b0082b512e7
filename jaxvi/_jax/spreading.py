"""Which values of a program differ between the instances of a batch. The others stay single."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxvi._jax.internals import Literal, inputs, opened, scan_sizes
from jaxvi._jax.interpreter import entered
from jaxvi._jax.loops import ANY_LANE
from jaxvi._jax.tracing import Closed

PASSED_ON = "optimization_barrier", "stop_gradient"


def _settled(step: Callable[[list[bool]], list[bool]], carry: list[bool]) -> list[bool]:
    while (new := [a or b for a, b in zip(carry, step(carry))]) != carry:
        carry = new
    return carry


def carried_by_while(params: Any, flags: list[bool]) -> tuple[list[bool], bool]:
    """Those of its carry, and whether each instance has its own count of steps."""
    first, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = _settled(lambda c: _walk(params["body_jaxpr"], flags[first:fixed] + c), flags[fixed:])
    is_batched = params["cond_jaxpr"].out_avals[0].shape != ()  # by a `vmap` of its own
    is_own = is_batched or _walk(params["cond_jaxpr"], flags[:first] + carry)[0]
    return [is_own or flag for flag in carry], is_own


def _through_scan(params: Any, flags: list[bool], carry: list[bool]) -> list[bool]:
    fixed = scan_sizes(params)[0]
    return _walk(params["jaxpr"], flags[:fixed] + carry + flags[fixed + len(carry) :])


def carried_by_scan(params: Any, flags: list[bool]) -> list[bool]:
    fixed, carried = scan_sizes(params)
    return _settled(lambda c: _through_scan(params, flags, c), flags[fixed : fixed + carried])


def _outputs(equation: Any, flags: list[bool]) -> list[bool]:
    name, params = equation.primitive.name, equation.params
    if name in PASSED_ON:
        return flags
    if equation.primitive is ANY_LANE:
        return [False]
    if (inner := entered(equation)) is not None:
        return _walk(inner, flags[name == "cond" :])
    if name == "while":
        return carried_by_while(params, flags)[0]
    if name == "scan":
        carry = carried_by_scan(params, flags)
        return carry + _through_scan(params, flags, carry)[len(carry) :]
    return [any(flags)] * len(equation.outvars)


def _walk(body: Any, flags: Sequence[bool]) -> list[bool]:
    jaxpr, consts = opened(body)
    known = dict(zip(inputs(jaxpr), [False] * len(consts) + list(flags), strict=True))
    read = lambda atom: not isinstance(atom, Literal) and known[atom]
    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _outputs(equation, [*map(read, equation.invars)])))
    return list(map(read, jaxpr.outvars))


def differing(start: Closed, step: Closed, batched: Sequence[bool]) -> list[bool]:
    """Those of a loop's carry. `batched` flags the constants of the two functions."""
    own, other = batched[: len(start.consts)], list(batched[len(start.consts) :])
    return _settled(lambda carry: _walk(step.jaxpr, other + carry), _walk(start.jaxpr, own))
