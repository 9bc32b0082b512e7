"""The values of all a problem's functions at one point, by which two programs can be compared."""

import jax
from jax import Array

from jaxvi._form.accuracy import units
from jaxvi._form.form import Form
from jaxvi._jax.directions import scattered
from jaxvi._linalg.vectors import joined


def is_sampled(form: Form) -> bool:
    """Otherwise F at x itself serves. On a kink, rounding would pick another element."""
    return form.is_kinked or form.is_noisy or not form.is_plain


def sample(form: Form, x: Array) -> Array:
    """At a point near x that lies on no kink."""
    y = x + 1e-2 * units(form.region, x) * scattered(len(x), x.dtype, 3)

    def values(part: Form) -> Array:
        inside, regions = part.region.clip(y), (part.region, *part.within)
        found = [part.operator(inside), *(region.values(inside) for region in regions)]
        found += [term.cost(inside, inside) for term in part.terms if term.cost]
        found += [project(y) for region in regions for project in region.projections]
        found += [part.project(y)] if part.resolvent else []
        return joined([*found, *map(jax.vmap(values), part.components)], y)

    return values(form)
