"""jaxvi for Pyomo. Importing this registers `SolverFactory("jaxvi")`.

>>> import pyomo.environ as pyo, jaxvi.pyomo
>>> from pyomo.mpec import Complementarity, complements
>>> model = pyo.ConcreteModel()
>>> model.x = pyo.Var()
>>> model.pair = Complementarity(expr=complements(model.x >= 0, 3 * model.x >= 6))
>>> print(pyo.SolverFactory("jaxvi").solve(model).solver.termination_condition, model.x.value)
optimal 2.0
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxvi
from jaxvi._files.command import result_code, solve_options, summary
from jaxvi._files.model import Model
from jaxvi._files.programs import kept_on_disk

try:
    import pyomo.environ as pyo
    from pyomo.common.collections import Bunch
    from pyomo.core.base.PyomoModel import ModelSolutions
    from pyomo.core.expr.symbol_map import SymbolMap
    from pyomo.opt import OptSolver, SolverResults, SolverStatus, TerminationCondition

    from jaxvi._files.from_pyomo import Reading
except ImportError as error:
    raise ImportError("`jaxvi.pyomo` needs Pyomo: install the extra `jaxvi[pyomo]`.") from error

__all__ = ["as_function"]

_ENDINGS = {
    0: (SolverStatus.ok, TerminationCondition.optimal),
    200: (SolverStatus.warning, TerminationCondition.infeasible),
    400: (SolverStatus.warning, TerminationCondition.maxIterations),
    401: (SolverStatus.warning, TerminationCondition.maxTimeLimit),
}
_FAILURE = SolverStatus.error, TerminationCondition.internalSolverError
_SETTINGS = {"load_solutions", "report_timing", "tee", "timelimit"}  # the others concern files


@pyo.SolverFactory.register("jaxvi", doc="Complementarity problems, systems and KKT points, in JAX")
class _Solver(OptSolver):
    """Pyomo's base class reads the options, and loads the results or raises."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings | {"type": "jaxvi"})

    def _get_version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in jaxvi.__version__.split(".") if part.isdecimal())

    def warm_start_capable(self) -> bool:
        return True  # it always starts from the variables' values

    def _presolve(self, model: Any, **settings: Any) -> None:
        super()._presolve(**{name: settings[name] for name in _SETTINGS & settings.keys()})
        self._model, self._reading = model, Reading(model)

    def _apply_solver(self) -> Any:
        limit = {} if self._timelimit is None else {"time_limit": self._timelimit}
        started = time.perf_counter()
        with jax.enable_x64(True), kept_on_disk():
            own = Model(self._reading.stated)
            solution = own.solve(**solve_options({"verbose": self._tee, **limit, **self.options}))
            values, costs = own.values(solution).tolist(), own._marginals(solution).sum(0).tolist()
            duals = own._duals(solution).tolist()
            message, code = summary(own, solution), result_code(solution)
        if self._tee:
            print(message)
        self.results = SolverResults()
        solver, stored, symbols = self.results.solver, self.results.solution.add(), SymbolMap()
        solver.name, solver.id, solver.time = "jaxvi", code, time.perf_counter() - started
        solver.status, solver.termination_condition = _ENDINGS.get(code, _FAILURE)
        solver.message = message
        for variable, value, cost in zip(self._reading.variables, values, costs):
            stored.variable[symbols.getSymbol(variable, str)] = {"Value": value, "Rc": cost}
        for constraint, dual in zip(self._reading.constraints, duals):
            stored.constraint[symbols.getSymbol(constraint, str)] = {"Dual": dual}
        if not hasattr(self._model, "solutions"):  # as a plain `Block` has not
            self._model.solutions = ModelSolutions(self._model)
        self._model.solutions.add_symbol_map(symbols)
        self._smap_id = id(symbols)
        del self._model, self._reading
        return Bunch(rc=0)


def as_function(
    model: Any, *parameters: Any
) -> Callable[..., tuple[dict[str, Any], jaxvi.Solution]]:
    """The model's solution as a JAX function of some of its mutable `Param`s.

    The function takes a number for each, or a vector for an indexed one, and the options of
    `solve`. It returns the variables' values by name, and the `Solution`. Use it to sweep a model
    or to differentiate it. All other data are those of the model as it is now.

    >>> import pyomo.environ as pyo
    >>> model = pyo.ConcreteModel()
    >>> model.x, model.p = pyo.Var(initialize=1), pyo.Param(initialize=8, mutable=True)
    >>> model.cube = pyo.Constraint(expr=model.x**3 == model.p)
    >>> root = lambda p: jaxvi.pyomo.as_function(model, model.p)(p)[0]["x"]
    >>> print(root(27.0).round(6), jax.grad(root)(1.0).round(6))
    3.0 0.333333
    """
    for parameter in parameters:
        if not getattr(parameter, "mutable", False):
            raise TypeError(
                f"Each parameter must be a `Param` with mutable=True; {parameter} is not."
            )
    entries = [list(parameter.values()) for parameter in parameters]
    reading = Reading(model, [entry for each in entries for entry in each])

    def solve(*values: Any, **options: Any) -> tuple[dict[str, Any], jaxvi.Solution]:
        if (sizes := list(map(jnp.size, map(jnp.asarray, values)))) != list(map(len, entries)):
            raise ValueError(f"The parameters have sizes {list(map(len, entries))}, got {sizes}.")
        flat = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(v, float)) for v in values)])
        solution = (own := Model(reading.stated, flat)).solve(**options)
        names = own.names[: len(reading.variables)]
        return dict(zip(names, jnp.unstack(own._values(solution.x)))), solution

    return solve
