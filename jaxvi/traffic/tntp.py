"""Read the text files of Transportation Networks for Research."""

import collections
import decimal
import math
import re
from typing import Any

import numpy as np

from jaxvi.traffic.network import Network
from jaxvi.traffic.paths import Graph
from jaxvi.traffic.text import File

_COLUMNS = "tail", "head", "capacity", "length", "free-flow time", "b", "power"
_ORIGIN = re.compile(r"origin\s*([^\s:;]*)\s*:?(.*)", re.IGNORECASE)
_TOLL = 8  # its column
_SPARE_NODES = 1000  # nodes that a header may claim beyond those that the links could touch


def _check_names(file: File, ends: list[list[int]]) -> None:
    """Nodes may have names of their own, but no more of them than the header counts."""
    count, lines = file.count("NUMBER OF NODES"), [line for line, _ in file.lines]
    uses = collections.Counter(name for pair in ends for name in pair)
    strays = [name for name in uses if not 1 <= name <= count]
    suspect = min(reversed(strays), key=uses.__getitem__, default=None)
    # Among nodes that are numbered, one stray name on one link is a slip.
    is_slip = len(strays) == 1 and uses[strays[0]] == 1 and len(uses) < count
    if len(uses) > count or is_slip:
        line = next(line for line, pair in zip(lines, ends) if suspect in pair)
        cause = f"<NUMBER OF NODES> is {count}, and with this one the links name {len(uses)}"
        raise file.error(line, f"unknown node {suspect}; {cause}")


def _read_links(file: File, has_tolls: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each link's two ends; and its other numbers, with its toll last."""
    zones, nodes, count = (file.count(f"NUMBER OF {name}") for name in ("ZONES", "NODES", "LINKS"))
    if zones > nodes:
        raise file.disagrees("NUMBER OF ZONES", f"zones are nodes, and there are {nodes:,} nodes")
    if nodes > 2 * count + _SPARE_NODES:
        name = "NUMBER OF ZONES" if zones == nodes else "NUMBER OF NODES"
        raise file.disagrees(name, f"{count:,} links cannot join that many zones and nodes")
    ends, rows, width = [], [], None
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
        ends.append([file.name(line, field, "node") for field in fields[:2]])
        values = [file.number(line, field, name) for field, name in zip(fields[2:], _COLUMNS[2:])]
        if values[0] == 0 and values[2] > 0 and values[3] > 0 and values[4] > 0:
            raise file.error(line, "the capacity is 0 on a link that congests (b > 0)")
        if has_tolls and len(fields) <= _TOLL:
            raise file.error(
                line, f"tolls have a weight, but there is no column {_TOLL + 1} for them"
            )
        rows.append([*values, file.number(line, fields[_TOLL], "toll") if has_tolls else 0])
    if len(rows) != count or not count:
        cut = "; it may be truncated" if len(rows) < count else ""
        raise file.disagrees("NUMBER OF LINKS", f"the file has {len(rows)} links{cut}")
    _check_names(file, ends)
    return np.array(ends, np.int64), np.array(rows)


def _weight(file: File, name: str, given: Any, header: str) -> float:
    if given is None:
        line, text = file.headers.get(header, (0, "0"))
        return file.number(line, text, f"header <{header}>")
    if np.shape(given) != () or isinstance(given, str):
        raise TypeError(f"`{name}` must be a number or None, got {given!r}.")
    if not 0 <= float(given) < math.inf:
        raise ValueError(f"`{name}` must be finite and not negative, got {given}.")
    return float(given)


class _Zones:
    """They are numbered from 1, unless the nodes have names of their own."""

    def __init__(self, net: File, ends: np.ndarray) -> None:
        self.count, self.seen = net.count("NUMBER OF ZONES"), set[int]()
        is_numbered = ends.min() >= 1 and ends.max() <= net.count("NUMBER OF NODES")
        self.names = set() if is_numbered else set(ends.ravel().tolist())

    def read(self, file: File, line: int, text: str, what: str) -> int:
        name = file.name(line, text, what)
        if name not in self.seen:
            if name not in self.names and not 1 <= name <= self.count:
                cause = (
                    "no link has it" if self.names else f"the header numbers them 1 to {self.count}"
                )
                raise file.error(line, f"unknown {what} {text}; {cause}")
            if len(self.seen) == self.count:
                cause = f"<NUMBER OF ZONES> is {self.count}, and so many came before"
                raise file.error(line, f"unknown {what} {text}; {cause}")
            self.seen.add(name)
        return name


def _read_trips(file: File, zones: _Zones) -> dict[tuple[int, int], tuple[float, int]]:
    """Each pair's trips, and the line that gives them."""
    if file.count("NUMBER OF ZONES", zones.count) != zones.count:
        raise file.disagrees("NUMBER OF ZONES", f"the network has {zones.count} zones")
    trips: dict[tuple[int, int], tuple[float, int]] = {}
    origin = None
    for line, text in file.lines:
        if found := _ORIGIN.fullmatch(text):
            origin, text = zones.read(file, line, found[1], "origin zone"), found[2]
        for entry in filter(str.strip, text.split(";")):
            parts = [part.strip() for part in entry.split(":")]
            if origin is None or len(parts) != 2 or not all(parts):
                expected = "`Origin k`" if origin is None else "`destination : trips;`"
                raise file.error(
                    line,
                    f"expected {expected}, got {entry.strip()[:40]!r}; the file may be truncated",
                )
            pair = origin, zones.read(file, line, parts[0], "destination zone (node)")
            if pair in trips:
                raise file.error(line, f"the trips from {pair[0]} to {pair[1]} are given twice")
            trips[pair] = file.number(line, parts[1], "number of trips"), line
    if origin is None:
        raise file.error(None, "there is no `Origin` line; the file is truncated or holds no trips")
    _check_total(file, math.fsum(amount for amount, _ in trips.values()))
    return trips


def _check_total(file: File, total: float) -> None:
    """A header is only as exact as its digits."""
    may_be_cut = True
    if "TOTAL OD FLOW" in file.headers:
        line, text = file.headers["TOTAL OD FLOW"]
        stated = file.number(line, text, "header <TOTAL OD FLOW>")
        last_digit = 10.0 ** min(int(decimal.Decimal(text).as_tuple().exponent), 300)
        if abs(total - stated) > max(0.5 * last_digit + 1e-12 * stated, 1e-6 * stated):
            cut = "; the file may be truncated" if total < stated else ""
            raise file.disagrees("TOTAL OD FLOW", f"the trips add up to {total:.10g}{cut}")
        entries = [text for _, text in file.lines[:-1] if ":" in text]
        is_rough = last_digit > 1 and total < (1 - 1e-6) * stated
        may_be_cut = is_rough and bool(entries) and all(text.endswith(";") for text in entries)
    line, text = file.lines[-1]
    if may_be_cut and total and ":" in text and not text.endswith(";"):
        raise file.error(line, "the last entry has no `;`; the file may be truncated")


def read_tntp(
    net: Any, trips: Any, *, toll_weight: float | None = None, length_weight: float | None = None
) -> Network:
    """The network in the file `net`, with the demand in the file `trips`.

    Links keep the file's order and node names. Pairs with no trips, and trips within one zone,
    are left out. A link's `fixed_cost` is toll_weight toll + length_weight length; a weight left
    at None is the header <TOLL FACTOR> or <DISTANCE FACTOR>, else 0. A faulty file raises a
    `ValueError` that names it, the line and the cause.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     net, trips = pathlib.Path(folder, "net"), pathlib.Path(folder, "trips")
    ...     counts = "<NUMBER OF ZONES> 2\\n<NUMBER OF NODES> 2\\n<NUMBER OF LINKS> 1\\n"
    ...     _ = net.write_text(counts + "1 2 900 1 6 0.15 4 ;")
    ...     _ = trips.write_text("Origin 1\\n2 : 50;")
    ...     print(jaxvi.traffic.read_tntp(net, trips).demand)
    [50.]
    """
    net_file = File(net)
    toll_weight = _weight(net_file, "toll_weight", toll_weight, "TOLL FACTOR")
    length_weight = _weight(net_file, "length_weight", length_weight, "DISTANCE FACTOR")
    ends, values = _read_links(net_file, toll_weight > 0)
    (tail, head), (capacity, length, time, b, power, toll) = ends.T, values.T
    trips_file = File(trips)
    given = _read_trips(trips_file, _Zones(net_file, ends))
    pairs = sorted(pair for pair, (amount, _) in given.items() if amount and pair[0] != pair[1])
    origin, destination = np.array(pairs, np.int64).reshape(-1, 2).T
    demand = np.array([given[pair][0] for pair in pairs], float)
    first = net_file.count("FIRST THRU NODE", min(1, int(ends.min())))
    fixed = toll_weight * toll + length_weight * length
    network = Network(
        tail, head, capacity, time, origin, destination, demand, b, power, first, fixed
    )
    if len(lost := Graph(network).unreachable(time)):
        pair = pairs[lost[0]]
        cause = f"there is no route in {net_file.path} for the trips from {pair[0]} to {pair[1]}"
        raise trips_file.error(given[pair][1], cause)
    return network
