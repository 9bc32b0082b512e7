"""The public data sets, which live beside the checkout and not in it."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared/data is absent")


def siconos():
    return json.loads((FOLDER / "siconos-lcp.json").read_text())


def maros_meszaros():
    """Yields the name, the optimum, the constant, P, q and the polyhedron's arguments."""
    with open(FOLDER / "maros-meszaros" / "reference.csv") as file:
        references = list(csv.DictReader(file))
    for row in references:
        data = scipy.io.loadmat(FOLDER / "maros-meszaros" / f"{row['name']}.mat")
        P, A = (data[key].toarray().astype(float) for key in "PA")
        q, low, high = (data[key].astype(float).ravel() for key in "qlu")
        low, high = np.where(low < -9e19, -np.inf, low), np.where(high > 9e19, np.inf, high)
        n = len(q)
        A, lo, hi = A[:-n], low[:-n], high[:-n]
        equal = lo == hi
        above, below = np.isfinite(hi) & ~equal, np.isfinite(lo) & ~equal
        rows = dict(G=np.vstack([A[above], -A[below]]), h=np.concatenate([hi[above], -lo[below]]))
        rows.update(A=A[equal], b=lo[equal], lower=low[-n:], upper=high[-n:])
        yield row["name"], float(row["objective"]), float(data["r"].item()), P, q, rows
