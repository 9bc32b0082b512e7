"""A loop over a batch in which the instances that still run are packed into ever fewer tiles.

Work then follows the sum of their steps, and not the slowest of each tile. All of them take the
same rounds between two packings, so what they have in common, such as the count of steps and
the step size, stays one number for a whole tile.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvi._cpu.lanes import in_lanes, lanes_of
from jaxvi._cpu.uniformity import varying_carry
from jaxvi._jax.loops import any_instance, loop
from jaxvi._jax.mapping import over_batched
from jaxvi._trace.closures import Closed

_SHARE = 8  # packings come after this share of the rounds so far


def _some_rounds(step: Closed, carry: Any, rounds: Array) -> Any:
    goes_on = lambda both: any_instance(both[0].live) & (both[1] > 0)
    return loop(goes_on, lambda both: (step(both[0]), both[1] - 1), (carry, rounds))[0]


def packed(start: Closed, step: Closed, batched: Any, size: int, lanes: int, least: int) -> Any:
    """The final carries of one group, or None if its lanes do not fit in one kernel."""
    first = over_batched(lambda const: const[0], (start, step), batched)
    differs = start.outputs.unflatten(varying_carry(first[0], first[1], jax.tree.leaves(batched)))
    carries = in_lanes(Closed.__call__, (start,), batched[:1], size, lanes)

    def arguments(carries: Any, places: Array, rounds: Array) -> tuple[Any, ...]:
        take = lambda a, i: a.at[i].get(mode="promise_in_bounds")
        own = jax.tree.map(lambda a, flag: take(a, places if flag else places[0]), carries, differs)
        return over_batched(lambda const: take(const, places), step, batched[1]), own, rounds

    everyone, fewest = jnp.arange(size, dtype=jnp.uint32), jnp.uint32(least)
    example = arguments(carries, everyone[:lanes], fewest)
    if not (run := lanes_of(_some_rounds, example, (batched[1], differs, False), lanes)):
        return None

    def phase(state: Any) -> Any:
        carries, queue, count, done = state
        rounds = jnp.maximum(fewest, done // _SHARE)

        def tile(index: Array, state: Any) -> Any:
            # A short tile is filled up with copies of its last instance.
            places = state[1][jnp.minimum(index * lanes + everyone[:lanes], count - 1)]
            new = run(*arguments(state[0], places, rounds))

            def store(lane: Array, state: Any) -> Any:
                carries, queue, kept = state
                put = lambda whole, part: lax.dynamic_update_index_in_dim(
                    whole, part[lane], places[lane], 0
                )
                queue = lax.dynamic_update_index_in_dim(queue, places[lane], kept, 0)
                return jax.tree.map(put, carries, new), queue, kept + new.live[lane]

            return lax.fori_loop(zero, jnp.minimum(count - index * lanes, lanes), store, state)

        tiles = (count + lanes - 1) // lanes
        return *lax.fori_loop(zero, tiles, tile, (carries, queue, zero)), done + rounds

    zero = jnp.uint32(0)
    return lax.while_loop(lambda s: s[2] > 0, phase, (carries, everyone, zero + size, zero))[0]
