"""Methods that run another one on a restated problem."""

from dataclasses import replace
from typing import Any

from jaxvi._form.certificates import Report
from jaxvi._form.flat import Flat
from jaxvi._jax.batching import Tiles
from jaxvi.methods.base import Method, Pace


class Restated(Method):
    """A subclass defines `_restate`."""

    _restarts = True

    def __init__(self, method: Method) -> None:
        self.method = method

    def _restate(self, flat: Flat) -> Flat:
        raise NotImplementedError

    def _start(self, flat: Flat, guess: Report) -> Any:
        return self.method._start(self._restate(flat), guess)

    def _advance(self, flat: Flat, state: Any) -> Any:
        return self.method._advance(self._restate(flat), state)

    def _report(self, flat: Flat, state: Any) -> Report:
        return self.method._report(self._restate(flat), state)

    def _pace(self, flat: Flat) -> Pace:
        return self.method._pace(self._restate(flat))

    def _gap(self, usual: Any) -> Any:
        return self.method._gap(usual)

    def _tiles(self, flat: Flat) -> Tiles:
        return self.method._tiles(self._restate(flat))


class Factorised(Restated):
    """Dense steps, beyond the size at which they are the first choice: after Krylov's failed."""

    def _restate(self, flat: Flat) -> Flat:
        return replace(flat, must_factorise=True)
