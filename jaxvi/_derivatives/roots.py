"""A solution as a root of R(w, data) = 0, so that dw = -(dR/dw)^-1 (dR/d data) d data."""

from typing import Any

import jax
from jax import Array, lax

from jaxvi._derivatives.linearisation import Linearisation
from jaxvi._form.basis import Basis
from jaxvi._form.form import Form
from jaxvi._jax.loops import partial_jvp
from jaxvi._jax.meshes import vary, varying_axes
from jaxvi._jax.settings import own_settings
from jaxvi._trace.smoothness import is_transposable


@jax.custom_jvp
def root(form: Form, piece: Linearisation, basis: Basis | None) -> Array:
    """The piece's w, as the function of the problem that its equations define."""
    return piece.w


@own_settings()
def _root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    form, piece, basis = primals
    w = root(*primals)
    # Under `shard_map`, all that a solver closes over must vary.
    piece, basis = vary(lax.stop_gradient((piece, basis)), varying_axes(w))
    equations = piece.equations()
    rhs = -partial_jvp(lambda data: equations(data, w), form, tangents[0])[1]
    matvec = jax.linearize(lambda v: equations(form, v), w)[1]
    ways = (False, True) if is_transposable(matvec, w) else (False,)
    solvers = (lambda apply, b, way=way: piece.solve(apply, b, way, basis)[0] for way in ways)
    return w, lax.custom_linear_solve(matvec, rhs, *solvers)


root.defjvp(_root_jvp, symbolic_zeros=True)
