"""One handler for XLA's foreign function interface, which runs a pickled Python function.

JAX's own callbacks belong to one process, so it keeps no program with one on disk. Here the
function travels in the program, as its first operand. The structures follow XLA's `c_api.h`.
"""

import ctypes
import dataclasses
import functools
import hashlib
import math
import pickle
from collections.abc import Callable
from ctypes import POINTER, Structure, c_char, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import numpy as np

_DIGEST = 32  # bytes
_METADATA, _INTERNAL_ERROR = 1, 13
_DTYPES = {1: "?", 4: "i4", 5: "i8", 6: "u1", 8: "u4", 9: "u8", 11: "f4", 12: "f8"}


def _structure(**fields: Any) -> Any:
    """Each begins with its size and a pointer to its extensions."""
    fields = {"struct_size": c_size_t, "extension": c_void_p} | fields
    return type("Structure", (Structure,), {"_fields_": list(fields.items())})


_Version = _structure(major=c_int, minor=c_int)
_Error = _structure(message=c_char_p, code=c_int)
_Api = _structure(
    version=_Version, internal=c_void_p, new_error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))
)
_Buffer = _structure(dtype=c_int, data=c_void_p, rank=c_int64, shape=POINTER(c_int64))
_Buffers = _structure(count=c_int64, kinds=c_void_p, items=POINTER(POINTER(_Buffer)))
_Frame = _structure(
    api=POINTER(_Api), context=c_void_p, stage=c_int, operands=_Buffers, results=_Buffers
)


class _Metadata(Structure):
    _fields_ = ("struct_size", c_size_t), ("version", _Version)


class _Query(Structure):
    _fields_ = (
        ("struct_size", c_size_t),
        ("kind", c_int),
        ("next", c_void_p),
        ("metadata", POINTER(_Metadata)),
    )


@dataclasses.dataclass(frozen=True)
class _Pickled:
    digest: bytes
    data: np.ndarray = dataclasses.field(compare=False)  # lent, so read only in its own call


def packed(fn: Callable[..., Any]) -> np.ndarray:
    data = pickle.dumps(fn)
    return np.frombuffer(hashlib.sha256(data).digest() + data, np.uint8)


@functools.lru_cache(32)
def _unpacked(pickled: _Pickled) -> Callable[..., Any]:
    return pickle.loads(pickled.data.tobytes())


def _arrays(buffers: Any) -> list[np.ndarray]:
    def view(buffer: Any) -> np.ndarray:
        shape, dtype = buffer.shape[: buffer.rank], np.dtype(_DTYPES[buffer.dtype])
        memory: Any = (c_char * (math.prod(shape) * dtype.itemsize)).from_address(buffer.data or 0)
        return np.ndarray(shape, dtype, memory)

    return [view(item.contents) for item in buffers.items[: buffers.count]]


def can_pass(dtype: Any) -> bool:
    return dtype in map(np.dtype, _DTYPES.values())


@ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
def handler(pointer: Any) -> int | None:
    """XLA asks it once for the version that it speaks. It returns an error, or nothing."""
    frame = pointer.contents
    if frame.extension and (query := _Query.from_address(frame.extension)).kind == _METADATA:
        query.metadata.contents.version = frame.api.contents.version
        return None
    try:
        (function, *operands), (result,) = _arrays(frame.operands), _arrays(frame.results)
        pickled = _Pickled(function[:_DIGEST].tobytes(), function[_DIGEST:])
        result[...] = _unpacked(pickled)(*operands)
    except BaseException as error:  # ctypes would drop it, and leave the result unwritten
        message = f"{type(error).__name__}: {error}".encode()
        return frame.api.contents.new_error(
            _Error(ctypes.sizeof(_Error), None, message, _INTERNAL_ERROR)
        )
    return None
