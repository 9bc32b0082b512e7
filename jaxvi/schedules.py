"""Step-size schedules.

A method's `stepsize` is a number or any function of k = 0, 1, ..., so optax schedules fit too.
"""

from jaxvi.methods._schedules import power

__all__ = ["power"]
