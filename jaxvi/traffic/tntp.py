"""Read the text files of Transportation Networks for Research."""

import codecs
import decimal
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxvi.traffic.network import Network
from jaxvi.traffic.paths import unreachable

_COLUMNS = "tail", "head", "capacity", "length", "free-flow time", "b", "power"
_HEADER = re.compile(r"<([^>]*)>(.*)")
_ORIGIN = re.compile(r"origin\s*([^\s:;]*)\s*:?(.*)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_SPARE_NODES = 1000  # nodes that a header may claim beyond those that the links could touch


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", "replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


class _File:
    """A file's headers and numbered lines, without comments."""

    def __init__(self, path: Any) -> None:
        self.path = Path(path)
        self.headers: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        text = _decoded(self.path.read_bytes()).replace("\ufeff", "").rstrip("\x1a")
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
            line = re.split("[~#]", line)[0].strip()
            if header := _HEADER.fullmatch(line):
                self.headers[" ".join(header[1].upper().split())] = number, header[2].strip(" \t;")
            elif line.strip("; \t"):
                self.lines.append((number, line))

    def error(self, line: int | None, cause: str) -> ValueError:
        return ValueError(f"{self.path}{f', line {line}' if line else ''}: {cause}.")

    def number(self, line: int, text: str, name: str) -> float:
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise self.error(line, f"the {name} must be a finite number, got {text[:40]!r}")
        if float(text) < 0:
            raise self.error(line, f"the {name} is negative: {text}")
        return float(text)

    def index(self, line: int, text: str, name: str, count: int) -> int:
        value = self.number(line, text, name)
        if value % 1 or not 1 <= value <= count:
            raise self.error(line, f"unknown {name} {text}; the header numbers them 1 to {count}")
        return int(value)

    def count(self, name: str, default: int | None = None) -> int:
        if name not in self.headers:
            if default is None:
                raise self.error(
                    None,
                    f"the header <{name}> is missing; the file is truncated or not a TNTP network",
                )
            return default
        line, text = self.headers[name]
        if (value := self.number(line, text, f"header <{name}>")) % 1:
            raise self.error(line, f"<{name}> must be a whole number, got {text}")
        return int(value)

    def disagrees(self, name: str, truth: str) -> ValueError:
        line, text = self.headers[name]
        return self.error(line, f"<{name}> is {text}, but {truth}")


def _read_links(file: _File) -> np.ndarray:
    zones, nodes, count = (file.count(f"NUMBER OF {name}") for name in ("ZONES", "NODES", "LINKS"))
    if zones > nodes:
        raise file.disagrees("NUMBER OF ZONES", f"zones are nodes, and there are {nodes:,} nodes")
    if nodes > 2 * count + _SPARE_NODES:
        name = "NUMBER OF ZONES" if zones == nodes else "NUMBER OF NODES"
        raise file.disagrees(name, f"{count:,} links cannot join that many zones and nodes")
    rows, width = [], None
    for line, text in file.lines:
        row, ended, rest = text.partition(";")
        fields = row.split()
        if rest.strip("; \t"):
            raise file.error(line, "there is text after the `;` that ends a link")
        width = width or (len(fields), bool(ended))
        if len(fields) < len(_COLUMNS) or (not ended and len(fields) < width[0]):
            cause = f"a link needs {max(width[0], len(_COLUMNS))} numbers, got {len(fields)}"
            raise file.error(line, f"{cause}; the line may be truncated")
        if len(fields) != width[0]:
            raise file.error(
                line, f"this link has {len(fields)} numbers, but the first has {width[0]}"
            )
        ends = [file.index(line, field, "node", nodes) for field in fields[:2]]
        values = [file.number(line, field, name) for field, name in zip(fields[2:], _COLUMNS[2:])]
        if values[0] == 0 and values[3] > 0:
            raise file.error(line, "the capacity is 0 on a link that congests (b > 0)")
        rows.append(ends + values)
    if len(rows) != count or not count:
        cut = "; it may be truncated" if len(rows) < count else ""
        raise file.disagrees("NUMBER OF LINKS", f"the file has {len(rows)} links{cut}")
    return np.array(rows)


def _read_trips(file: _File, zones: int) -> dict[tuple[int, int], tuple[float, int]]:
    """Each pair's trips, and the line that gives them."""
    if file.count("NUMBER OF ZONES", zones) != zones:
        raise file.disagrees("NUMBER OF ZONES", f"the network has {zones} zones")
    trips: dict[tuple[int, int], tuple[float, int]] = {}
    origin = None
    for line, text in file.lines:
        if found := _ORIGIN.fullmatch(text):
            origin, text = file.index(line, found[1], "origin zone", zones), found[2]
        for entry in filter(str.strip, text.split(";")):
            parts = [part.strip() for part in entry.split(":")]
            if origin is None or len(parts) != 2 or not all(parts):
                expected = "`Origin k`" if origin is None else "`destination : trips;`"
                raise file.error(
                    line,
                    f"expected {expected}, got {entry.strip()[:40]!r}; the file may be truncated",
                )
            pair = origin, file.index(line, parts[0], "destination zone (node)", zones)
            if pair in trips:
                raise file.error(line, f"the trips from {pair[0]} to {pair[1]} are given twice")
            trips[pair] = file.number(line, parts[1], "number of trips"), line
    if origin is None:
        raise file.error(None, "there is no `Origin` line; the file is truncated or holds no trips")
    total = math.fsum(amount for amount, _ in trips.values())
    if "TOTAL OD FLOW" in file.headers:
        line, text = file.headers["TOTAL OD FLOW"]
        stated = file.number(line, text, "header <TOTAL OD FLOW>")
        last_digit = 10.0 ** min(int(decimal.Decimal(text).as_tuple().exponent), 0)
        if abs(total - stated) > max(0.5 * last_digit, 1e-6 * stated):
            cut = "; the file may be truncated" if total < stated else ""
            raise file.disagrees("TOTAL OD FLOW", f"the trips add up to {total:.10g}{cut}")
    elif trips and ":" in file.lines[-1][1] and not file.lines[-1][1].endswith(";"):
        raise file.error(file.lines[-1][0], "the last entry has no `;`; the file may be truncated")
    return trips


def read_tntp(net: Any, trips: Any) -> Network:
    """The network in the file `net`, with the demand in the file `trips`.

    Links keep the file's order and node numbers. Pairs with no trips, and trips within one
    zone, are left out. Lengths, speeds and the toll column are not read: pass tolls to `assign`.
    A faulty file raises a `ValueError` that names it, the line and the cause.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     net, trips = pathlib.Path(folder, "net"), pathlib.Path(folder, "trips")
    ...     counts = "<NUMBER OF ZONES> 2\\n<NUMBER OF NODES> 2\\n<NUMBER OF LINKS> 1\\n"
    ...     _ = net.write_text(counts + "1 2 900 1 6 0.15 4 ;")
    ...     _ = trips.write_text("Origin 1\\n2 : 50;")
    ...     print(jaxvi.traffic.read_tntp(net, trips).demand)
    [50.]
    """
    net_file = _File(net)
    tail, head, capacity, _, time, b, power = _read_links(net_file).T
    trips_file = _File(trips)
    given = _read_trips(trips_file, net_file.count("NUMBER OF ZONES"))
    pairs = sorted(pair for pair, (amount, _) in given.items() if amount and pair[0] != pair[1])
    origin, destination = np.array(pairs, int).reshape(-1, 2).T
    demand = np.array([given[pair][0] for pair in pairs], float)
    links = tail.astype(int), head.astype(int), capacity, time
    network = Network(
        *links, origin, destination, demand, b, power, net_file.count("FIRST THRU NODE", 1)
    )
    if len(lost := unreachable(network)):
        pair = pairs[lost[0]]
        cause = f"there is no route in {net_file.path} for the trips from {pair[0]} to {pair[1]}"
        raise trips_file.error(given[pair][1], cause)
    return network
