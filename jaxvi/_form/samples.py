"""The values of all a problem's functions at one point, by which two programs can be compared."""

import jax
from jax import Array

from jaxvi._form.backward_errors import units
from jaxvi._form.flat import Flat
from jaxvi._jax.directions import scattered
from jaxvi._linalg.vectors import joined


def is_sampled(flat: Flat) -> bool:
    """Otherwise F at x itself serves. On a kink, rounding would pick another element."""
    return flat.is_kinked or not flat.is_plain


def sample(flat: Flat, x: Array) -> Array:
    """At a point near x that lies on no kink."""
    y = x + 1e-2 * units(flat.region, x) * scattered(len(x), x.dtype, 3)

    def values(part: Flat) -> Array:
        inside, regions = part.region.clip(y), (part.region, *part.within)
        found = [part.operator(inside), *(region.values(inside) for region in regions)]
        found += [project(y) for region in regions for project in region.patches]
        found += [part.backward(y, 1.0)] if part.resolvent else []
        return joined([*found, *map(jax.vmap(values), part.components)], y)

    return values(flat)
