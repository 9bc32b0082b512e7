"""A text file in the TNTP format, however it was saved."""

import decimal
import math
import re
from pathlib import Path
from typing import Any

from jaxvi._files.streams import decoded

_HEADER = re.compile(r"<([^>]*)>(.*)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_MAY_BE_INFINITE = "free-flow time", "cost"  # of a link that is closed


class File:
    """A file's headers and numbered lines, without comments."""

    def __init__(self, path: Any) -> None:
        self.path = Path(path)
        self.headers: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        text = decoded(self.path.read_bytes()).replace("\ufeff", "").rstrip("\x1a")
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
            line = re.split("[~#]", line)[0].strip()
            if header := _HEADER.fullmatch(line):
                self.headers[" ".join(header[1].upper().split())] = number, header[2].strip(" \t;")
            elif line.strip("; \t"):
                self.lines.append((number, line))

    def error(self, line: int | None, cause: str) -> ValueError:
        return ValueError(f"{self.path}{f', line {line}' if line else ''}: {cause}.")

    def number(self, line: int, text: str, name: str) -> float:
        if name in _MAY_BE_INFINITE and text.lower().removeprefix("+") in ("inf", "infinity"):
            return math.inf
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise self.error(line, f"the {name} must be a finite number, got {text[:40]!r}")
        if float(text) < 0:
            raise self.error(line, f"the {name} is negative: {text}")
        return float(text)

    def name(self, line: int, text: str, what: str) -> int:
        """That of a node: a whole number, which may be too long for a float."""
        if text.isascii() and text.isdigit() and len(text) < 19:
            return int(text)
        if self.number(line, text, what) >= 2**63 or (value := decimal.Decimal(text)) % 1:
            raise self.error(line, f"unknown {what} {text}; a name is a whole number below 2^63")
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
