"""`vmap` with the instances as the last axis, so that vector instructions run across them.

JAX's own puts them first wherever shapes differ, and in every loop. On a handful of unknowns the
innermost loop is then too short to fill a vector.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.internals import bind, origin, scan_sizes
from jaxvi._jax.interpreter import Interpreter
from jaxvi._jax.kernels import summed_product
from jaxvi._jax.smoothness import ELEMENTWISE
from jaxvi._jax.tracing import Closed

_RANKED = 32  # entries of an `argmax`, whose places take five bits
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}


class _Lanes(NamedTuple):
    value: Array


def _first_best(x: Array, axis: int) -> Array:
    """`argmax` by one maximum of integers, which uses vector instructions where XLA's does not.

    The last few bits make room for the place. A comparison with the largest entry would not do,
    since XLA may compute x twice, with different rounding.
    """
    whole, mask = jnp.dtype(f"int{8 * x.dtype.itemsize}"), 2 ** (x.shape[axis] - 1).bit_length() - 1
    bits = lax.bitcast_convert_type(jnp.abs(x), whole)
    keys = (jnp.where(x < 0, -bits, bits) | mask) - lax.broadcasted_iota(whole, x.shape, axis)
    return ~keys.max(axis) & mask


class _Minor(Interpreter):
    tracked = _Lanes
    enters_rules = True

    def __init__(self, count: int) -> None:
        self.count = count

    def track(self, value: Any) -> _Lanes:
        return _Lanes(lax.broadcast_in_dim(value, (*value.shape, self.count), range(value.ndim)))

    def _wide(self, arg: Any, shape: Sequence[int] | None = None) -> Array:
        x = self._all_tracked([arg])[0].value
        return x if shape is None else jnp.broadcast_to(x, (*shape, self.count))

    def step(self, equation: Any, args: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name in ("optimization_barrier", "stop_gradient"):
            return args
        if name == "custom_vmap_call":
            if origin(params["call"]).startswith("any_lane "):
                return [self.value(args[0]).any()]
            return self.run(params["call"], args)
        if name == "cond" and (platforms := params.get("branches_platforms")) is not None:
            own = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
            return self.run(params["branches"][own], args[1:])
        if name in ("jit", "by_platform", "while", "scan", "cond") and not any(
            isinstance(a, _Lanes) for a in args
        ):
            # Even with no instances of its own, it must not become a kernel inside this one.
            return (
                self.run(params["jaxpr"], args)
                if name in ("jit", "by_platform")
                else getattr(self, f"_{name}")(params, args)
            )
        return super().step(equation, args)

    def _as(self, flags: Sequence[bool], values: Sequence[Any]) -> list[Any]:
        return [
            self._all_tracked([v])[0] if flag else jnp.asarray(v) for flag, v in zip(flags, values)
        ]

    def _spread(self, step: Callable[[list[Any]], list[Any]], carry: list[Any]) -> list[bool]:
        """Which of a loop's values come to differ between instances. The rest stay single."""
        flags = [isinstance(value, _Lanes) for value in carry]
        while True:
            found = jax.eval_shape(lambda c: step(c), self._as(flags, carry))
            new = [flag or isinstance(value, _Lanes) for flag, value in zip(flags, found)]
            if new == flags:
                return flags
            flags = new

    def _while(self, params: Any, args: list[Any]) -> list[Any]:
        first, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test = lambda carry: self.run(params["cond_jaxpr"], [*args[:first], *carry])[0]
        body = lambda carry: self.run(params["body_jaxpr"], [*args[first:fixed], *carry])
        is_own = lambda flags: isinstance(
            jax.eval_shape(test, self._as(flags, args[fixed:])), _Lanes
        )
        flags = [isinstance(value, _Lanes) for value in args[fixed:]]
        is_batched = params["cond_jaxpr"].out_avals[0].shape != ()  # by a `vmap` of its own
        if not (is_batched or is_own(flags) or is_own(flags := self._spread(body, args[fixed:]))):
            return lax.while_loop(
                test, lambda c: self._as(flags, body(c)), self._as(flags, args[fixed:])
            )

        def masked(both: tuple[Array, list[Any]]) -> Any:
            live, old = both
            mask = lambda value: jnp.expand_dims(live, range(live.ndim - 1, value.ndim - 1))
            pairs = zip(map(self._wide, body(old)), map(self.value, old))
            new = [_Lanes(jnp.where(mask(a), a, b)) for a, b in pairs]
            return self._wide(test(new)), new

        start = self._all_tracked(args[fixed:])
        return lax.while_loop(lambda both: both[0].any(), masked, (self._wide(test(start)), start))[
            1
        ]

    def _scan(self, params: Any, args: list[Any]) -> list[Any]:
        (fixed, carried), length = scan_sizes(params), params["length"]
        carry, xs = args[fixed : fixed + carried], args[fixed + carried :]
        body = lambda carry, x: self.run(params["jaxpr"], [*args[:fixed], *carry, *x])
        flags = (
            self._spread(lambda c: body(c, jax.tree.map(lambda v: v[0], xs))[:carried], carry)
            if length
            else [False] * carried
        )

        def step(carry: list[Any], x: list[Any]) -> Any:
            out = body(carry, x)
            return self._as(flags, out[:carried]), out[carried:]

        carry, stacked = lax.scan(step, self._as(flags, carry), xs, length, params["reverse"])
        return [*carry, *stacked]

    def _cond(self, params: Any, args: list[Any]) -> list[Any]:
        if not isinstance(args[0], _Lanes):
            return super()._cond(params, args)
        results = zip(*(self.run(branch, args[1:]) for branch in params["branches"]))
        cases = [list(map(self._wide, values)) for values in results]
        return [
            _Lanes(lax.select_n(jnp.broadcast_to(args[0].value, c[0].shape), *c)) for c in cases
        ]

    def _direct(self, equation: Any, args: list[Any]) -> Any:
        name, params, shape = (
            equation.primitive.name,
            equation.params,
            equation.outvars[0].aval.shape,
        )
        if name in ELEMENTWISE:
            return bind(equation, [self._wide(arg, shape) for arg in args])[0]
        if name == "dot_general":
            left, right = map(self._wide, args)
            product = summed_product(left, right, params["dimension_numbers"], spare=1)
            return product.astype(equation.outvars[0].aval.dtype)
        if name in ("concatenate", "stack"):
            return getattr(jnp, name)(
                list(map(self._wide, args)), params.get("dimension", params.get("axis"))
            )
        x = self._wide(args[0])
        if name == "dynamic_slice":
            return self._picked(x, args[1:], shape)
        if name in _REDUCTIONS:
            return getattr(lax, name)(x, params["axes"])
        if (
            name in ("argmax", "argmin")
            and x.dtype.kind == "f"
            and x.shape[params["axes"][0]] <= _RANKED
        ):
            return _first_best(x if name == "argmax" else -x, *params["axes"]).astype(
                params["index_dtype"]
            )
        if name == "broadcast_in_dim":
            return lax.broadcast_in_dim(
                x, (*shape, self.count), (*params["broadcast_dimensions"], len(shape))
            )
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return x.reshape(*shape, self.count)
        return None

    def _picked(self, x: Array, starts: list[Any], shape: Sequence[int]) -> Array | None:
        """A place that differs between instances, as a sum: a gather would be scalar code."""
        own = [
            axis
            for axis, start in enumerate(starts)
            if isinstance(start, _Lanes) and shape[axis] < x.shape[axis]
        ]
        if not own or any(shape[axis] > 1 or x.shape[axis] > _RANKED for axis in own):
            return None
        for axis, start in enumerate(starts):
            if axis in own:
                whole = jnp.dtype(f"int{8 * max(x.dtype.itemsize, 4)}")
                place = jnp.clip(start.value, 0, x.shape[axis] - 1).astype(whole)
                x = jnp.where(
                    lax.broadcasted_iota(whole, x.shape, axis) == place, x, jnp.zeros_like(x)
                )
                x = x.sum(axis, x.dtype, keepdims=True)
            elif shape[axis] < x.shape[axis]:
                x = lax.dynamic_slice_in_dim(x, start, shape[axis], axis)
        return x

    def apply(self, equation: Any, args: list[Any]) -> list[Any]:
        if (result := self._direct(equation, args)) is not None:
            return [_Lanes(result)]
        axes = [-1 if isinstance(arg, _Lanes) else None for arg in args]
        mapped = jax.vmap(lambda *values: bind(equation, values), axes, -1)
        return list(map(_Lanes, mapped(*map(self.value, args))))


def side_by_side(fn: Closed, leaves: Sequence[Array], batched: Sequence[bool], count: int) -> Any:
    """`vmap(fn)` over the flagged leaves of its arguments, for a program with no derivative."""
    minor = _Minor(count)
    args = [_Lanes(jnp.moveaxis(v, 0, -1)) if flag else v for v, flag in zip(leaves, batched)]
    outs = minor._all_tracked(minor.run(fn.jaxpr, [*fn.consts, *args]))
    return fn.outputs.unflatten([jnp.moveaxis(out.value, -1, 0) for out in outs])


def differing(start: Closed, step: Closed, batched: Sequence[bool]) -> list[bool]:
    """Which leaves of a loop's carry come to differ between instances; the others stay single.

    `batched` flags the constants of the two functions.
    """
    minor, split, found = _Minor(2), len(start.consts), []

    def trace(consts: list[Any]) -> None:
        consts = minor._as(batched, consts)
        carry = minor.run(start.jaxpr, consts[:split])
        found.extend(minor._spread(lambda c: minor.run(step.jaxpr, [*consts[split:], *c]), carry))

    jax.eval_shape(trace, [*start.consts, *step.consts])
    return found
