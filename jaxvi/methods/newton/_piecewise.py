"""The default for kinks that show in a function's jaxpr."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._jax.pytree import static
from jaxvi.methods._restated import Restated
from jaxvi.methods.pace import Pace


class Piecewise(Restated):
    """A method for smooth problems, run on x and the weights of the pieces."""

    is_condensed: bool = static(default=False)
    pieces: Any = static(default=None)  # those of one problem, from when the chain is bound to it

    def _restate(self, form: Form) -> Form:
        return self.pieces.smooth

    def start(self, form: Form, x: Array, duals: Array | None = None) -> Any:
        return super().start(form, self.pieces.start(x))

    def report(self, form: Form, state: Any) -> Report:
        report = super().report(form, state)
        return self.pieces.report(report.x, jnp.asarray(report.duals))

    def pace(self, form: Form) -> Pace:
        pace = super().pace(form)
        if self.pieces.smooth.block and pace.gap:  # steps that are short of digits only drift later
            pace = pace._replace(steps=pace.gap)
        # The certificate bounds a gap, which may be the square of the error in x.
        aim = float(jnp.finfo(form.layout.dtype).eps ** 0.75)
        return pace._replace(aim=aim, checks_start=False)
