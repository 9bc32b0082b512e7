"""TNTP flow files: a row for each link, with its two nodes, its flow and its cost."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxvi.traffic.text import File


def write_flows(path: Any, tail: Any, head: Any, flows: Any, costs: Any) -> None:
    rows = zip(*(np.asarray(column).tolist() for column in (tail, head, flows, costs)))
    lines = [f"{int(a)}\t{int(b)}\t{flow!r}\t{cost!r}\n" for a, b, flow, cost in rows]
    Path(path).write_text("".join(["From\tTo\tVolume\tCost\n", *lines]), "ascii")


def read_flows(path: Any) -> dict[str, np.ndarray]:
    """A TNTP flow file as the columns `tail`, `head`, `flow` and `cost`, like `Assignment.table`.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "flow")).write_text("From To Flow Cost\\n7 9 50 6.5")
    ...     print(jaxvi.traffic.read_flows(path)["flow"])
    [50.]
    """
    file, values = File(path), []
    ends: list[list[int]] = []
    for line, text in file.lines:
        if not ends and text[0].isalpha():  # the columns' names
            continue
        if len(fields := re.sub("[:;]", " ", text).split()) != 4:
            cause = f"a row needs 4 numbers (from, to, volume, cost), got {len(fields)}"
            raise file.error(line, cause)
        ends.append([file.name(line, field, "node") for field in fields[:2]])
        values.append([file.number(line, *each) for each in zip(fields[2:], ("volume", "cost"))])
    if not ends:
        raise file.error(None, "there are no flows")
    if file.count("NUMBER OF LINKS", len(ends)) != len(ends):
        raise file.disagrees("NUMBER OF LINKS", f"the file has {len(ends)} links")
    columns = *np.array(ends, np.int64).T, *np.array(values).T
    return dict(zip(("tail", "head", "flow", "cost"), columns))
