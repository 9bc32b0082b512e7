"""What all methods share: the public `init` and `step`, and what the outer loop asks of them."""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.accuracy import accurate_tolerance
from jaxvi._form.basis import Basis
from jaxvi._form.entry import flatten, is_method, prepare
from jaxvi._form.estimates import seed_of
from jaxvi._form.form import Form
from jaxvi._form.lifted import Lifted
from jaxvi._form.reports import Report, Witness
from jaxvi._form.solution import RUNNING, Status
from jaxvi._form.standard import StandardForm
from jaxvi._form.validation import cast_floats, raise_if_invalid, working_dtype
from jaxvi._jax.mapping import Work
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._jax.pytree import PyTree, Record, Requirements, assign, is_array, is_overridden, static
from jaxvi._trace.cache import is_our_object, staged
from jaxvi._trace.closures import Closed, close
from jaxvi._trace.tallies import tally
from jaxvi.methods._steps import ByParts, counted, has_parts, status_of

CHEAP_STEPS = 32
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


class Method(Record):
    """The base of every method. A subclass defines `start` and `advance`, on flat vectors.

    It is a frozen dataclass and a pytree, so its annotated fields can be swept and
    differentiated. The outer loop, the test of a solution and the derivatives come with it.

    >>> class HeavyBall(methods.Method):
    ...     stepsize: float = 0.3
    ...     def start(self, form, x):
    ...         return {"x": x, "before": x}
    ...     def advance(self, form, state):
    ...         x, a = state["x"], self.stepsize
    ...         y = x - a * form.operator(x) + 0.2 * (x - state["before"])
    ...         return {"x": form.project(y, a), "before": x}
    >>> print(jaxvi.solve(jaxvi.mcp(lambda x: x - 2.0), 0.0, HeavyBall()).x.round(6))
    2.0
    """

    # Our own methods also take `duals` in `start`, and their states are named tuples with
    # `evaluations`. With `estimate`, a cheap guess at the error, they are checked when it is small.
    _takes: ClassVar[tuple[str, ...]] = ("resolvent", "moving set", "point-to-set")
    _counts_terms: ClassVar[bool] = False  # and not evaluations of their whole sum
    _terminates: ClassVar[bool] = False  # it needs no check to end; later steps change nothing
    _checks_start: ClassVar[bool] = True
    _block: ClassVar[int] = 1  # steps so cheap that together they are worth one look at the result
    # As a fall-back, whether it goes back to x0. None: only if the best point has gone astray.
    _restarts: ClassVar[bool | None] = None

    def start(self, form: Any, x: Array, duals: Array | None = None) -> Any:
        """The state at `x`: any pytree with a field `x`. `form` is a `StandardForm`."""
        raise TypeError(f"{type(self).__name__} must define `start(form, x)`.")

    def advance(self, form: Any, state: Any) -> Any:
        """The state one step later."""
        raise TypeError(f"{type(self).__name__} must define `advance(form, state)`.")

    def init(self, problem: Any, x0: PyTree = None, key: Any = None) -> State:
        """The state at `x0`, which may be an earlier `Solution`, for a loop of your own.

        A method that draws samples needs a random `key`, which the state keeps.
        """
        return staged(_describe, *prepare(self, problem, x0), seed_of(key))(_init)

    def step(self, problem: Any, state: State) -> State:
        """The state one step later. The estimate is its `x`."""
        raise_if_invalid((self, problem))
        given = cast_floats((self, problem), working_dtype(state.x, problem))
        return staged(_describe_step, *given, state)(_step)

    def _closed(self, problem: Any, form: Form, x: Array) -> "Method":
        """The method with its users' functions traced, so that what they read is data."""
        is_users = is_overridden(self, "start", "advance") or jax.tree_util.all_leaves([self])
        # A user's method finds out for itself whether it can do with samples.
        require_fit(self, replace(form, terms=()) if is_users and form.is_noisy else form)
        if is_users:
            seen = StandardForm.of_form(form)
            on = lambda hook: functools.partial(hook, seen)
            return _Traced.of(on(self.start), on(self.advance), on(self._report), x)

        k = vary(jnp.int32(0), varying_axes(x))

        def closed(value: Any) -> Any:
            if type(value) is tuple:
                return tuple(map(closed, value))
            if is_method(value):
                return traced(value, problem, form, x)
            if not callable(value) or is_our_object(value):
                return value
            return close(value, k)

        result = copy.copy(self)
        if has_parts(stepsize := getattr(self, "stepsize", None)):
            assign(result, stepsize=ByParts.of(stepsize, form, k))
        assign(result, **{name: closed(value) for name, value in vars(result).items()})
        return result

    def _members(self) -> tuple["Method", ...]:
        """The methods that the outer loop runs in turn."""
        return (self,)

    def _report(self, form: Form, state: Any) -> Report:
        if jnp.shape(x := _x_of(state)) != (form.size,):
            raise ValueError(f"The state's `x` must be a vector of {form.size} entries, got {x!r}.")
        return _stated(form, state, x)

    def _refreshed(self, form: Form, state: Any) -> Any:
        """Without the values that it keeps only to save work: `step` may get another problem."""
        return state

    def _kept(self, form: Form, state: Any) -> Any:
        """Of a state too large to store whole: two points with multipliers, and 8 numbers."""
        x, duals, *_ = self._report(form, state)
        return x, None if duals is None else duals[: form.region.row_count]

    def _resumed(self, form: Form, kept: Any) -> Any:
        x, rows = kept
        duals = None if rows is None else jnp.pad(rows, (0, form.region.dual_size - len(rows)))
        return self.start(form, x, duals)

    def _position(self, form: Form, state: Any) -> tuple[Array, Lifted, Any, Any]:
        """For restarts: the iterate, its space, and if it keeps them its last step and its age."""
        x = self._report(form, state).x
        return x, Lifted(form, x[:0]), None, None

    def _restarted(self, form: Form, state: Any, w: Array, value: Array) -> Any:
        return self.start(form, w)

    def _basis(self, form: Form, state: Any) -> Basis | None:
        """What the derivative could use instead of an elimination of its own."""
        return None

    @classmethod
    def _objection(cls, form: Form) -> str | None:
        """Why the method cannot take the problem, or None if it can."""
        kind = f"a problem of type {form.kind}"
        needs = (
            ("system", form.components, kind),
            ("followers", form.pairs, kind),
            ("resolvent", form.resolvent, kind),
            ("moving set", form.region.is_moving, kind),
            ("within", form.within, "a problem with `within`"),
            ("samples", form.is_noisy, "a `Sampled` operator"),
            ("point-to-set", form.is_set_valued, "a point-to-set operator"),
        )
        return next((why for need, has, why in needs if has and need not in cls._takes), None)

    def _pace(self, form: Form) -> Pace:
        accept = accurate_tolerance(form.layout.dtype)
        return Pace(200_000, accept, accept / 10, 0.5)

    def _second_look(self, form: Form) -> tuple["Method", ...]:
        """What makes up for a `fast_only` run of this method, before any other is tried."""
        return () if form.is_kinked else (_Recheck(),)

    def _kind_of_test(self, form: Form) -> Any:
        """Methods that agree in this report alike, and can share a certificate."""
        has_duals = form.is_plain and not form.is_kinked and type(self)._report != Method._report
        return None if has_duals else bool(form.components) or type(self)

    def _gap(self, usual: Any) -> Any:
        """The steps until the next check, unless `estimate` calls for one sooner."""
        return usual

    def _terms_a_step(self, form: Form) -> float | None:
        """If it draws them at random."""
        return None

    def _work(self, form: Form) -> Work:
        return Work(16 * form.size, vector=form.size)

    def _requirements(self) -> Requirements:
        stepsize = getattr(self, "stepsize", None)
        if stepsize is None or isinstance(stepsize, ByParts) or is_overridden(self, "advance"):
            return
        if has_parts(stepsize) and "steps by part" not in self._takes:
            raise TypeError(
                f"The `stepsize` of {type(self).__name__} must be one number or function, got "
                f"{stepsize!r}. The first-order methods take one for each part."
            )
        for step in jax.tree.leaves(stepsize, is_leaf=callable):
            if not (callable(step) or isinstance(step, (int, float)) or is_array(step)):
                raise TypeError(f"`stepsize` must be a number or a function, got {stepsize!r}.")
            if not callable(step):
                yield step <= 0, "`stepsize` must be positive, got {stepsize}"


def terms_evaluated(method: Method, form: Form, state: Any) -> Array:
    each = 1 if method._counts_terms else max(form.evaluations, 1)
    count = jnp.asarray(state.evaluations, jnp.int32)
    return count if each == 1 else jnp.minimum(count, (2**31 - 1) // each) * each


def _field(state: Any, name: str, default: Any = None) -> Any:
    return state.get(name, default) if isinstance(state, dict) else getattr(state, name, default)


def _x_of(state: Any) -> Any:
    if (x := _field(state, "x")) is None:
        raise TypeError(f"The state of a method needs a field `x`, but it is {state!r}.")
    return x


def _stated(form: Form, state: Any, x: Array) -> Report:
    """x, with the `multipliers` and the `certificate` of a state that has them."""
    duals, witness = None, None
    if (given := _field(state, "multipliers")) is not None:
        rows = given if is_array(given) else jnp.concatenate([given.inequality, given.equality])
        duals = jnp.zeros(form.region.dual_size, x.dtype).at[: form.region.row_count].set(rows)
    if form.is_kinked and (bound := _field(state, "certificate")) is not None:
        bound, value = jnp.asarray(bound, x.dtype), form.operator(x)
        witness = Witness(jnp.zeros_like(x), bound, bound, value, jnp.abs(value).max())
    return Report(x, duals, witness)


class _Held(NamedTuple):
    value: Any
    evaluations: Array
    status: Array

    @classmethod
    def of(cls, value: Any, steps: Any = 0) -> "_Held":
        status = jnp.asarray(_field(value, "status", RUNNING.value), jnp.int32)
        # Only the certificate can say SOLVED.
        status = jnp.where(status == Status.SOLVED.value, RUNNING.value, status)
        return cls(value, jnp.asarray(_field(value, "evaluations", steps), jnp.int32), status)


class _Traced(Method):
    """A user's method, traced for one problem."""

    begin: Closed
    go_on: Closed
    tell: Closed
    costs: tuple[int, int] = static(default=(0, 1))  # the terms that the start and a step evaluate

    _counts_terms = True

    @classmethod
    def of(cls, start: Callable, advance: Callable, report: Callable, x: Array) -> "_Traced":
        def go_on(old: Any) -> Any:
            types = lambda state: jax.tree.map(lambda leaf: str(jnp.shape(leaf)), state)
            if types(new := advance(old)) != types(old):
                raise TypeError(
                    f"A step must keep the state's shapes, but {types(old)} became {types(new)}."
                )
            return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new, old)

        def strong(leaf: Any) -> Array:
            kind = x.dtype if type(leaf) is float else jnp.result_type(leaf)
            return vary(jnp.asarray(leaf, kind), varying_axes(x))

        begin = close(lambda x: jax.tree.map(strong, start(x)), x)
        state = begin.outputs.unflatten(begin.results)
        tell = close(report, state)
        step = close(go_on, state)
        return cls(begin, step, tell, (tally(begin.jaxpr), tally(step.jaxpr) or 1))

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _Held:
        return _Held.of(self.begin(x), self.costs[0])

    def advance(self, form: Form, state: _Held) -> _Held:
        return _Held.of(self.go_on(state.value), counted(state.evaluations, self.costs[1]))

    def _report(self, form: Form, state: _Held) -> Report:
        return self.tell(state.value)

    def _pace(self, form: Form) -> Pace:
        return averaging_pace(form) if form.is_kinked else super()._pace(form)

    def _kind_of_test(self, form: Form) -> Any:
        return id(self)


class _Recheck(Method):
    """No step: the best point so far is judged again."""

    _restarts = False

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _Held:
        return _Held.of(Report(x, duals))

    def advance(self, form: Form, state: _Held) -> _Held:
        return state

    def _report(self, form: Form, state: _Held) -> Report:
        return state.value if form.is_plain else Report(state.value.x)

    def _pace(self, form: Form) -> Pace:
        return super()._pace(form)._replace(steps=0)


def averaging_pace(form: Form) -> Pace:
    return Pace(200_000, 5e-3, 5e-4, math.inf)


def require_method(name: str, value: Any) -> None:
    if isinstance(value, type):
        raise TypeError(f"{name} is a class; call it, as in `{value.__name__}()`.")
    if not is_method(value):
        raise TypeError(
            f"{name} must be one of `jaxvi.methods`, or have `init` and `step`; got {value!r}."
        )


def traced(method: Any, problem: Any, form: Form, x: Array) -> Method:
    """A `Method`, or any object with `init` and `step`, as the outer loop runs it."""
    if isinstance(method, Method) and not is_overridden(method, "init", "step"):
        return method._closed(problem, form, x)
    flat = lambda state: form.layout.ravel_like(_x_of(state), "The method's `state.x`")
    start = lambda x: method.init(problem, form.layout.unravel(x))
    report = lambda state: _stated(form, state, flat(state))
    return _Traced.of(start, functools.partial(method.step, problem), report, x)


def list_methods(classes: dict[str, type[Method]]) -> None:
    """Name the public methods, from which a refusal suggests those that fit."""
    _LISTED.update(classes)


def require_fit(method: Method, form: Form) -> None:
    if (objection := method._objection(form)) is None:
        return
    able = sorted(name for name, other in _LISTED.items() if other._objection(form) is None)
    raise TypeError(
        f"{type(method).__name__} cannot take {objection}. Use {', '.join(able) or 'no method'}, "
        "or leave `method` out."
    )


def _public(method: Method, form: Form, inner: Any) -> State:
    x, _, witness, *_ = method._report(form, inner)
    certificate = witness and jnp.maximum(witness.residual(), form.region.violation(x))
    count = terms_evaluated(method, form, inner)
    state = State(form.layout.unravel(x), status_of(inner), count, certificate, inner)
    return vary(state, varying_axes((method, form, x)))


def _describe(method: Method, problem: Any, *start: Any) -> tuple[Method, Form, Report]:
    form, guess = flatten(method, problem, *start)
    return method._closed(problem, form, guess.x), form, guess


def _describe_step(method: Method, problem: Any, state: State) -> tuple[Method, Form, Any]:
    # The state holds the key. A user's `start` is traced again, and may ask for one.
    seed = jnp.zeros(2, jnp.uint32)
    return *_describe(method, problem, state.x, None, seed)[:2], state.inner


def _init(method: Method, form: Form, guess: Report) -> State:
    return _public(method, form, method.start(form, guess.x, guess.duals))


def _step(method: Method, form: Form, inner: Any) -> State:
    return _public(method, form, method.advance(form, method._refreshed(form, inner)))
