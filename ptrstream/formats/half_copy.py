"""Recognise an unfinished copy. Some tools give a file its full size first, and fill it afterwards."""

import os
from pathlib import Path

_MIN_BLANK_BYTES = 4096
_MAX_CHECKED_BYTES = 16 * 2**20


def is_blank_from(path: Path, offset: int | None = None) -> bool:
    """Return whether a file has only zeros after `offset`. With None, only its very end is checked."""
    with path.open("rb", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        offset = max(size - _MIN_BLANK_BYTES, 0) if offset is None else offset
        if size - offset < _MIN_BLANK_BYTES:
            return False
        file.seek(size - _MIN_BLANK_BYTES)
        if file.read(_MIN_BLANK_BYTES).strip(b"\0"):
            return False
        file.seek(offset)
        for _ in range(_MAX_CHECKED_BYTES // 2**16):
            if (block := file.read(2**16)) != bytes(len(block)):
                return False
    return True
