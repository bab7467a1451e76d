from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from distroute.wire import pack, unpack

DTYPES = st.sampled_from(["?", "i1", "<i4", ">i8", "u2", "u8", "f4", "<f8", ">f8"])


@given(arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, max_dims=3, min_side=0)))
def test_arrays_come_back_equal_and_fit_for_compiled_code(array):
    back = unpack(pack({"a": [array.T]}))["a"][0]
    np.testing.assert_array_equal(back, array.T)
    assert (back.shape, back.dtype) == (array.T.shape, array.dtype.newbyteorder("="))
    assert back.flags.writeable and back.flags.aligned and back.flags.c_contiguous


def test_the_layout_is_the_documented_one():
    expected = b"i\x02\x01" + b"\x02\x00\x00\x00" + b"\x01\x00\x02\x01"
    assert msgpack.unpackb(pack(np.array([1, 258], np.int16))) == msgpack.ExtType(1, expected)
    assert unpack(pack((np.float32(0.5), np.int64(3), np.bool_(True), None))) == [0.5, 3, True, None]


@pytest.mark.parametrize("value", [np.array(["a"]), np.array([None]), np.array([1j]), {1}, object()])
def test_only_plain_data_is_packed(value):
    with pytest.raises(TypeError, match="cannot be packed"):
        pack(value)


@pytest.mark.parametrize(
    "raw",
    [
        b"",
        pack(np.arange(3))[:-1],
        pack(1) + b"\x00",
        msgpack.packb({1: 2}),
        msgpack.packb(msgpack.ExtType(2, b"u\x01\x00\x00")),
        msgpack.packb(msgpack.ExtType(1, b"O\x08\x00" + bytes(8))),
        msgpack.packb(msgpack.ExtType(1, b"f\x08\x01\xff\xff\xff\xff" + bytes(8))),
        msgpack.packb(msgpack.ExtType(1, b"f")),
        b"\x91" * 5000,
    ],
    ids=range(9),
)
def test_malformed_bytes_are_a_value_error(raw):
    with pytest.raises(ValueError, match="malformed"):
        unpack(raw)


@settings(max_examples=200)
@given(st.integers(0, 70), st.integers(0, 255))
def test_a_changed_byte_raises_nothing_else(place, byte):
    raw = bytearray(pack({"round": 3, "flow": np.ones((2, 3)), "on": np.array([True])}))
    raw[place] = byte
    with suppress(ValueError):
        unpack(bytes(raw))
