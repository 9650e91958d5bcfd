"""The folder in which finished results wait, so that a run that was stopped can resume."""

import contextlib
import dataclasses
import hashlib
import os
import re
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path

from ptrstream._support.program_digest import program_digest
from ptrstream.model import InputError

_OURS = re.compile(r"[0-9a-f]{40}\.(done|\d+-\d+)")


class WorkFolder:
    """Keeps one file for each finished task. `key` stands for the settings that the tasks ran under."""

    def __init__(self, path: Path, key: str) -> None:
        self._path = path
        self._key = key

    def name(self, item: object) -> str:
        """Return a result's name. It changes with the settings, the program, the item and its files."""
        identity = repr((program_digest(), self._key, item, list(_stamps(item))))
        return hashlib.sha256(identity.encode(errors="backslashreplace")).hexdigest()[:40]

    def has(self, name: str) -> bool:
        return (self._path / f"{name}.done").is_file()

    def keep(self, name: str, data: bytes) -> None:
        """Save a result. It gets its name only when it is whole."""
        partial = self._path / f"{name}.{os.getpid()}-{threading.get_ident()}"
        try:
            self._path.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.write(_checksum(data))
                file.write(data)
            partial.replace(self._path / f"{name}.done")
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise InputError(f"{self._path}: cannot keep finished work here: {error.strerror}") from None

    def read(self, name: str) -> bytes | None:
        """Return a kept result, or None if it is gone or damaged, as after a power cut."""
        try:
            with (self._path / f"{name}.done").open("rb") as file:
                checksum, data = file.read(4), file.read()
        except OSError:
            return None
        return data if checksum == _checksum(data) else None


def discard(work: Path) -> None:
    """Remove the kept results, and the folder unless it holds anything else."""
    with contextlib.suppress(OSError):
        for path in work.iterdir():
            if _OURS.fullmatch(path.name):
                path.unlink()
        work.rmdir()


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data, 1).to_bytes(4, "little")


def _stamps(item: object) -> Iterator[object]:
    if isinstance(item, Path):
        try:
            status = item.stat()
            yield str(item.absolute()), status.st_size, status.st_mtime_ns
        except OSError:
            yield None
    elif isinstance(item, tuple | list):
        for part in item:
            yield from _stamps(part)
    elif dataclasses.is_dataclass(item):
        for field in dataclasses.fields(item):
            yield from _stamps(getattr(item, field.name))
