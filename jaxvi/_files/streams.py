"""The letters and numbers of an `.nl` file, in its text and its binary form."""

import io
import math
import re
import struct
from pathlib import Path
from typing import Any

HEADER_LINES = 10
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.ASCII | re.IGNORECASE)


def decoded(raw: bytes) -> str:
    """UTF-8, UTF-16 or Latin-1, with or without a mark. A table of numbers is no language."""
    # Not at the top, so that a machine with JAX alone can solve, and run the timing report.
    from charset_normalizer import from_bytes  # noqa: PLC0415

    codecs = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
    lenient: Any = dict(threshold=2.0, language_threshold=1.0, preemptive_behaviour=False)
    return str(from_bytes(raw, cp_isolation=codecs, **lenient).best())


class Text:
    """A record is a line, without its comment."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.lines, self.number = path, io.StringIO(text, newline=None), 0
        self.words: list[str] = []

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.number}: {cause}.")

    def _next(self) -> bool:
        if self.words:
            raise self.error(f"{self.words[-1][:40]!r} is one entry too many")
        while not self.words and (line := self.lines.readline()):
            self.number += 1
            self.words = line.partition("#")[0].split()[::-1]
            if self.words and not line.endswith("\n") and "#" not in line:
                raise self.error("the line has no end, so the file may be cut off")
        return bool(self.words)

    def record(self) -> None:
        if not self._next():
            raise self.error("the file is cut off")

    def letter(self, may_end: bool = False) -> str:
        """The first of the next record; empty at the end of the file."""
        if not may_end:
            self.record()
        elif not self._next():
            return ""
        word = self.words.pop()
        self.words += [word[1:]] * (len(word) > 1)
        return word[0]

    def word(self) -> str:
        if not self.words:
            raise self.error("an entry is missing")
        return self.words.pop()

    def integer(self) -> int:
        if not (word := self.word()).removeprefix("-").isdecimal() or len(word) > 18:
            raise self.error(f"expected a whole number, got {word[:40]!r}")
        return int(word)

    def real(self, letter: str = "n") -> float:
        if not _NUMBER.fullmatch(word := self.word()):
            raise self.error(f"expected a number, got {word[:40]!r}")
        return float(word)


class Binary(Text):
    """After a header in text, numbers follow each other with no marks."""

    def __init__(self, path: Path, data: bytes) -> None:
        *header, self.data = data.split(b"\n", HEADER_LINES)
        super().__init__(path, b"\n".join([*header, b""]).decode("latin-1"))
        self.order, self.place = "", 0
        self.first = len(data) - len(self.data)

    def error(self, cause: str) -> ValueError:
        if not self.order:
            return super().error(cause)
        return ValueError(f"{self.path}, byte {self.first + self.place}: {cause}.")

    def _take(self, code: str) -> float:
        if self.place + (size := struct.calcsize(self.order + code)) > len(self.data):
            raise self.error("the file is cut off")
        self.place += size
        return struct.unpack_from(self.order + code, self.data, self.place - size)[0]

    def record(self) -> None:
        if not self.order:
            super().record()

    def letter(self, may_end: bool = False) -> str:
        if not self.order:
            return super().letter()
        return "" if may_end and self.place == len(self.data) else chr(int(self._take("B")))

    def word(self) -> str:
        if not self.order:
            return super().word()
        return "".join(self.letter() for _ in range(self.integer()))

    def integer(self) -> int:
        return int(self._take("i")) if self.order else super().integer()

    def real(self, letter: str = "n") -> float:
        if math.isnan(value := self._take({"s": "h", "l": "i"}.get(letter, "d"))):
            raise self.error("a number is NaN")
        return float(value)


def opened(path: Path) -> Text:
    data = path.read_bytes()
    return Binary(path, data) if re.match(rb"b[\d \t]", data) else Text(path, decoded(data))


def names(path: Path, count: int, otherwise: str) -> list[str]:
    """One a line, from a `.col` or `.row` file; numbered ones where there is none.

    After the variables come the defined ones, and after the rows the objectives.
    """
    if not path.exists():
        return [f"{otherwise}[{i + 1}]" for i in range(count)]
    found = [
        name for line in re.split(r"[\r\n]", decoded(path.read_bytes())) if (name := line.strip())
    ]
    if len(found) < count:
        raise ValueError(f"{path} has {len(found)} names, where the model needs {count}.")
    return found[:count]
