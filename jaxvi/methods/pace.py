"""What a method tells the outer loop."""

import math
from typing import Any, NamedTuple

from jaxvi._jax.mapping import Work

CHEAP_STEPS = 32  # a block of steps that are arithmetic on vectors
#: The limits of a method whose average gains only as the root of its steps.
AVERAGING: dict[str, Any] = {"accept": 5e-3, "aim": 5e-4, "patience": math.inf}


class Pace(NamedTuple):
    """How `solve` runs a method: for how long, to what accuracy, and how often it looks.

    A run is SOLVED once its error is within `accept`. It goes on to `aim` while the error halves
    within the share `patience` of the steps so far. Take one from `super().pace(form)`, and
    replace what differs. The `tol` and `max_steps` of a call overrule it.

    >>> class Damped(methods.Method):
    ...     def start(self, form, x):
    ...         return {"x": x}
    ...     def advance(self, form, state):
    ...         return {"x": state["x"] - 0.01 * form.operator(state["x"])}
    ...     def pace(self, form):
    ...         return super().pace(form)._replace(steps=10)
    >>> print(jaxvi.solve(jaxvi.VI(lambda x: x - 1.0), 0.0, Damped()).steps)
    10
    """

    steps: int
    accept: float
    aim: float
    patience: float
    # With a gap, the state has an `estimate` of its error. A check then comes once that is within
    # the aim, once the method gives up, or after so many steps.
    gap: int | None = None
    checks_start: bool = True
    # As a fall-back, whether it goes back to x0. None: only if the best point has gone astray.
    restarts: bool | None = None
    block: int = 1  # steps so cheap that together they are worth one look at the result
    terminates: bool = False  # it needs no check to end; later steps change nothing
    terms_a_step: float | None = None  # of a sum, if it draws them at random
    work: Work = Work()

    # For a user's method, the rest follow from its traced functions.
    counts_terms: bool = False  # its `evaluations` count terms, and not their whole sum
    kind_of_report: Any = None  # neighbours in a chain that agree in this share one certificate
    second_look: tuple[Any, ...] = ()  # methods that make up for a `fast_only` run of this one
    follow_ups: tuple[Any, ...] = ()  # methods that come after it, where it is named alone

    def with_limits_of(self, other: "Pace") -> "Pace":
        """For a method that wraps another."""
        names = "steps", "accept", "aim", "patience", "work"
        return self._replace(**{name: getattr(other, name) for name in names})


USERS_FIELDS = Pace._fields[: Pace._fields.index("counts_terms")]
