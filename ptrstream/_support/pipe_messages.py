"""Send Python objects through a pipe, without copying their numpy arrays.

A message has several parts: a pickle, and then the memory of each array. On the pipe, their number and their
sizes come first.
"""

import io
import pickle
import struct
from typing import Any

import numpy as np

Parts = list[memoryview]

# A sender whose memory is damaged may state any size.
_MAX_PARTS = 2**20
_MAX_PART_BYTES = 2**36
_COUNT = struct.Struct("<QQ")
"""The number of arrays, and the size of the pickle."""


def pack(message: object) -> Parts:
    """Return the parts of a message. They share the memory of its arrays."""
    arrays: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(message, protocol=5, buffer_callback=arrays.append)
    return [memoryview(pickled), *(array.raw() for array in arrays)]


def unpack(parts: Parts) -> Any:
    """Return the message that `pack` was given. Its arrays share the memory of the parts."""
    return pickle.loads(parts[0], buffers=parts[1:])


def write_parts(pipe: io.FileIO, parts: Parts) -> None:
    """Write a message to an unbuffered pipe."""
    pickled, *arrays = parts
    sizes = struct.pack(f"<{len(arrays)}Q", *map(len, arrays))
    for rest in (memoryview(_COUNT.pack(len(arrays), len(pickled)) + sizes + pickled), *arrays):
        while rest:
            rest = rest[pipe.write(rest) :]


def read_parts(pipe: io.FileIO) -> Parts:
    """Wait for a message. Raises EOFError if the pipe is closed, and ValueError for an absurd size."""
    arrays, pickled_bytes = _COUNT.unpack(_read(pipe, _COUNT.size))
    if arrays > _MAX_PARTS:
        raise ValueError("the message has too many parts")
    sizes = struct.unpack(f"<{arrays}Q", _read(pipe, 8 * arrays))
    return [_read(pipe, size) for size in (pickled_bytes, *sizes)]


def _read(pipe: io.FileIO, size: int) -> memoryview:
    if size > _MAX_PART_BYTES:
        raise ValueError("the message is too long")
    # Unlike bytearray, np.empty does not first fill the memory with zeros.
    whole = rest = np.empty(size, np.uint8).data
    while rest:
        count = pipe.readinto(rest)
        if not count:
            raise EOFError
        rest = rest[count:]
    return whole
