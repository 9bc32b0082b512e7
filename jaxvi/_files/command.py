"""The `jaxvi` command: AMPL's protocol for solvers, and a listing for people."""

import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from jaxvi._files.listings import as_text, listing
from jaxvi._files.model import Model
from jaxvi._files.nl import Reader
from jaxvi._form.solution import Solution, Status, hints

_OPTIONS: dict[str, Any] = {"tol": float, "max_steps": int, "time_limit": float, "verbose": int}
# The names that PATH and IPOPT have for them.
_ALIASES = {"convergence_tolerance": "tol", "max_iter": "max_steps", "max_cpu_time": "time_limit"}
_ALIASES |= {"major_iteration_limit": "max_steps", "outlev": "verbose"}
_CODES = {Status.SOLVED: 0, Status.INFEASIBLE: 200, Status.MAX_STEPS: 400, Status.TIME_LIMIT: 401}
_FAILURE = 500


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


def _parsed(words: Sequence[str]) -> dict[str, str]:
    """`name=value`, or `name value`."""
    parts = [part for word in words for part in word.split("=", 1) if part]
    if len(parts) % 2:
        raise ValueError(f"Options come as name=value, got {' '.join(words)!r}.")
    return dict(zip(parts[::2], parts[1::2]))


def result_code(solution: Solution) -> int:
    return _CODES.get(Status(int(solution.status)), _FAILURE + int(solution.status))


def summary(model: Model, solution: Solution) -> str:
    """The printed `Solution`, in the model's names."""
    entry = lambda place: model.names[model._kept[place]]
    row = lambda place: model._stated.row_names[model._rows[place][0]]
    first = str(solution).splitlines()[0].removeprefix("Solution: ")
    return " ".join(["jaxvi:", first, *hints(solution, entry, row)])


def _write_sol(path: Path, reader: Reader, model: Model, solution: Solution) -> None:
    count = int(reader.options[0]) if reader.options and reader.options[0].isdecimal() else 0
    options = ["Options", *reader.options[: count + 1]] if count else []
    numbers = [*model._duals(solution).tolist(), *model.values(solution).tolist()]
    sizes = [reader.m, reader.m, reader.n, reader.n] if count else []
    lines = summary(model, solution), "", *options, *sizes, *map(repr, numbers)
    path.write_text("\n".join(map(str, lines)) + f"\nobjno 0 {result_code(solution)}\n", "utf-8")


def run(arguments: Sequence[str]) -> int:
    """0 if it is solved or a `.sol` file says how it ended, 1 if it is not, 2 for bad input."""
    stub, *words = (word for word in arguments if word != "-AMPL")
    path = Path(stub if stub.endswith(".nl") else f"{stub}.nl")
    jax.config.update("jax_enable_x64", True)
    try:
        given = _parsed(shlex.split(os.environ.get("jaxvi_options", ""))) | _parsed(words)  # noqa: SIM112
        options, model = solve_options(given), Model((reader := Reader(path)).statement())
        solution = model.solve(**options)
        print(summary(model, solution))
        if "-AMPL" in arguments:
            _write_sol(path.with_suffix(".sol"), reader, model, solution)
            return 0
    except (OSError, ValueError, TypeError) as error:
        print(f"jaxvi: {error}", file=sys.stderr)
        return 2
    print(f"\n{as_text(listing(model, solution))}")
    return int(not solution.success)
