"""The `jaxvi` command: AMPL's protocol for solvers, and a listing for people."""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxvi._files.listings import as_text, listing
from jaxvi._files.model import Model
from jaxvi._files.nl import Reader
from jaxvi._files.programs import kept_on_disk
from jaxvi._form.solution import Solution, Status, hints

_OPTIONS: dict[str, Any] = {"tol": float, "max_steps": int, "time_limit": float, "verbose": int}
# The names that PATH and IPOPT have for them.
_ALIASES = {"convergence_tolerance": "tol", "max_iter": "max_steps", "max_cpu_time": "time_limit"}
_ALIASES |= {"major_iteration_limit": "max_steps", "outlev": "verbose"}
_CODES = {Status.SOLVED: 0, Status.INFEASIBLE: 200, Status.MAX_STEPS: 400, Status.TIME_LIMIT: 401}
_FAILURE = 500
_REAL = 4  # the kind of a suffix on variables, whose values are real


def solve_options(given: dict[str, Any]) -> dict[str, Any]:
    """An option that we do not know is left out with a note, since it may be another solver's."""
    options = {}
    for name, value in given.items():
        if (own := _ALIASES.get(name, name)) not in _OPTIONS:
            print(
                f"jaxvi ignores the option {name}; it has {', '.join(_OPTIONS)}.", file=sys.stderr
            )
            continue
        try:
            options[own] = _OPTIONS[own](float(value))
        except (ValueError, OverflowError, TypeError):
            raise ValueError(f"The option {name} must be a number, got {value!r}.") from None
    return options


def _parsed(text: str) -> dict[str, str | None]:
    """`name=value`, `name value` or a bare `name`. A value may be in quotes."""
    words, given = shlex.split(re.sub(r"\s*=\s*", "=", text))[::-1], dict[str, str | None]()
    while words:
        name, has_value, value = words.pop().partition("=")
        is_next = (
            not has_value
            and words
            and "=" not in words[-1]
            and _ALIASES.get(words[-1], words[-1]) not in _OPTIONS
        )
        given[name] = value if has_value else words.pop() if is_next else None
    return given


def result_code(solution: Solution) -> int:
    return _CODES.get(Status(int(solution.status)), _FAILURE + int(solution.status))


def summary(model: Model, solution: Solution) -> str:
    """The printed `Solution`, in the model's names."""
    entry = lambda place: model.names[model._kept[place]]
    row = lambda place: model._stated.row_names[model._rows[place][0]]
    first = str(solution).splitlines()[0].removeprefix("Solution: ")
    return " ".join(["jaxvi:", first, *hints(solution, entry, row)])


def _write_sol(path: Path, reader: Reader, model: Model, solution: Solution) -> None:
    """As the AMPL Solver Library writes it, with the bounds' duals as JuMP reads them."""
    lines: list[Any] = [summary(model, solution), ""]
    if count := int(reader.options[0]) if reader.options and reader.options[0].isdecimal() else 0:
        options, after = reader.options[1 : count + 1], reader.options[count + 1 :]
        vbtol = (after[:1] or ["0"]) * (options[1:2] == ["3"])  # which that option announces
        lines += [
            "Options",
            count + 2 * len(vbtol),
            *options,
            *[reader.m] * 2,
            *[reader.n] * 2,
            *vbtol,
        ]
    lines += [*model._duals(solution).tolist(), *model.values(solution).tolist()]
    lines += [f"objno 0 {result_code(solution)}"]
    for name, duals in zip(("lower_bound_duals", "upper_bound_duals"), model._marginals(solution)):
        if model._stated.objective is not None and duals.any():
            lines += [f"suffix {_REAL} {np.count_nonzero(duals)} {len(name) + 1} 0 0", name]
            lines += [f"{place} {dual}" for place, dual in enumerate(duals.tolist()) if dual]
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")


@kept_on_disk()
def run(arguments: Sequence[str]) -> int:
    """0 if it is solved or a `.sol` file says how it ended, 1 if it is not, 2 for bad input."""
    stub, *words = (word for word in arguments if not word.startswith("-AMPL"))
    path = Path(stub if stub.endswith(".nl") else f"{stub}.nl")
    jax.config.update("jax_enable_x64", True)
    try:
        given = _parsed(os.environ.get("jaxvi_options", "")) | _parsed(" ".join(words))  # noqa: SIM112
        options, model = solve_options(given), Model((reader := Reader(path)).statement())
        solution = model.solve(**options)
        print(summary(model, solution))
        if any(word.startswith("-AMPL") for word in arguments):
            _write_sol(path.with_suffix(".sol"), reader, model, solution)
            return 0
    except (OSError, ValueError, TypeError) as error:
        print(f"jaxvi: {error}", file=sys.stderr)
        return 2
    print(f"\n{as_text(listing(model, solution))}")
    return int(not solution.success)
