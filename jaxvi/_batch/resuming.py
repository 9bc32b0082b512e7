"""A step with no loop or branch of its own, so that many can run with no wait for the host.

An instance whose inner loop has not ended takes one pass of it, keeps the loop's carry, and stays
where it is until the next attempt. So it gets exactly the step's result.
Users' own loops and branches stay as they are: nothing says that they are short or rare.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._batch.loops import when
from jaxvi._jax.internals import is_written_in
from jaxvi._jax.loops import ANY_INSTANCE
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._jax.pytree import select
from jaxvi._trace.closures import Closed
from jaxvi._trace.interpreter import rebind
from jaxvi._trace.walker import DOOR, Walker, called


class Paused(NamedTuple):
    """An inner loop, between two attempts at one step."""

    has_begun: Array
    carry: list[Any]


class _Plain(Walker):
    def step(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        if equation.primitive.name == DOOR:  # its portable side may do without a loop
            return equation.params["elsewhere"](*args)
        body = called(equation)
        return rebind(equation, args) if body is None else _Plain().run(body, args)


def _is_inner_loop(equation: Any) -> bool:
    is_custom = equation.primitive.name == "custom_jvp_call"
    return is_custom and is_written_in(equation.params["call_jaxpr"], "loops.py")


def _is_when(equation: Any) -> bool:
    is_branch = equation.primitive.name == "cond"
    return is_branch and is_written_in(equation.params["branches"][-1], "loops.py")


class _Loop(NamedTuple):
    """The `while` of an `inner_loop`."""

    params: Any
    consts: list[Any]

    def goes_on(self, carry: list[Any]) -> Array:
        consts = self.consts[: self.params["cond_nconsts"]]
        return _Plain().run(self.params["cond_jaxpr"], [*consts, *carry])[0]

    def passed(self, carry: list[Any]) -> list[Any]:
        consts = self.consts[self.params["cond_nconsts"] :]
        return _Plain().run(self.params["body_jaxpr"], [*consts, *carry])

    def one_pass(self, carry: list[Any]) -> list[Any]:
        return select(self.goes_on(carry), self.passed(carry), carry)


class _InLoop(_Plain):
    """Walks the call that `inner_loop` leaves, with another way to run its `while`."""

    def __init__(self, way: Any) -> None:
        self.way = way

    def step(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        # One that a `vmap` within the step has batched has no single test.
        if equation.primitive.name != "while" or equation.params["cond_jaxpr"].out_avals[0].shape:
            return super().step(equation, args)
        fixed = equation.params["cond_nconsts"] + equation.params["body_nconsts"]
        carry = [jnp.asarray(value) for value in args[fixed:]]
        return self.way(equation, _Loop(equation.params, args[:fixed]), carry)


class _Attempt(_Plain):
    def __init__(self, paused: Sequence[Paused], takes_branches: bool, skips: bool) -> None:
        self.before, self.takes_branches, self.skips = iter(paused), takes_branches, skips
        self.paused: list[Paused] = []
        self.is_done = jnp.array(True)

    def step(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        if _is_inner_loop(equation):
            return _InLoop(self._resumed).run(called(equation, rules=True), args)
        if equation.primitive is ANY_INSTANCE:
            return args
        if not _is_when(equation):
            return super().step(equation, args)
        if not self.takes_branches:
            self.is_done &= args[0] == 0
        return _Plain().run(equation.params["branches"][self.takes_branches], args[1:])

    def _resumed(self, _: Any, loop: _Loop, carry: list[Any]) -> list[Any]:
        if (before := next(self.before, None)) is not None:
            carry = select(before.has_begun, before.carry, carry)
        # What a loop began with means nothing while one before it is still under way.
        goes_on = loop.goes_on(carry)
        passed = when(goes_on, loop.passed, carry) if self.skips else loop.passed(carry)
        self.paused.append(Paused(self.is_done, select(self.is_done & goes_on, passed, carry)))
        self.is_done &= ~goes_on
        return carry


def attempt(
    step: Closed,
    is_active: Any,
    carry: Any,
    paused: Sequence[Paused],
    takes_branches: bool = False,
    skips: bool = False,
) -> tuple[Any, list[Paused]]:
    """The carry after `step` if this attempt finishes it, and the loops that are under way.

    Unless it `takes_branches`, it does not finish a step that needs one. If it `skips`, a
    pass that no instance needs is left out, at the price of a branch.
    """
    walk = _Attempt(paused, takes_branches, skips)
    new = step.outputs.unflatten(walk.run(step.jaxpr, step.operands((carry,))))
    moves = is_active & walk.is_done
    paused = [each._replace(has_begun=each.has_begun & ~moves) for each in walk.paused]
    return vary((select(moves, new, carry), paused), varying_axes((step, carry)))


def has_branches(step: Closed) -> bool:
    return any(map(_is_when, step.jaxpr.eqns))


class _FirstPassApart(_Plain):
    def step(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        if not _is_inner_loop(equation):
            return super().step(equation, args)
        rest = lambda own, loop, carry: rebind(own, [*loop.consts, *loop.one_pass(carry)])
        return _InLoop(rest).run(called(equation, rules=True), args)


def with_first_passes(step: Closed, carry: Any) -> Any:
    """`step(carry)`, for one too dear to repeat: its loops begin after their first pass."""
    return step.outputs.unflatten(_FirstPassApart().run(step.jaxpr, step.operands((carry,))))
