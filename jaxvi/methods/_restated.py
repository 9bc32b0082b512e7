"""Methods that run another one on a restated problem."""

from dataclasses import replace
from typing import Any

from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._form.solution import Status
from jaxvi._linalg import krylov
from jaxvi.methods._steps import give_up
from jaxvi.methods.base import Method
from jaxvi.methods.pace import Pace


class Restated(Method):
    """A subclass defines `_restate`."""

    method: Method

    def _restate(self, form: Form) -> Form:
        raise NotImplementedError

    def _closed(self, problem: Any, form: Form, x: Array) -> Method:
        return self

    def start(self, form: Form, x: Array, duals: Array | None = None) -> Any:
        return self.method.start(self._restate(form), x, duals)

    def advance(self, form: Form, state: Any) -> Any:
        return self.method.advance(self._restate(form), state)

    def report(self, form: Form, state: Any) -> Report:
        return self.method.report(self._restate(form), state)

    def _kept(self, form: Form, state: Any) -> Any:
        return self.method._kept(self._restate(form), state)

    def _resumed(self, form: Form, kept: Any) -> Any:
        return self.method._resumed(self._restate(form), kept)

    def pace(self, form: Form) -> Pace:
        own = self.method.pace(self._restate(form))
        return super().pace(form).with_limits_of(own)._replace(gap=own.gap, restarts=True)


class Factorised(Restated):
    """Dense steps, beyond the size at which they are the first choice: after Krylov's failed."""

    def _restate(self, form: Form) -> Form:
        return replace(form, must_factorise=True)


class MatrixFree(Restated):
    """Krylov steps on a problem that could be factorised, but dearly.

    One solve that spends its whole budget costs about what a factorisation does, so it ends there.
    """

    def advance(self, form: Form, state: Any) -> Any:
        new = super().advance(form, state)
        is_spent = new.evaluations - state.evaluations >= krylov.budget(form.size)
        return new._replace(status=give_up(new.status, is_spent, Status.STALLED))

    def _restate(self, form: Form) -> Form:
        return replace(form, is_matrix_free=True)
