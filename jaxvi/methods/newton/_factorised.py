"""What the defaults try where Krylov steps have failed on a dense problem."""

from dataclasses import replace
from typing import Any

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._jax.batching import Tiles
from jaxvi.methods.base import Method, Pace


def _dense(flat: Flat) -> Flat:
    return replace(flat, must_factorise=True)


class Factorised(Method):
    """A method with dense steps, beyond the size at which they are the first choice."""

    _restarts = True

    def __init__(self, method: Method) -> None:
        self.method = method

    def _start(self, flat: Flat, guess: Report) -> Any:
        return self.method._start(_dense(flat), guess)

    def _advance(self, flat: Flat, state: Any) -> Any:
        return self.method._advance(_dense(flat), state)

    def _report(self, flat: Flat, state: Any) -> Report:
        return self.method._report(_dense(flat), state)

    def _pace(self, flat: Flat) -> Pace:
        return self.method._pace(flat)

    def _gap(self, usual: Any) -> Any:
        return self.method._gap(usual)

    def _tiles(self, flat: Flat) -> Tiles:
        return self.method._tiles(_dense(flat))
