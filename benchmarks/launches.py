"""Count what a GPU would do, from the text of a program that XLA has compiled for one.

A launch is a kernel, a copy or a call of a library. The device waits for the host at each test of
a loop whose length XLA cannot see, and at each branch.
"""

import collections
import re
from collections.abc import Iterator
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?%([\w.\-]+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.\-]+) = .*?[\]})] ([a-z][\w\-]*)\(")
_LAUNCHES = {"fusion", "copy", "copy-start", "custom-call", "sort"}
_BODIES = r"(?:condition|body|to_apply|true_computation|false_computation)=%([\w.\-]+)"


class Part(NamedTuple):
    """A program, or one of its loops or branches."""

    kind: str  # "program", "loop", "block" (a loop of known length) or "branch"
    passes: int  # of a block
    own: collections.Counter[str]  # its launches, without those of its parts
    parts: list["Part"]
    scope: str  # the names that JAX gave it

    def walk(self) -> Iterator["Part"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def launches(self, name: str | None = None) -> int:
        """In one pass that takes no branch, and no pass of a loop of unknown length."""
        own = self.own[name] if name else self.own.total()
        return own + sum(p.passes * p.launches(name) for p in self.parts if p.kind == "block")

    def waits(self) -> int:
        """In the same pass, with a loop's own test."""
        inner = (p.passes * p.waits() if p.kind == "block" else 1 for p in self.parts)
        return (self.kind == "loop") + sum(inner)

    def outline(self, depth: int = 0) -> str:
        passes = f" x{self.passes}" if self.kind == "block" else ""
        line = f"{'  ' * depth}{self.kind}{passes}: {dict(self.own)}"
        return "\n".join([line, *(part.outline(depth + 1) for part in self.parts)])


def parsed(text: str) -> Part:
    computations: dict[str, list[tuple[str, str]]] = {}
    for line in text.splitlines():
        if header := _HEADER.match(line):
            current = computations.setdefault("ENTRY" if header[1] else header[2], [])
        elif found := _INSTRUCTION.match(line):
            is_copy = found[2].startswith("copy") or found[1].startswith("copy")
            current.append(("copy" if is_copy and found[2] in _LAUNCHES else found[2], line))

    def part(kind: str, names: list[str], line: str = "", passes: int = 1) -> Part:
        scope = re.search(r'op_name="(.*?)"', line)
        whole = Part(kind, passes, collections.Counter(), [], scope[1] if scope else "")
        for operation, line in (each for name in names for each in computations[name]):
            bodies = re.findall(_BODIES, line)
            if operation in _LAUNCHES:
                target = re.search(r'custom_call_target="(.*?)"', line)
                whole.own[target[1] if target else operation] += 1
            elif operation == "while" and (n := re.search(r"known_trip_count\D*(\d+)", line)):
                # The host counts the passes itself, and never runs the test.
                body = re.findall(r"body=%([\w.\-]+)", line)
                whole.parts.append(part("block", body, line, int(n[1])))
            elif operation in ("while", "call"):
                whole.parts.append(part("loop" if operation == "while" else "block", bodies, line))
            elif operation == "conditional":
                listed = re.search(r"branch_computations=\{(.*?)\}", line)
                bodies = re.findall(r"%([\w.\-]+)", listed[1]) if listed else bodies
                whole.parts.append(part("branch", bodies, line))
        return whole

    return part("program", ["ENTRY"])
