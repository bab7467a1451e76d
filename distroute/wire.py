"""Plain data as bytes: msgpack, with NumPy arrays as raw buffers.

An array is extension type 1: a byte for its kind (b, i, u or f), one for its item size and one for its
number of dimensions, each dimension as four bytes, then the items in C order. All is little-endian.
"""

import struct
from typing import Any

import msgpack
import numpy as np

_ARRAY = 1
_NAMES = ("b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8")
_DTYPES = {(name[0].encode(), int(name[1])): np.dtype(f"<{name}") for name in _NAMES}


def pack(data: Any) -> bytes:
    """Encode None, numbers, text, bytes, lists, dictionaries with text keys, and numeric arrays.

    A tuple comes back as a list and a NumPy scalar as a Python number. Anything else is a TypeError.
    """
    return msgpack.packb(data, default=_encode, buf_size=1024)


def unpack(raw: bytes | memoryview) -> Any:
    """Decode, or raise ValueError. Arrays come back aligned and writable, and own their memory."""
    try:
        return msgpack.unpackb(raw, ext_hook=_decode)
    except (ValueError, TypeError, OverflowError, struct.error, msgpack.UnpackException) as error:
        raise ValueError(f"malformed data: {error or type(error).__name__}") from None


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        key = (value.dtype.kind.encode(), value.dtype.itemsize)
        if isinstance(value, np.generic) and key in _DTYPES:
            return value.item()
        if key in _DTYPES:
            head = struct.pack(f"<cBB{value.ndim}I", *key, value.ndim, *value.shape)
            items = np.ascontiguousarray(value, _DTYPES[key]).reshape(-1)
            return msgpack.ExtType(_ARRAY, b"".join((head, items.data)))
        raise TypeError(f"an array of {value.dtype} cannot be packed")
    raise TypeError(f"a {type(value).__name__} cannot be packed")


def _decode(code: int, raw: bytes) -> np.ndarray:
    kind, size, dimensions = struct.unpack_from("<cBB", raw)
    if code != _ARRAY or (kind, size) not in _DTYPES:
        raise ValueError("not a numeric array")
    shape = struct.unpack_from(f"<{dimensions}I", raw, 3)
    items = np.frombuffer(raw, _DTYPES[kind, size], offset=3 + 4 * dimensions).reshape(shape)
    return np.asarray(items.view(np.uint8) != 0) if kind == b"b" else items.copy()
