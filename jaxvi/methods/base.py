"""What all methods share: the public `init` and `step`, and what the outer loop asks of them."""

import copy
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._form.backward_errors import accurate_tolerance
from jaxvi._form.basis import Basis
from jaxvi._form.certificates import Report
from jaxvi._form.entry import flatten, prepare
from jaxvi._form.flat import Flat
from jaxvi._form.solution import RUNNING, Status
from jaxvi._form.validation import cast_floats, raise_if_invalid, working_dtype
from jaxvi._jax.batching import Tiles
from jaxvi._jax.cache import is_our_object, staged
from jaxvi._jax.pytree import PyTree, Requirements, assign, is_array
from jaxvi._jax.tracing import close, vary, varying_axes

_LISTED: dict[str, type["Method"]] = {}


class State(NamedTuple):
    """What `init` and `step` return."""

    x: PyTree
    status: Array  # MAX_STEPS until the method has to give up; never SOLVED
    evaluations: Array
    certificate: Array | None  # the averaged certificate, for the methods that keep one
    inner: Any


class Pace(NamedTuple):
    """How the outer loop runs a method when the user gives no limits."""

    steps: int
    accept: float  # SOLVED needs this error
    aim: float  # the run goes on to this one...
    patience: float  # ...while it halves within this share of the steps so far


class Method:
    """A subclass defines `_start`, `_advance` and `_report`, on flat vectors.

    Its state is a named tuple with `evaluations`. With `status` it can give up. With `estimate`,
    a cheap guess at its error, it is checked when that is small rather than at intervals.
    """

    _kinds: ClassVar[tuple[str, ...]] = ("VI",)
    _takes_set_valued: ClassVar[bool] = False
    _takes_within: ClassVar[bool] = False
    _idles: ClassVar[bool] = False  # it runs to its end with no check; later steps change nothing
    _checks_start: ClassVar[bool] = True
    # As a fall-back, whether it goes back to x0. None: only if the best point has gone astray.
    _restarts: ClassVar[bool | None] = None

    def init(self, problem: Any, x0: PyTree = None) -> State:
        """The state at `x0`, which may be an earlier `Solution`."""
        return staged(describe, *prepare(self, problem, x0))(_init)

    def step(self, problem: Any, state: State) -> State:
        """The state one step later. The estimate is its `x`."""
        raise_if_invalid((self, problem))
        given = cast_floats((self, problem), working_dtype(state.x, problem))
        return staged(_describe_step, *given, state)(_step)

    def _closed(self, flat: Flat, x: Array) -> "Method":
        """The method with its users' functions traced, so that what they read is data."""

        def closed(value: Any) -> Any:
            if isinstance(value, Method):
                return value._closed(flat, x)
            if not callable(value) or is_our_object(value):
                return value
            return close(value, vary(jnp.int32(0), varying_axes(x)))

        traced = copy.copy(self)
        assign(traced, **{name: closed(value) for name, value in vars(self).items()})
        return traced

    def _start(self, flat: Flat, guess: Report) -> Any:
        raise NotImplementedError

    def _advance(self, flat: Flat, state: Any) -> Any:
        raise NotImplementedError

    def _report(self, flat: Flat, state: Any) -> Report:
        return Report(state.x)

    def _refreshed(self, flat: Flat, state: Any) -> Any:
        """Without the values that it keeps only to save work: `step` may get another problem."""
        return state

    def _basis(self, flat: Flat, state: Any) -> Basis | None:
        """What the derivative could use instead of an elimination of its own."""
        return None

    @classmethod
    def _objection(cls, flat: Flat) -> str | None:
        """Why the method cannot take the problem, or None if it can."""
        if flat.kind not in cls._kinds:
            return f"a problem of type {flat.kind}"
        if flat.within and not cls._takes_within:
            return "a problem with `within`"
        if flat.is_set_valued and not cls._takes_set_valued:
            return "a point-to-set operator"
        return None

    def _pace(self, flat: Flat) -> Pace:
        accept = accurate_tolerance(flat.layout.dtype)
        return Pace(200_000, accept, accept / 10, 0.5)

    def _second_look(self, flat: Flat) -> tuple["Method", ...]:
        """What makes up for a hasty run of this method, before any other is tried."""
        return () if flat.is_kinked else (_Recheck(),)

    def _kind_of_test(self, flat: Flat) -> Any:
        """Methods that agree in this report alike, and can share a certificate."""
        return None if flat.is_plain and not flat.is_kinked else bool(flat.components) or type(self)

    def _gap(self, usual: Any) -> Any:
        """The steps until the next check, unless `estimate` calls for one sooner."""
        return usual

    def _tiles(self, flat: Flat) -> Tiles:
        return tiles_for(16 * flat.size, 512, lanes=64 if flat.size <= 16 else 1)

    def _requirements(self) -> Requirements:
        stepsize = getattr(self, "stepsize", None)
        if stepsize is not None and not callable(stepsize):
            if not (isinstance(stepsize, float) or is_array(stepsize)):
                raise TypeError(f"`stepsize` must be a number or a function, got {stepsize!r}.")
            yield stepsize <= 0, "`stepsize` must be positive, got {stepsize}"


class _Held(NamedTuple):
    report: Report
    evaluations: Array


class _Recheck(Method):
    """No step: the best point so far is judged again."""

    _restarts = False

    def _start(self, flat: Flat, guess: Report) -> _Held:
        return _Held(guess, jnp.int32(0))

    def _advance(self, flat: Flat, state: _Held) -> _Held:
        return state

    def _report(self, flat: Flat, state: _Held) -> Report:
        return state.report if flat.is_plain else Report(state.report.x)

    def _pace(self, flat: Flat) -> Pace:
        return super()._pace(flat)._replace(steps=0)


def tiles_for(numbers: int, most: int, lanes: int = 1) -> Tiles:
    """Tiles for a state of so many numbers: within the cache on a CPU, large elsewhere."""
    return Tiles(min(max(2**18 // numbers, 1), most), max(2**27 // numbers, 1), lanes)


def dense_tiles(size: int) -> Tiles:
    """For a method that eliminates in a matrix of this order.

    Its lanes take seconds longer to compile, and pay only while their matrices fit in the cache.
    """
    return tiles_for(16 * size**2, 32, lanes=32 if size <= 10 else 1)._replace(
        fewest=1024, rounds=1
    )


def averaging_pace(flat: Flat) -> Pace:
    return Pace(200_000, 5e-3, 5e-4, math.inf)


def status_of(state: Any) -> Array:
    return jnp.asarray(getattr(state, "status", RUNNING.value), jnp.int32)


def running() -> Array:
    return jnp.int32(RUNNING.value)


def give_up(status: Array, condition: Array, reason: Status) -> Array:
    """`reason` if the condition holds and there is no earlier one."""
    return jnp.where(condition & (status == RUNNING.value), reason.value, status)


def step_at(stepsize: Any, k: Array, like: Array) -> Array:
    """The k-th step size, from a number or a schedule."""
    value = jnp.asarray(stepsize(k) if callable(stepsize) else stepsize, like.dtype)
    if value.size != 1:
        raise ValueError(
            f"`stepsize` must be one number a step, got shape {value.shape}; to try many, "
            "use `jax.vmap` or `jaxvi.sweep`."
        )
    return value.reshape(())


def check_step(status: Array, step: Array) -> Array:
    """A schedule may fall to 0, as optax's do, but not below."""
    return give_up(give_up(status, step < 0, Status.INVALID), jnp.isnan(step), Status.NONFINITE)


def list_methods(classes: dict[str, type[Method]]) -> None:
    """Name the public methods, from which a refusal suggests those that fit."""
    _LISTED.update(classes)


def require_fit(method: Method, flat: Flat) -> None:
    if (objection := method._objection(flat)) is None:
        return
    able = sorted(name for name, other in _LISTED.items() if other._objection(flat) is None)
    raise TypeError(
        f"{type(method).__name__} cannot take {objection}. Use {', '.join(able) or 'no method'}, "
        "or leave `method` out."
    )


def _public(method: Method, flat: Flat, inner: Any) -> State:
    x, _, witness, _ = method._report(flat, inner)
    certificate = witness and jnp.maximum(witness.residual(), flat.region.violation(x))
    state = State(flat.layout.unravel(x), status_of(inner), inner.evaluations, certificate, inner)
    return vary(state, varying_axes((method, flat, x)))


def describe(method: Method, *args: Any) -> tuple[Method, Flat, Report]:
    """Trace the problem and the method's schedules."""
    flat, guess = flatten(method, *args)
    require_fit(method, flat)
    return method._closed(flat, guess.x), flat, guess


def _describe_step(method: Method, problem: Any, state: State) -> tuple[Method, Flat, Any]:
    return *describe(method, problem, state.x, None)[:2], state.inner


def _init(method: Method, flat: Flat, guess: Report) -> State:
    return _public(method, flat, method._start(flat, guess))


def _step(method: Method, flat: Flat, inner: Any) -> State:
    return _public(method, flat, method._advance(flat, method._refreshed(flat, inner)))
