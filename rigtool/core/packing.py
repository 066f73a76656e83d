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
"""What unpacking may raise if the bytes are damaged, or hold another class than was expected."""

_ARRAY_EXTENSION_TYPE = 1
_MAX_ARRAY_BYTES = 1 << 30
_MIN_COMPRESSED_BYTES = 128


def pack(value: Any, compress: bool = False) -> bytes:
    """Serialise a value, which may hold dataclasses and NumPy arrays.

    Args:
        compress: whether to compress all but the smallest arrays with zlib.
    """

    def convert(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            data = item.tobytes()
            compressed = compress and len(data) >= _MIN_COMPRESSED_BYTES
            body = zlib.compress(data, 1) if compressed else data
            parts = [item.dtype.str, item.shape, compressed, body]
            return msgpack.ExtType(_ARRAY_EXTENSION_TYPE, msgpack.packb(parts))
        if isinstance(item, np.generic):
            return item.item()
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}

    return msgpack.packb(value, default=convert)


def unpack(data: bytes) -> Any:
    """Deserialise bytes to plain values: dicts, lists, numbers, text and read-only arrays."""
    return msgpack.unpackb(data, ext_hook=_unpack_array)


def unpack_as(cls: type[T], data: bytes) -> T:
    """Deserialise bytes to the dataclass `cls`. Any dataclass nested in it stays a dict."""
    return cls(**unpack(data))


def _unpack_array(_code: int, data: bytes) -> np.ndarray:
    dtype, shape, compressed, body = msgpack.unpackb(data)
    if compressed:
        body = zlib.decompressobj().decompress(body, _MAX_ARRAY_BYTES)
    return np.frombuffer(body, dtype).reshape(shape)
