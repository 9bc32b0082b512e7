"""What all methods share: the public `init` and `step`, and what the outer loop asks of them."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.accuracy import accurate_tolerance
from jaxvi._form.entry import flatten, is_method, prepare
from jaxvi._form.estimates import seed_of
from jaxvi._form.form import Form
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
from jaxvi.methods.pace import AVERAGING, USERS_FIELDS, Pace

_LISTED: dict[str, type["Method"]] = {}


class State(NamedTuple):
    """What `init` and `step` return."""

    x: PyTree
    status: Array  # MAX_STEPS until the method has to give up; never SOLVED
    evaluations: Array
    certificate: Array | None  # the averaged certificate, for the methods that keep one
    inner: Any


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

    #: What a problem may have, beyond an operator on a set.
    takes: ClassVar[tuple[str, ...]] = ("resolvent", "moving set", "point-to-set")

    # Our own methods also take `duals` in `start`, and their states are named tuples.
    def start(self, form: Any, x: Array, duals: Array | None = None) -> Any:
        """The state at `x`: any pytree with a field `x`. `form` is a `StandardForm`."""
        raise TypeError(f"{type(self).__name__} must define `start(form, x)`.")

    def advance(self, form: Any, state: Any) -> Any:
        """The state one step later."""
        raise TypeError(f"{type(self).__name__} must define `advance(form, state)`.")

    def report(self, form: Any, state: Any) -> Report:
        """The estimate that is to be judged. By default it is read from the state's fields."""
        if jnp.shape(x := _x_of(state)) != (form.size,):
            raise ValueError(f"The state's `x` must be a vector of {form.size} entries, got {x!r}.")
        return _stated(form, state, x)

    def pace(self, form: Any) -> Pace:
        """How `solve` is to run the method on this problem."""
        accept = accurate_tolerance(form.layout.dtype)
        has_duals = form.is_plain and not form.is_kinked and type(self).report != Method.report
        pace = Pace(200_000, accept, accept / 10, 0.5)._replace(
            work=Work(16 * form.size, vector=form.size),
            kind_of_report=None if has_duals else bool(form.components) or type(self),
            second_look=() if form.is_kinked else (_Recheck(),),
        )
        # On such a problem, a user's method has only an averaged certificate to give.
        is_averaged = isinstance(form, StandardForm) and form.is_kinked
        return pace._replace(**AVERAGING) if is_averaged else pace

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
        is_users = is_overridden(self, "start", "advance", "report") or jax.tree_util.all_leaves(
            [self]
        )
        # A user's method finds out for itself whether it can do with samples.
        require_fit(self, replace(form, terms=()) if is_users and form.is_noisy else form)
        if is_users:
            seen = StandardForm.of_form(form)
            on = lambda hook: functools.partial(hook, seen)
            report = lambda state: _checked(self.report(seen, state), form)
            pace = self.pace(seen) if is_overridden(self, "pace") else Method.pace(self, seen)
            return _Traced.of(on(self.start), on(self.advance), report, pace, x)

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

    def _refreshed(self, form: Form, state: Any) -> Any:
        """Without the values that it keeps only to save work: `step` may get another problem."""
        return state

    def _kept(self, form: Form, state: Any) -> Any:
        """Of a state too large to store whole: two points with multipliers, and 8 numbers."""
        x, duals, *_ = self.report(form, state)
        return x, None if duals is None else duals[: form.region.row_count]

    def _resumed(self, form: Form, kept: Any) -> Any:
        x, rows = kept
        duals = None if rows is None else jnp.pad(rows, (0, form.region.dual_size - len(rows)))
        return self.start(form, x, duals)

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
        return next((why for need, has, why in needs if has and need not in cls.takes), None)

    def _requirements(self) -> Requirements:
        stepsize = getattr(self, "stepsize", None)
        if stepsize is None or isinstance(stepsize, ByParts) or is_overridden(self, "advance"):
            return
        if has_parts(stepsize) and "steps by part" not in self.takes:
            raise TypeError(
                f"The `stepsize` of {type(self).__name__} must be one number or function, got "
                f"{stepsize!r}. The first-order methods take one for each part."
            )
        for step in jax.tree.leaves(stepsize, is_leaf=callable):
            if not (callable(step) or isinstance(step, (int, float)) or is_array(step)):
                raise TypeError(f"`stepsize` must be a number or a function, got {stepsize!r}.")
            if not callable(step):
                yield step <= 0, "`stepsize` must be positive, got {stepsize}"


def terms_evaluated(pace: Pace, form: Form, state: Any) -> Array:
    each = 1 if pace.counts_terms else max(form.evaluations, 1)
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

    @property
    def estimate(self) -> Array:
        return _field(self.value, "estimate")

    @classmethod
    def of(cls, value: Any, steps: Any = 0) -> "_Held":
        status = jnp.asarray(_field(value, "status", RUNNING.value), jnp.int32)
        # Only the certificate can say SOLVED.
        status = jnp.where(status == Status.SOLVED.value, RUNNING.value, status)
        return cls(value, jnp.asarray(_field(value, "evaluations", steps), jnp.int32), status)


def _checked(report: Any, form: Form) -> Report:
    if not isinstance(report, Report) or jnp.shape(report.x) != (form.size,):
        raise TypeError(
            f"`report` must return a `methods.Report` of a vector of {form.size} entries, "
            f"got {report!r}."
        )
    if (duals := report.duals) is None:
        return report
    if jnp.shape(duals) not in ((form.region.row_count,), (form.region.dual_size,)):
        rows = form.region.row_count
        raise ValueError(f"A report needs a multiplier for each of the {rows} rows, got {duals!r}.")
    return report._replace(duals=jnp.pad(duals, (0, form.region.dual_size - len(duals))))


def _wishes(pace: Any, state: Any) -> tuple[tuple[str, Any], ...]:
    if not isinstance(pace, Pace) or any(map(is_array, pace)):
        raise TypeError(f"`pace` must return a `methods.Pace` of Python numbers, got {pace!r}.")
    if min(pace.block, 1 if pace.gap is None else pace.gap) < 1 or pace.steps < 0:
        raise ValueError(f"A pace needs `steps` >= 0, `gap` >= 1 and `block` >= 1, got {pace!r}.")
    if (pace.gap or pace.terminates) and (not pace.gap or _field(state, "estimate") is None):
        raise TypeError("`gap` needs a state with an `estimate`, and `terminates` needs a `gap`.")
    return tuple((name, getattr(pace, name)) for name in USERS_FIELDS)


class _Traced(Method):
    """A user's method, traced for one problem."""

    begin: Closed
    go_on: Closed
    tell: Closed
    costs: tuple[int, int] = static()  # the terms that the start and a step evaluate
    wishes: tuple[tuple[str, Any], ...] = static()  # the user's fields of the pace

    @classmethod
    def of(
        cls, start: Callable, advance: Callable, report: Callable, pace: Pace, x: Array
    ) -> "_Traced":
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
        tell, step = close(report, state), close(go_on, state)
        costs = tally(begin.jaxpr), tally(step.jaxpr) or 1
        return cls(begin, step, tell, costs, _wishes(pace, state))

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _Held:
        return _Held.of(self.begin(x), self.costs[0])

    def advance(self, form: Form, state: _Held) -> _Held:
        return _Held.of(self.go_on(state.value), counted(state.evaluations, self.costs[1]))

    def report(self, form: Form, state: _Held) -> Report:
        return self.tell(state.value)

    def pace(self, form: Form) -> Pace:
        pace = super().pace(form)._replace(**dict(self.wishes))
        return pace._replace(counts_terms=True, kind_of_report=id(self))


class _Recheck(Method):
    """No step: the best point so far is judged again."""

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _Held:
        return _Held.of(Report(x, duals))

    def advance(self, form: Form, state: _Held) -> _Held:
        return state

    def report(self, form: Form, state: _Held) -> Report:
        return state.value if form.is_plain else Report(state.value.x)

    def pace(self, form: Form) -> Pace:
        return super().pace(form)._replace(steps=0, restarts=False)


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
    pace = Method().pace(StandardForm.of_form(form))
    return _Traced.of(start, functools.partial(method.step, problem), report, pace, x)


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
    x, _, witness, *_ = method.report(form, inner)
    certificate = witness and jnp.maximum(witness.residual(), form.region.violation(x))
    count = terms_evaluated(method.pace(form), form, inner)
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
