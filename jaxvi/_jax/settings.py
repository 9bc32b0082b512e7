"""JAX's modes while the library's own code is traced and run."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from jaxvi._jax.internals import Tracer

_UNCHANGED = contextlib.nullcontext()
_TRANSFERS = (
    (jax.transfer_guard_host_to_device, "allow"),
    (jax.transfer_guard_device_to_device, "allow"),
    (jax.transfer_guard_device_to_host, "allow"),
)
_OWN = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
    *_TRANSFERS,
)


def changed_to(modes: Any) -> contextlib.AbstractContextManager[Any]:
    """Enter only those that are set otherwise: all of them would cost a tenth of a trace."""
    if not (changes := [mode(value) for mode, value in modes if mode.value not in (value, None)]):
        return _UNCHANGED
    stack = contextlib.ExitStack()
    for change in changes:
        stack.enter_context(change)
    return stack


def free_transfers() -> contextlib.AbstractContextManager[Any]:
    return changed_to(_TRANSFERS)


@contextlib.contextmanager
def own_settings(precision: Any = "highest") -> Iterator[None]:
    """Full precision in products, where a device might use TF32; and none of the strict modes.

    Those are for users' own code: ours broadcasts, marks with NaN, and passes NumPy constants.
    A rule that JAX calls later, for a derivative or a batch, must enter this itself.
    """
    with jax.default_matmul_precision(precision), changed_to(_OWN):
        yield


def users_precision() -> Any:
    """That of products in users' functions: the one they have set, else the highest."""
    return jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]


def exact_product(matrix: Any, other: Any) -> Any:
    """`matrix @ other` in full precision, for our code that is traced along with users'."""
    with jax.default_matmul_precision("highest"):
        return matrix @ other


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """Outside any `jax.set_mesh`, for work that brings its own devices."""
    return _UNCHANGED if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def unset_mesh(values: Any) -> Any:
    """The mesh whose explicit axes split these values, if the caller has not set it."""
    meshes = (jax.typeof(v).sharding.mesh for v in values if isinstance(v, Tracer))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    return mesh if mesh and jax.sharding.get_abstract_mesh().empty else None


def within(mesh: Any) -> contextlib.AbstractContextManager[Any]:
    return _UNCHANGED if mesh is None else jax.sharding.use_abstract_mesh(mesh)
