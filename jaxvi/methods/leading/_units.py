"""A leader's problem in units in which no unknown is far larger than the others."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form, Term
from jaxvi._form.lifted import Lifted
from jaxvi._linalg.scaling import centred
from jaxvi._linalg.vectors import finite_or
from jaxvi._trace.closures import close

_FAIR = 10  # the logarithm to base 2 of a unit that a modeller may well have meant


def units_of(form: Form, z: Array) -> Array:
    """Powers of 2, which change no digit. They are 1 unless the Jacobian asks for far more."""
    z = form.region.pushed_in(z := form.region.clip(z), 0.1 * jnp.maximum(1, jnp.abs(z)))
    lifted = Lifted(replace(form, pairs=None), jnp.ones(form.region.row_count, z.dtype))
    if not lifted.structure.is_direct:
        return jnp.ones_like(z)
    w = lifted.join(z, None)
    columns = centred(lifted.jacobian(w).mapped(finite_or), w)[1][: len(z)]
    powers = finite_or(jnp.log2(columns))
    powers = jnp.round(powers - jnp.median(powers))
    return jnp.ldexp(jnp.ones_like(z), (powers * (jnp.abs(powers) > _FAIR)).astype(jnp.int32))


def in_units(form: Form, units: Array) -> Form:
    """For z over `units`. The rows keep their values, and so their multipliers."""
    (term,), region = form.terms, form.region
    pairs: Any = form.pairs
    cost: Any = term.cost
    gradient = close(lambda z: units * term.total(units * z), units)
    term = Term(gradient, cost=close(lambda a, b: cost(units * a, units * b), units, units))
    scaled = lambda rows: replace(rows, values=lambda z: rows.values(units * z), norms=None)
    bounds = dict(lower=region.lower / units, upper=region.upper / units)
    region = replace(region, rows=tuple(map(scaled, region.rows)), **bounds)  # type: ignore[arg-type]
    own = pairs.of(units)[0]
    pairs = replace(pairs, lower=pairs.lower / own, upper=pairs.upper / own)
    return replace(form, terms=(term,), region=region.closed(units, region.projector), pairs=pairs)
