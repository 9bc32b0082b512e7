"""Readers of the public data sets, for the benchmarks and the tests."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

import jaxvi

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
#: The best known objective of each network of Transportation Networks for Research.
BECKMANN = {
    "Braess": 386,
    "SiouxFalls": 4231335.28710744,
    "Anaheim": 1286032.171096,
    "Barcelona": 1265654.92203176,
    "ChicagoSketch": 17313018.7387477,
}


def read_network(name: str) -> Any:
    """With the weights under which `BECKMANN` holds."""
    weights = dict(toll_weight=0.02, length_weight=0.04) if name == "ChicagoSketch" else {}
    files = (DATA / "tntp" / f"{name}_{part}.tntp" for part in ("net", "trips"))
    return jaxvi.traffic.read_tntp(*files, **weights)


def read_maros_meszaros(folder: Path, sparse: bool = False) -> Iterator[tuple[Any, ...]]:
    """Yields the name, the optimum, the constant, P, q and the polyhedron's arguments."""
    with open(folder / "reference.csv") as file:
        references = list(csv.DictReader(file))
    for row in references:
        data = scipy.io.loadmat(folder / f"{row['name']}.mat")
        P, A = (data[key].tocsr().astype(float) for key in "PA")
        q, low, high = (data[key].astype(float).ravel() for key in "qlu")
        low, high = np.where(low < -9e19, -np.inf, low), np.where(high > 9e19, np.inf, high)
        n = len(q)
        A, lo, hi = A[:-n], low[:-n], high[:-n]
        equal = lo == hi
        above, below = np.isfinite(hi) & ~equal, np.isfinite(lo) & ~equal
        rows = dict(
            G=scipy.sparse.vstack([A[above], -A[below]], "csr"),
            h=np.concatenate([hi[above], -lo[below]]),
        )
        rows.update(A=A[equal], b=lo[equal], lower=low[-n:], upper=high[-n:])
        if not sparse:
            P, rows["G"], rows["A"] = P.toarray(), rows["G"].toarray(), rows["A"].toarray()
        yield row["name"], float(row["objective"]), float(data["r"].item()), P, q, rows
