"""Dataclasses to bytes and back, for sessions and for messages between processes.

The bytes are MessagePack. A dataclass is a map of its fields, and a numeric array is extension
type 1. Unpacking builds only the class that the caller names, so no input can run code.
"""

import dataclasses
import zlib
from typing import Any, TypeVar

import msgpack
import numpy as np

T = TypeVar("T")

UNPACKING_ERRORS = (ValueError, TypeError, OverflowError, zlib.error, msgpack.UnpackException)
"""What bytes that were not made by `pack`, from the class expected, may raise."""

_ARRAY = 1
_MOST_ARRAY_BYTES = 1 << 30
_COMPRESS_FROM_BYTES = 128


def pack(value: Any, compress: bool = False) -> bytes:
    def convert(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            data = item.tobytes()
            compressed = compress and len(data) >= _COMPRESS_FROM_BYTES
            body = zlib.compress(data, 1) if compressed else data
            parts = [item.dtype.str, item.shape, compressed, body]
            return msgpack.ExtType(_ARRAY, msgpack.packb(parts))
        if isinstance(item, np.generic):
            return item.item()
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}

    return msgpack.packb(value, default=convert)


def unpack(data: bytes) -> Any:
    """The plain value: maps, lists, numbers, text and read-only arrays."""
    return msgpack.unpackb(data, ext_hook=_array)


def unpack_as(cls: type[T], data: bytes) -> T:
    return cls(**unpack(data))


def _array(_code: int, data: bytes) -> np.ndarray:
    dtype, shape, compressed, body = msgpack.unpackb(data)
    if compressed:
        body = zlib.decompressobj().decompress(body, _MOST_ARRAY_BYTES)
    return np.frombuffer(body, dtype).reshape(shape)
