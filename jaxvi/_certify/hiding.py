"""How far a heavy term of a point-to-set operator would hide the others.

An exact penalty makes the elements huge along a few directions. Along the rest only the lighter
terms act, and a certificate must be small beside those.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._form.form import Form
from jaxvi._jax.directions import scattered
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._linalg.vectors import dot, finite_or, norm, ratio
from jaxvi._trace.closures import close
from jaxvi._trace.rounding import swallows_a_term

_GAP = 30  # between the sizes along two directions, beyond which the larger counts as heavy
_DIRECTIONS = 128  # so a heavy term of a higher rank goes unseen
_NUMBERS = 2**21  # in all the samples
_NOISE = 16  # times eps


def _sizes(elements: Array, count: int) -> Array:
    """Along the direction of the largest, then of the largest that is left, and so on."""
    noise = _NOISE * jnp.finfo(elements.dtype).eps * norm(elements)

    def deflated(rest: Array, _: None) -> tuple[Array, Array]:
        lengths = jnp.where(norm(rest) > noise, norm(rest), 0)
        way = ratio(rest[jnp.argmax(lengths)], lengths.max())
        return rest - dot(rest, way)[:, None] * way, lengths.max()

    return lax.scan(deflated, elements, None, count)[1]


def lightest_share(form: Form, x: Array, lengths: Array) -> Array:
    """The share of the elements' size that is left without the heavy terms; 1 if there are none."""
    n = form.size
    count = max(min(n, _DIRECTIONS, _NUMBERS // n), 1)
    ways = scattered((count + 8) * n, x.dtype, 2).reshape(-1, n)
    points = form.region.clip(x + lengths * vary(ways, varying_axes(x)))
    elements = finite_or(jax.vmap(form.operator)(points))
    elements = ratio(elements, jnp.abs(elements).max())
    sizes, norms = _sizes(elements, count), jnp.abs(elements).max(1)
    least = jnp.where(sizes > 0, sizes, jnp.inf).min()
    # On one side of a hinge the heavy term is absent, even if it spans all directions.
    steps = jnp.append(sizes[1:], jnp.where(norms > 0, norms, jnp.inf).min())
    gaps = jnp.where(steps > 0, _GAP * ratio(steps, jnp.append(sizes[:-1], least), 1), 1)
    share = jnp.minimum(finite_or(gaps, 1), 1).prod()
    # A term below the rounding of another leaves no trace, but for a direction that is missing.
    is_blind = (sizes[-1] == 0) & swallows_a_term(close(form.operator, x), points[0]).any()
    return jnp.where(is_blind, 0, share)
