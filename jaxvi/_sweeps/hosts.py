"""What the processes of a `jax.distributed` job tell each other."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from jaxvi._jax.internals import all_gathered

_BLOCK = 2**24  # bytes that each process sends at a time


def _gathered(array: np.ndarray) -> np.ndarray:
    """Every process's array, stacked. It travels as bytes, whatever JAX makes of its dtype."""
    sent = np.frombuffer(array.tobytes(), np.uint8)
    got = np.ascontiguousarray(all_gathered(sent))
    return got.view(array.dtype).reshape(-1, *array.shape)


@contextlib.contextmanager
def together() -> Iterator[None]:
    """If the block fails in one process it fails in all, so that none waits for ever."""
    if jax.process_count() == 1:
        yield
        return
    try:
        yield
    except Exception:
        _gathered(np.array([True]))
        raise
    if (failed := _gathered(np.array([False]))).any():
        raise RuntimeError(f"The sweep failed in process {failed.argmax()}; see the error there.")


def agreed_chunk(chunk: int, count: int) -> int:
    """The smallest that any process chose, since all must cut the cases in the same places."""
    if jax.process_count() == 1:
        return chunk
    chunks, counts = _gathered(np.array([chunk, count], np.int64)).T
    if (counts != count).any():
        raise ValueError(
            f"Every process must pass the same `cases`, but they have {counts.tolist()}."
        )
    return int(chunks.min())


def owners(held: np.ndarray) -> np.ndarray:
    """For each case the first process that holds its result, or -1."""
    if jax.process_count() == 1:
        return held.astype(np.int32) - 1
    everyone = _gathered(held)
    return np.where(everyone.any(0), everyone.argmax(0), -1).astype(np.int32)


def share(buffers: list[np.ndarray], owner: np.ndarray) -> None:
    """Fill in, from their owners, the results that other processes hold."""
    for buffer in buffers if jax.process_count() > 1 else ():
        rows = max(1, _BLOCK // max(1, buffer[0].nbytes))
        for start in range(0, len(buffer) if buffer.size else 0, rows):
            block = buffer[start : start + rows]
            block[:] = _gathered(block)[owner[start : start + rows], np.arange(len(block))]
