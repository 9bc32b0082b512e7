"""Re-evaluate a function so that JAX's derivative of it is a true subgradient.

JAX halves the slope at each tie of `max`, or picks a branch for each on its own, and the sum of
such choices need be no subgradient. Here every value has a shadow, its value at one nearby
point, and all ties go the way that they go there. Roots are linearised just beside 0, so that a
norm has gradient 0 there and its square keeps its curvature.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.directions import scattered
from jaxvi._jax.internals import all_equations, eval_jaxpr, names_an_axis
from jaxvi._jax.loops import differentiated_as
from jaxvi._jax.pytree import pytree_dataclass
from jaxvi._trace.closures import Closed, close
from jaxvi._trace.interpreter import Interpreter, is_float, rebind
from jaxvi._trace.invariants import without_invariants
from jaxvi._trace.zeros import without_zeros

_NUDGED = 1024  # entries of the largest parameter that has a shadow of its own
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_KINKS = {"max", "min", "abs", "clamp", "reduce_max", "reduce_min"}
_ROOTS = {"sqrt", "pow"}


class _Pair(NamedTuple):
    value: Any
    shadow: Any


def _choose(wins: Callable[[Array, Array], Array], a: _Pair, b: _Pair) -> _Pair:
    first = jnp.where(a.value == b.value, wins(a.shadow, b.shadow), wins(a.value, b.value))
    return _Pair(*(jnp.where(first | jnp.isnan(a.value), *both) for both in zip(a, b)))


def _extreme(sign: int, pair: _Pair, axes: Sequence[int]) -> _Pair:
    kept = [size for axis, size in enumerate(pair.value.shape) if axis not in axes]
    count = math.prod(pair.value.shape[axis] for axis in axes)
    x, shadow = (jnp.moveaxis(v, axes, range(-len(axes), 0)).reshape(*kept, count) for v in pair)
    # The largest is found by its place: XLA may compute x twice, with different rounding.
    first = jnp.arange(count) == jnp.argmax(sign * x, axis=-1, keepdims=True)
    tied = first | (x == jnp.where(first, x, 0).sum(-1, keepdims=True))
    lead = jnp.where(tied, jnp.nan_to_num(sign * shadow), -jnp.inf)
    chosen = jnp.arange(count) == jnp.argmax(lead, axis=-1, keepdims=True)
    return _Pair(*(jnp.where(chosen, v, 0).sum(-1) for v in (x, shadow)))


def _root(plain: Callable[[Array], Array], x: Array, y: Any) -> Array:
    """x^y. At 0 the slope of a root is huge rather than 0, or 0 would minimise x - sqrt(x)."""
    beside = jnp.asarray(jnp.finfo(x.dtype).eps ** 4, x.dtype)
    at_zero = (x == 0) & (y > 0) & (y < 2) & (y != 1)
    y = lax.stop_gradient(jnp.clip(y, 0.5, 2))
    line = jnp.where(y == 0.5, beside**0.5, 0) + jnp.where(y < 1, y * beside ** (y - 1), 0) * x
    return jnp.where(at_zero, line, plain(jnp.where(at_zero, 1, x)))


class _Ties(Interpreter):
    """Comparisons follow the shadow only if `switches`, since the function may jump there."""

    tracked = _Pair

    def __init__(self, switches: Any = False) -> None:
        self.switches = switches

    def track(self, value: Any) -> _Pair:
        return _Pair(value, value)

    def step(self, equation: Any, args: list[Any]) -> Sequence[Any]:
        if _uses(equation, _KINKS | _ROOTS):  # even of a large parameter, which has no shadow
            args = self._all_tracked(args)
        return super().step(equation, args)

    def apply(self, equation: Any, args: list[Any]) -> list[Any]:
        pairs, name = self._all_tracked(args), equation.primitive.name
        values, shadows = map(list, zip(*pairs))
        if _uses(equation, _KINKS):
            dtype = equation.outvars[0].aval.dtype
            return [_Pair(*(v.astype(dtype) for v in self._kink(name, pairs, equation.params)))]
        if _uses(equation, _ROOTS) and is_float(equation.invars[-1]):
            plain = lambda x: rebind(equation, [x, *values[1:]])[0]
            value = _root(plain, values[0], 0.5 if name == "sqrt" else values[1])
            return [_Pair(value, rebind(equation, shadows)[0])]
        outs = rebind(equation, values)
        if equation.effects or "callback" in name:
            return list(map(self.track, outs))
        moved = rebind(equation, shadows)
        if _uses(equation, _COMPARISONS | {"sign"}):
            tied = values[0] == (0 if name == "sign" else values[1])
            return [self.track(jnp.where(self.switches & tied, moved[0], outs[0]))]
        # Whole numbers choose a branch, and the shadow must stay on the value's.
        each = zip(outs, moved, equation.outvars)
        return [_Pair(out, shadow) if is_float(variable) else out for out, shadow, variable in each]

    def _kink(self, name: str, pairs: list[_Pair], params: Any) -> _Pair:
        larger, smaller = (functools.partial(_choose, w) for w in (jnp.greater_equal, jnp.less))
        if name.startswith("reduce"):
            return _extreme(1 if name == "reduce_max" else -1, pairs[0], params["axes"])
        if name == "abs":
            return larger(pairs[0], _Pair(-pairs[0].value, -pairs[0].shadow))
        if name == "clamp":
            return smaller(larger(pairs[1], pairs[0]), pairs[2])
        return (larger if name == "max" else smaller)(*pairs)


def _uses(equation: Any, names: set[str]) -> bool:
    if equation.primitive.name not in names:
        return False
    return is_float(equation.invars[0]) and equation.invars[0].aval.size > 0


def _contains(jaxpr: Any, names: set[str]) -> bool:
    return any(_uses(equation, names) for equation in all_equations(jaxpr))


def _shadowed(leaves: Sequence[Any], parameters: int) -> list[Any]:
    """The arguments move, and the parameters far less, to decide the ties that those leave."""
    pairs: list[Any] = []
    for index, leaf in enumerate(map(jnp.asarray, leaves)):
        is_parameter = index < parameters
        if not jnp.issubdtype(leaf.dtype, jnp.floating) or (is_parameter and leaf.size > _NUDGED):
            pairs.append(leaf)
            continue
        # Rising, and the first entry most, so that a plain tie goes to the first operand.
        way = np.sort(np.abs(scattered(leaf.size, np.float64, index, np)))[::-1].reshape(leaf.shape)
        share = float(jnp.finfo(leaf.dtype).eps) ** (0.6 if is_parameter else 0.35)
        fixed = lax.stop_gradient(leaf)
        pairs.append(_Pair(leaf, fixed + (share * way).astype(leaf.dtype) * (1 + jnp.abs(fixed))))
    return pairs


def _tie_broken(jaxpr: Any, parameters: int, *leaves: Any) -> list[Array]:
    def evaluate(switches: Any, leaves: Sequence[Any]) -> list[Array]:
        ties = _Ties(switches)
        return [jnp.asarray(ties.value(v)) for v in ties.run(jaxpr, _shadowed(leaves, parameters))]

    continuous: Any = False
    if _contains(jaxpr, _COMPARISONS | {"sign"}):
        fixed = lax.stop_gradient(leaves)
        both = lax.map(lambda switches: evaluate(switches, fixed), np.array([False, True]))
        continuous = jnp.array([(out[0] == out[1]).all() for out in both]).all()
    return evaluate(continuous, leaves)


@functools.lru_cache(256)
def _compiled(jaxpr: Any, parameters: int, gradient: bool) -> Callable[..., list[Array]]:
    """Under `jit`, so that JAX traces, batches and differentiates it once for all its calls."""

    def plain(*leaves: Any) -> list[Array]:
        return list(map(jnp.asarray, eval_jaxpr(jaxpr, (), *leaves)))

    has_ties = _contains(jaxpr, _KINKS | _ROOTS | _COMPARISONS | {"sign"})
    broken = functools.partial(_tie_broken, jaxpr, parameters) if has_ties else plain

    def subgradient(*leaves: Any) -> list[Array]:
        scalar = lambda point: broken(*leaves[:parameters], *point)[0] * 1.0
        return jax.grad(scalar)(list(leaves[parameters:]))

    if gradient or not has_ties:
        return jax.jit(subgradient if gradient else plain)
    return jax.jit(differentiated_as(plain, broken))


@pytree_dataclass
class UserFunction(Closed):
    """A function whose derivative is right at and near its kinks."""

    def __call__(self, *args: Any) -> Any:
        program = _compiled(self.jaxpr, len(self.consts), False)
        return self.outputs.unflatten(program(*self.operands(args)))


def close_safely(fn: Callable[..., Any], *args: Any) -> Closed:
    """`close`, for a function that a user wrote."""
    closed = without_zeros(close(fn, *args), *args)
    if names_an_axis(closed.jaxpr):  # the axis is gone once `vmap` has handed the batch over
        closed = close(without_invariants(closed), *args)
    return object.__new__(UserFunction).changed(**vars(closed))


def subgradient(f: Callable[[Any], Array], x: Any, name: str) -> Any:
    """One element of the subdifferential of the scalar function `f` at `x`."""
    closed = close_safely(f, x)
    shapes = [result.shape for result in closed.results]
    if any(result.dtype.kind == "c" for result in closed.results):
        raise TypeError(f"{name} is complex; split it into its real and imaginary parts.")
    if shapes != [()]:
        raise ValueError(
            f"{name} must return a scalar, got shape {closed.outputs.unflatten(shapes)}."
        )
    slopes = _compiled(closed.jaxpr, len(closed.consts), True)(*closed.operands(x))
    return jax.tree.unflatten(jax.tree.structure(x), slopes)
