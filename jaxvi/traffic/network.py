"""A road network with its trips."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.pytree import pytree_dataclass, static


@pytree_dataclass
class Network:
    """Links from `tail` to `head`, and `demand` trips from `origin` to `destination`.

    A link's time is free_flow_time (1 + b (flow / capacity)^power) + fixed_cost, the last being
    what its toll and length are worth in time. One whose free_flow_time is infinite is closed.
    Nodes may have any whole numbers for names, and no route passes through one below
    `first_thru_node`. It is a pytree: change its numbers with `dataclasses.replace`, also under
    `vmap` and `grad`.

    >>> road = jaxvi.traffic.Network([1], [2], [10.0], [3.0], [1], [2], [20.0])
    >>> print(road.times(jnp.array([20.0])).round(6))
    [10.2]
    """

    tail: Any
    head: Any
    capacity: Any
    free_flow_time: Any
    origin: Any
    destination: Any
    demand: Any
    b: Any = 0.15
    power: Any = 4.0
    first_thru_node: int = static(default=1)
    fixed_cost: Any = 0.0

    def _congests(self) -> Any:
        is_free = (self.free_flow_time == 0) & (self.capacity == 0)
        return (self.b != 0) & (self.power != 0) & ~jnp.asarray(is_free)

    def _congestion(self, flows: Array) -> Array:
        # A link that never congests may have capacity 0, and an empty one a root's steep slope.
        loaded = (flows > 0) & self._congests()
        load = jnp.where(loaded, flows / jnp.where(loaded, self.capacity, 1), 1)
        linear = flows / jnp.where(self.capacity > 0, self.capacity, 1)
        at_rest = jnp.where(self.power == 0, 1, jnp.where(self.power == 1, linear, 0))
        return self.b * jnp.where(loaded, load**self.power, at_rest)

    def _open_time(self) -> Array:
        """With 0 for a closed link, so that it passes no NaN to a sum or a derivative."""
        return jnp.where(self.free_flow_time == jnp.inf, 0, self.free_flow_time)

    def times(self, flows: Array) -> Array:
        """The travel time on each link under these flows."""
        time = self._open_time() * (1 + self._congestion(flows)) + self.fixed_cost
        return jnp.where(self.free_flow_time == jnp.inf, jnp.inf, time)

    def beckmann(self, flows: Array) -> Array:
        """The sum of the integrals of the link times, which the equilibrium minimises."""
        mean = self._open_time() * (1 + self._congestion(flows) / (self.power + 1))
        return jnp.sum(flows * (mean + self.fixed_cost))
