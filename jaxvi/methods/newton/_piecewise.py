"""The default for kinks that show in a function's jaxpr."""

from typing import Any

import jax.numpy as jnp

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._form.pieces import Pieces
from jaxvi.methods.base import Method, Pace
from jaxvi.methods.newton._restated import Restated


class Piecewise(Restated):
    """A method for smooth problems, run on x and the weights of the pieces."""

    _takes_set_valued = True
    _checks_start = False

    def __init__(self, method: Method, pieces: Pieces) -> None:
        super().__init__(method)
        self.pieces = pieces

    def _restate(self, flat: Flat) -> Flat:
        return self.pieces.smooth

    def _start(self, flat: Flat, guess: Report) -> Any:
        return super()._start(flat, Report(self.pieces.start(guess.x)))

    def _report(self, flat: Flat, state: Any) -> Report:
        report = super()._report(flat, state)
        return self.pieces.report(report.x, jnp.asarray(report.duals))

    def _pace(self, flat: Flat) -> Pace:
        pace = super()._pace(flat)
        if self.pieces.smooth.block:  # steps that are short of digits only drift after this many
            pace = pace._replace(steps=self._gap(0))
        # The certificate bounds a gap, which may be the square of the error in x.
        return pace._replace(aim=float(jnp.finfo(flat.layout.dtype).eps ** 0.75))
