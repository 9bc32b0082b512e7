"""Models from `.nl` files."""

import tempfile
from pathlib import Path

import numpy as np

import jaxvi
from benchmarks.harness import Rows, Settings, once


def _membrane(rows: int, columns: int) -> str:
    """0 <= u with 4.1 u - its neighbours + u^3 - load >= 0, on a grid, as a text file."""
    n, places = rows * columns, np.arange(rows * columns).reshape(rows, columns)
    padded = np.pad(places, 1, constant_values=-1)
    shifts = (0, 1), (1, 0), (1, 2), (2, 1)
    around = np.stack([padded[i : i + rows, j : j + columns].ravel() for i, j in shifts], 1)
    lines = ["g3 1 1 0", f"{n} {n} 0 0 0", f"{n} 0 0 {n}", "0 0", f"{n} 0 0", "0 0 0 1"]
    lines += ["0 0 0 0 0", f"{n + (around >= 0).sum()} 0", "0 0", "0 0 0 0 0"]
    lines += [f"C{i}\no0\no5\nv{i}\nn3\nn{-np.sin(i / 7)}" for i in range(n)]
    lines += ["r", *(f"5 1 {i + 1}" for i in range(n)), "b", *["2 0"] * n]
    for i, others in enumerate(around.tolist()):
        terms = [f"{i} 4.1", *(f"{j} -1" for j in others if j >= 0)]
        lines += [f"J{i} {len(terms)}", *terms]
    return "\n".join(lines) + "\n"


def large_nl(settings: Settings) -> Rows:
    """A sparse nonlinear complementarity problem of 20,000 unknowns, read, compiled and solved."""
    rows, columns = settings.size((100, 200), (10, 20))
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{share}.nl") for share in (10, 1)]
        for path in paths:
            path.write_text(_membrane(rows // int(path.stem), columns))
        (tenth, _), (reading, model) = (once(lambda p=path: jaxvi.read_nl(p)) for path in paths)
    solving, found = once(model.solve)
    u = np.pad(model.values(found).reshape(rows, columns), 1)
    own, around = u[1:-1, 1:-1], u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:]
    value = (4.1 * own - around + own**3).ravel() - np.sin(np.arange(own.size) / 7)
    yield {
        "reading_s": reading,
        "over_a_tenth_of_the_rows": reading / tenth,
        "first_solve_s": solving,
        "solved": found.success,
        "residual": np.abs(np.minimum(own.ravel(), value)).max(),
    }
