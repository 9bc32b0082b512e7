"""What SOLVED means for an operator that is known only by samples."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import scipy.special
from jax import Array

from jaxvi._certify.certificates import Verdict, assess
from jaxvi._certify.samples import sample
from jaxvi._form.estimates import TESTS, drawn, key_at, needed_seed
from jaxvi._form.form import Form, Term
from jaxvi._form.reports import Report
from jaxvi._form.solution import CONFIDENCE
from jaxvi._jax.loops import loop
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._linalg.vectors import max_norm, norm
from jaxvi._trace.closures import close

_CHECKS = 64  # the most in one run, which share the risk; their gaps grow with the steps
_LEAST = 1024  # samples, for a mean to be about normal
_ENOUGH_TO_PASS = 2**16  # so that an event of one in 10,000 shows
_ENOUGH_TO_FAIL = 32
_AT_ONCE = 2**14  # numbers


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
    form: Form, report: Report, tol: Array | None, samples: Array, is_last: Array
) -> Verdict:
    """Judge x on fresh samples. The residual is a bound, and without a `tol` nothing passes.

    Unless it `is_last`, the drawing stops once x has clearly failed. Every check draws the same
    samples, which no step has seen, so a rare one that an earlier check met is met again.
    """
    x, region, seed = report.x, form.region, needed_seed(form, None)
    at_once = min(max(_AT_ONCE // len(x), 1), 256)

    def judged(value: Array) -> Verdict:
        known = replace(form, terms=(Term(close(lambda _: value, x)),), within=())
        return assess(known, Report(x, report.duals))

    def more(tally: _Tally) -> _Tally:
        keys = jax.random.split(jax.random.fold_in(key_at(seed, 0, TESTS), tally.size), at_once)
        return tally.add(jax.vmap(lambda key: drawn(form, key, None).operator(x))(keys))

    # The residual moves by no more than F does; a projection may mix the entries.
    reach = norm if region.projections or region.formula or form.resolvent else max_norm

    limit = -1 if tol is None else tol

    def bound_of(tally: _Tally) -> Array:
        if region.is_box and form.resolvent is None:  # noise that a bound takes up does not count
            return jnp.maximum(*(judged(tally.mean + s * tally.margin()).residual for s in (1, -1)))
        return judged(tally.mean).residual + reach(tally.margin())

    def goes_on(tally: _Tally) -> Array:
        least = judged(tally.mean).residual - reach(tally.margin())
        may_pass = (least <= limit) | (is_last & (least < jnp.inf))
        is_short = tally.size < jnp.clip(samples, _LEAST, 2**30)
        would_pass = (bound_of(tally) <= limit) & (tally.size < _ENOUGH_TO_PASS)
        return (tally.size < _ENOUGH_TO_FAIL) | (is_short & may_pass) | would_pass

    nothing = _Tally(jnp.int32(0), jnp.zeros_like(x), jnp.zeros_like(x))
    tally = loop(goes_on, more, vary(nothing, varying_axes((x, seed))))
    verdict, bound = judged(tally.mean), bound_of(tally)
    error = jnp.full_like(bound, jnp.inf) if tol is None else bound
    return verdict._replace(residual=bound, error=error, sample=sample(form, x))
