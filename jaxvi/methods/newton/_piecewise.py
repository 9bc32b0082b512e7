"""The default for kinks that show in a function's jaxpr."""

from typing import Any

import jax.numpy as jnp

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._form.pieces import Pieces
from jaxvi._jax.batching import Tiles
from jaxvi.methods.base import Method, Pace


class Piecewise(Method):
    """A method for smooth problems, run on x and the weights of the pieces."""

    _takes_set_valued = True
    _checks_start = False
    _restarts = True

    def __init__(self, method: Method, pieces: Pieces) -> None:
        self.method, self.pieces = method, pieces

    def _start(self, flat: Flat, guess: Report) -> Any:
        return self.method._start(self.pieces.smooth, Report(self.pieces.start(guess.x)))

    def _advance(self, flat: Flat, state: Any) -> Any:
        return self.method._advance(self.pieces.smooth, state)

    def _report(self, flat: Flat, state: Any) -> Report:
        report = self.method._report(self.pieces.smooth, state)
        return self.pieces.report(report.x, jnp.asarray(report.duals))

    def _pace(self, flat: Flat) -> Pace:
        pace = self.method._pace(self.pieces.smooth)
        if self.pieces.smooth.block:  # steps that are short of digits only drift after this many
            pace = pace._replace(steps=self._gap(0))
        # The certificate bounds a gap, which may be the square of the error in x.
        return pace._replace(aim=float(jnp.finfo(flat.layout.dtype).eps ** 0.75))

    def _gap(self, usual: Any) -> Any:
        return self.method._gap(usual)

    def _tiles(self, flat: Flat) -> Tiles:
        return self.method._tiles(self.pieces.smooth)
