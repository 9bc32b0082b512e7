"""Operators that are known by samples: unbiased estimates of them, and what SOLVED then means."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import scipy.special
from jax import Array

from jaxvi._form.certificates import Report, Verdict, assess
from jaxvi._form.form import Form, Term
from jaxvi._form.samples import sample
from jaxvi._form.solution import CONFIDENCE
from jaxvi._jax.loops import loop
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._linalg.vectors import max_norm, norm
from jaxvi._trace.closures import close

GENERATOR = "threefry2x32"  # whose keys are two numbers
_CHECKS = 64  # the most in one run, which share the risk; their gaps grow with the steps
_LEAST = 1024  # samples, for a mean to be about normal
_ENOUGH_TO_FAIL = 32
_AT_ONCE = 2**14  # numbers
_UNBIASED = 2**16  # choices, up to which a remainder favours none by more than 2e-5
_STEPS, _TESTS = 0, 1  # two streams of one seed, so that a test's samples are fresh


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


def key_at(seed: Array, k: Any, stream: int = _STEPS) -> Array:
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


class _Tally(NamedTuple):
    size: Array
    mean: Array
    squares: Array  # of the deviations from it

    def add(self, values: Array) -> "_Tally":
        count, mean = self.size + len(values), values.mean(0)
        share, shift = len(values) / count.astype(mean.dtype), mean - self.mean
        squares = ((values - mean) ** 2).sum(0) + self.size.astype(mean.dtype) * share * shift**2
        return _Tally(count, self.mean + share * shift, self.squares + squares)

    def margin(self) -> Array:
        """Within which all entries of the true mean lie, at all checks, with our confidence."""
        risk = (1 - CONFIDENCE) / (2 * _CHECKS * len(self.mean))
        count = self.size.astype(self.mean.dtype)
        deviations = -float(scipy.special.stdtrit(_LEAST - 1, risk))
        return deviations * jnp.sqrt(self.squares / (count * jnp.maximum(count - 1, 1)))


def assess_by_samples(
    form: Form, report: Report, tol: Array | None, k: Array, samples: Array, is_last: Array
) -> Verdict:
    """Judge x on fresh samples. The residual is a bound, and without a `tol` nothing passes.

    Unless it `is_last`, the drawing stops once x has clearly failed.
    """
    x, region, seed = report.x, form.region, needed_seed(form, None)
    at_once = min(max(_AT_ONCE // len(x), 1), 256)

    def judged(value: Array) -> Verdict:
        known = replace(form, terms=(Term(close(lambda _: value, x)),), within=())
        return assess(known, Report(x, report.duals))

    def more(tally: _Tally) -> _Tally:
        keys = jax.random.split(jax.random.fold_in(key_at(seed, k, _TESTS), tally.size), at_once)
        return tally.add(jax.vmap(lambda key: drawn(form, key, None).operator(x))(keys))

    # The residual moves by no more than F does; a projection may mix the entries.
    reach = norm if region.projections or region.formula or form.resolvent else max_norm

    def goes_on(tally: _Tally) -> Array:
        least = judged(tally.mean).residual - reach(tally.margin())
        may_pass = (least <= (0 if tol is None else tol)) | (is_last & (least < jnp.inf))
        is_short = tally.size < jnp.clip(samples, _LEAST, 2**30)
        return (tally.size < _ENOUGH_TO_FAIL) | (is_short & may_pass)

    nothing = _Tally(jnp.int32(0), jnp.zeros_like(x), jnp.zeros_like(x))
    tally = loop(goes_on, more, vary(nothing, varying_axes((x, seed))))
    verdict, margin = judged(tally.mean), tally.margin()
    bound = verdict.residual + reach(margin)
    if region.is_box and form.resolvent is None:  # noise that a bound takes up does not count
        bound = jnp.maximum(*(judged(tally.mean + sign * margin).residual for sign in (1, -1)))
    error = jnp.full_like(bound, jnp.inf) if tol is None else bound
    return verdict._replace(residual=bound, error=error, sample=sample(form, x))
