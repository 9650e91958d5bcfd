"""Telling a copy that was given its full size first, and has not been filled yet."""

import os
from pathlib import Path

_LEAST_BYTES = 4096
_MOST_BYTES = 16 * 2**20


def is_blank_from(path: Path, offset: int | None = None) -> bool:
    """Whether the file goes on past `offset`, and with nothing but zeros. None asks about its very end."""
    with path.open("rb", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        offset = max(size - _LEAST_BYTES, 0) if offset is None else offset
        if size - offset < _LEAST_BYTES:
            return False
        file.seek(size - _LEAST_BYTES)
        if file.read(_LEAST_BYTES).strip(b"\0"):
            return False
        file.seek(offset)
        for _ in range(_MOST_BYTES // 2**16):
            if (block := file.read(2**16)) != bytes(len(block)):
                return False
    return True
