"""Floor 1: makes a given program faster on a CPU, by a compiler and by lanes of instances.

Nothing here changes an answer, and without this folder all else works.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from jaxvi._cpu.batches import in_batch
from jaxvi._cpu.primitive import by_platform

T = TypeVar("T")


def faster(
    portable: Callable[..., T],
    args: Any,
    instead: Callable[..., T] | None = None,
    across_lanes: Callable[..., T] | None = None,
    batch: Any = None,
    result: Any = None,
    **kind: bool,
) -> T:
    """`portable(*args)` elsewhere; on a CPU the same, or `instead`, through our compiler.

    Where instances go side by side, `across_lanes` takes its place. With a `batch` (the flags of
    the batched leaves, its size and its `Work`), `instead` is for one instance. With a `result`,
    that is a loop, whose `args` are its start and its step. `is_batch` says that it picks
    instances out of a batch, and `is_part` that it is to be batched as a part of what calls it.
    """
    own = instead or portable
    on_cpu = own if batch is None else lambda *args: in_batch(own, args, result, *batch)
    return by_platform(on_cpu, portable, args, across_lanes, **kind)
