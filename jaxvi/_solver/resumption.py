"""Where a run stood when its steps or its time ran out, so that a later call can go on.

That is one vector, whose size depends on the problem alone. So solutions by any method, cut short
or not, have one structure, as `scan` and `cond` need. What does not fit is worked out again.
"""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.dtypes import prng_key

from jaxvi._certify.samples import sample
from jaxvi._form.form import Form
from jaxvi._jax.directions import scattered
from jaxvi._linalg.vectors import finite_or, joined, max_norm
from jaxvi._trace.closures import close
from jaxvi.methods.base import Method

_HEAD, _SCALARS = 4, 8


def _room(form: Form) -> int:
    return 2 * (form.size + form.region.row_count) + _SCALARS


class Progress(NamedTuple):
    tag: Array  # of the method that was cut short; 0 if none was
    k: Array  # its steps
    residual: Array  # of the best point
    fingerprint: Array
    kept: Array

    @classmethod
    def of(cls, vector: Array) -> "Progress":
        tag, k, residual, fingerprint = vector[:_HEAD]
        return cls(tag, k, residual, fingerprint, vector[_HEAD:])

    def flat(self) -> Array:
        return joined(self, self.kept)


def no_progress(form: Form) -> Array:
    return jnp.zeros(_HEAD + _room(form), form.layout.dtype)


def tags_of(chain: Sequence[Method]) -> list[int]:
    """For each method a number that float32 holds, and that another chain's would not match."""
    names = [f"{type(m).__name__} {type(getattr(m, 'method', None)).__name__}" for m in chain]
    counted = (f"{name} {names[:i].count(name)}" for i, name in enumerate(names))
    return [1 + zlib.crc32(name.encode()) % 2**23 for name in counted]


def fingerprint(form: Form, chain: Sequence[Method], x: Array) -> Array:
    """A number in (-1, 1) that changes with the problem's data and with the methods' settings."""
    settings = [leaf for leaf in jax.tree.leaves(chain) if jnp.ndim(leaf) == 0]
    settings = [leaf for leaf in settings if not jnp.issubdtype(jnp.result_type(leaf), prng_key)]
    parts = sample(form, x), form.region.lower, form.region.upper, jnp.array(settings, x.dtype)

    def mixed(part: Array) -> Array:
        size = max_norm(values := finite_or(part))
        return jnp.log1p(size) + jnp.sum(values * scattered(len(part), x.dtype)) / (1e-30 + size)

    return jnp.sin(sum(map(mixed, parts)))


def recalled(
    form: Form, chain: Sequence[Method], tags: Sequence[int], x: Array, vector: Array
) -> Progress | None:
    """With no tag, unless it is of this very problem and of one of these methods."""
    if vector.shape != no_progress(form).shape or form.seed is not None:
        return None
    progress, noise = Progress.of(vector.astype(x.dtype)), jnp.finfo(x.dtype).eps ** 0.5
    fits = jnp.abs(progress.fingerprint - fingerprint(form, chain, x)) <= noise
    fits &= (progress.tag == jnp.array(tags, x.dtype)).any()
    return progress._replace(tag=jnp.where(fits, progress.tag, 0))


class _Whole(Method):
    def _kept(self, form: Form, state: Any) -> Any:
        return state

    def _resumed(self, form: Form, kept: Any) -> Any:
        is_count = lambda path: getattr(path[-1], "name", None) == "evaluations"
        return jax.tree.map_with_path(lambda path, leaf: 0 * leaf if is_count(path) else leaf, kept)


def _keeper(method: Method, form: Form, state: Any) -> tuple[Any, Any]:
    """The first class whose `_kept` fits in the room, and the shapes of what that gives."""
    for cls in (_Whole, type(method), Method):
        kept = close(lambda s, cls=cls: cls._kept(method, form, s), state)
        is_plain = all(getattr(like.dtype, "kind", "u") in "fib" for like in kept.results)
        if is_plain and sum(like.size for like in kept.results) <= _room(form):
            break
    return cls, kept


def packed(method: Method, form: Form, state: Any) -> Array:
    dtype = form.layout.dtype
    leaves = jax.tree.leaves(_keeper(method, form, state)[1](state))
    values = jnp.nan_to_num(joined([leaf.astype(dtype) for leaf in leaves], no_progress(form)))
    return jnp.pad(values, (0, _room(form) - len(values)))


def unpacked(method: Method, form: Form, like: Any, values: Array) -> Any:
    """The state that `packed` gave these for; `like` is any other state of the method."""
    cls, kept = _keeper(method, form, like)
    values = jnp.where(jnp.abs(values) == jnp.finfo(values.dtype).max, values * jnp.inf, values)
    leaves = []
    for leaf in kept.results:
        own, values = values[: leaf.size], values[leaf.size :]
        leaves.append(own.reshape(leaf.shape).astype(leaf.dtype))
    return cls._resumed(method, form, kept.outputs.unflatten(leaves))
