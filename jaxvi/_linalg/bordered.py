"""Solves with [[M, N'], [N, 0]] while the rows of N come and go, at O(n^2) for each change.

M is positive definite, symmetric or not, with a diagonal near 1. The rows have length 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._jax.loops import any_instance, loop
from jaxvi._linalg.tiny import Exchange, marked, padded, vector_width
from jaxvi._linalg.vectors import near_argmax

_DEPENDENT = 0.7  # this power of eps, beside its terms, is no pivot


class Change(NamedTuple):
    """A row that may join, or one that may leave."""

    slot: Array
    at: Array  # 1 at that slot
    sign: Array  # 1 to join and -1 to leave
    right: Array  # how the multipliers respond to it
    left: Array  # the same for the transposed system
    pivot: Array
    is_regular: Array  # else it depends on the others: their sum with it, weighted by `right`, is 0


def _is_clear(pivot: Array, own: Array, shares: Array) -> Array:
    return pivot > jnp.finfo(own.dtype).eps ** _DEPENDENT * (jnp.abs(own) + shares @ shares)


class Bordered(NamedTuple):
    """Each row has a slot. One at least is vacant, and has zeros in `schur`."""

    turned: Array  # the transpose of M^-1, perhaps with columns of zeros after it
    normals: Array  # N
    images: Array  # M^-1 times each of those
    schur: Array  # the inverse of N M^-1 N'
    used: Array  # 1 or 0 for each slot
    rank: Array  # how many are used

    @classmethod
    def of(cls, turned: Array, most: int) -> "Bordered":
        """With no row yet, and room for so many."""
        size, zeros = padded(most + 1), lambda *shape: jnp.zeros_like(turned, shape=shape)
        rows = zeros(size, turned.shape[1])
        return cls(turned, rows, rows, zeros(size, size), zeros(size), zeros())

    def condition(self) -> Array:
        """How nearly the rows depend on each other."""
        own = (self.normals * self.images) @ jnp.ones_like(self.normals[0])
        return jnp.abs(own * self.schur.ravel()[:: len(own) + 1]).max()

    def _widened(self, normals: Array) -> Array:
        spare = self.turned.shape[1] - len(self.turned)
        return jnp.pad(normals, [*[(0, 0)] * (normals.ndim - 1), (0, spare)])

    def _products(self, normals: Array, count: Array) -> tuple[Array, Array]:
        """The images of the first `count` or a few more, and their products with all; else 0."""
        size = len(normals) if len(normals) % vector_width() else vector_width()

        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            images, products, j = carry
            new = lax.dynamic_slice_in_dim(normals, j, size) @ self.turned
            put = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, j, 0)
            return put(images, new), put(products, new[:, : normals.shape[1]] @ normals.T), j + size

        start = self.images, self.schur, jnp.uint32(0)
        images, products, _ = loop(lambda carry: any_instance(carry[2] < count), step, start)
        return images, products.T

    def filled(self, normals: Array, count: Array) -> "Bordered":
        """With the first `count` of these, one a slot, but for any that depend on those before."""
        (images, gram), normals = self._products(normals, count), self._widened(normals)
        own = gram.ravel()[:: len(gram) + 1]

        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            table, used, j = carry
            row = lax.dynamic_index_in_dim(table, j, 0, False)
            joins = (j < count) & _is_clear(row[j], own[j], row * used)
            joins &= used @ used < len(self.turned)
            return (
                Exchange.of(table, j, j, joins).apply(table),
                used + marked(j, used, joins),
                j + 1,
            )

        start = gram, self.used, jnp.uint32(0)
        table, used, _ = loop(lambda carry: any_instance(carry[2] < count), step, start)
        return Bordered(
            self.turned, normals, images, used[:, None] * table * used, used, used.sum()
        )

    def offered(self, normal: Array, leaves: Array, slot: Array) -> tuple["Bordered", Change]:
        """For this row to join; or, if so flagged and it is 0, for the one in `slot` to leave."""
        slot, image = jnp.where(leaves, slot, near_argmax(1 - self.used)), normal @ self.turned
        normal, out = self._widened(normal), leaves.astype(normal.dtype)
        normals = lax.dynamic_update_index_in_dim(self.normals, normal, slot, 0)
        images = lax.dynamic_update_index_in_dim(self.images, image, slot, 0)
        at = marked(slot, self.used)
        column, row = normals @ image, images @ normal + out * at
        right, left = self.schur @ (column + out * at), row @ self.schur
        pivot = column[slot] - row @ right
        joins = _is_clear(pivot, column[slot], left) & (self.rank < len(self.turned))
        responses = ((1 - out) * at - vector * (1 - at) for vector in (right, left))
        change = Change(slot, at, 1 - 2 * out, *responses, pivot, leaves | joins)  # type: ignore[call-arg]
        return self._replace(normals=normals, images=images), change

    def changed(self, change: Change, is_made: Array) -> tuple["Bordered", Array]:
        """And how the multipliers then move, for each unit by which that row must be eased."""
        moves = change.right * jnp.where(is_made, 1 / change.pivot, 0)
        sign, others = jnp.where(is_made, change.sign, 0), 1 - change.at
        schur = Exchange(-moves, change.left, others, others).apply(self.schur)
        used, rank = self.used + sign * change.at, self.rank + sign
        return self._replace(schur=schur, used=used, rank=rank), moves

    def spread(self, y: Array) -> Array:
        """M^-1 N' y."""
        return (y @ self.images)[: len(self.turned)]

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        """The x and y with M x + N' y = top and N x = bottom. y is 0 in a vacant slot."""
        x = top @ self.turned
        y = self.schur @ jnp.where(self.used > 0, self.normals @ x - bottom, 0)
        return x[: len(top)] - self.spread(y), y
