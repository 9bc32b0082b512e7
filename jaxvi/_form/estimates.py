"""Random keys, and unbiased estimates of an operator from its samples or its terms."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form, Term

GENERATOR = "threefry2x32"  # whose keys are two numbers
_UNBIASED = 2**16  # choices, up to which a remainder favours none by more than 2e-5
STEPS, TESTS = 0, 1  # two streams of one seed, so that a test's samples are fresh


def seed_of(key: Any) -> Any:
    """Two numbers that stand for a user's key, of whatever kind, and can be held like any data."""
    if key is None:
        return None
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    is_typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if shape != (() if is_typed else (2,)) or not (is_typed or dtype == jnp.uint32):
        raise TypeError(
            f"`key` must be one random key, such as `jax.random.key(0)`; got {key!r}. For many, "
            "use `jax.vmap`."
        )
    return jax.random.bits(key, (2,), jnp.uint32)


def needed_seed(form: Form, batch: int | None, is_needed: bool = False) -> Array:
    """The form's, for a method that draws so many terms of each stack; None stands for all."""
    if form.seed is not None:
        return form.seed
    if is_needed or is_drawn(form, batch):
        raise ValueError(
            "This solve draws random samples, so it needs a `key`: pass, say, "
            "`key=jax.random.key(0)` to `solve` or `init`."
        )
    return jnp.zeros(2, jnp.uint32)


def key_at(seed: Array, k: Any, stream: int = STEPS) -> Array:
    key = jax.random.wrap_key_data(seed + jnp.uint32(stream), impl=GENERATOR)
    return jax.random.fold_in(key, k)


def _draws(term: Term, batch: int | None) -> int | None:
    """How many of it an estimate takes at random; None if it takes the whole."""
    if term.draw is not None:
        return batch or 1
    return batch if batch and term.count > batch else None


def is_drawn(form: Form, batch: int | None) -> bool:
    return any(_draws(term, batch) for term in form.terms)


def draw_cost(form: Form, batch: int | None) -> int:
    """The terms that one estimate evaluates."""
    return sum(_draws(term, batch) or term.count for term in form.terms)


def indices(key: Array, count: int, below: int) -> Array:
    """`randint` takes three rounds of the generator, which is most of the time of a small step."""
    if below > _UNBIASED:
        return jax.random.randint(key, (count,), 0, below, jnp.uint32)
    bits = jax.random.key_data(key) if count <= 2 else jax.random.bits(key, (count,), jnp.uint32)
    return bits[:count] % below


def drawn(form: Form, key: Array, batch: int | None) -> Form:
    """The problem with one unbiased estimate for its operator, the same at every x."""

    def estimate(term: Term, key: Array) -> Term:
        if (count := _draws(term, batch)) is None:
            return term
        one: Any = term.draw or term.member
        if term.draw is None:
            weight = term.count / count
            picks = indices(key, count, term.count)
        else:
            weight = 1 / count
            picks = jax.random.key_data(jax.random.split(key, count))
        member: Any = lambda x, i: weight * one(x, picks[i])
        all_of: Any = lambda x: weight * jax.vmap(one, (None, 0))(x, picks).sum(0)
        first: Any = lambda x: member(x, 0)
        return Term(all_of if count > 1 else first, member, count)

    if not is_drawn(form, batch):
        return form
    keys = jax.random.split(key, len(form.terms)) if len(form.terms) > 1 else [key]
    return replace(form, terms=tuple(map(estimate, form.terms, keys)), affine=None)


def taken_whole(form: Form, batch: int | None) -> Form:
    """For a certificate: elements of drawn terms prove nothing, so those are evaluated at x."""
    own = lambda term: replace(term, set_valued=False) if _draws(term, batch) else term
    return replace(form, terms=tuple(map(own, form.terms)))
