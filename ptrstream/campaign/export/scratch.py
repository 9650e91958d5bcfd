"""Temporary files for the formats whose header is known only after the last row."""

import contextlib
import io
import os
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ptrstream.model import InputError


@contextlib.contextmanager
def scratch_file(out: Path, buffering: int = -1) -> Iterator[IO[bytes]]:
    """Open a nameless file on the disk of `out`. Any fault of the disk becomes an `InputError`.

    The system's own folder for such files is not used, since it may be in memory.
    """
    folder = out if out.is_dir() else None if out.exists() and not out.is_file() else out.resolve().parent
    try:
        if folder:
            # On Windows, tempfile reads "permission denied" as "name in use", and tries two billion names.
            probe = folder / f".{uuid.uuid4().hex}"
            probe.touch(exist_ok=False)
            probe.unlink()
        with tempfile.TemporaryFile(dir=folder, buffering=buffering) as file:
            yield file
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror or error}") from error


class Hdf5Buffer(io.RawIOBase):
    """Wraps a file so that no write of the HDF5 library ever fails.

    The library may crash when it closes a file on which a write has failed. So from the first fault on, such
    as a full disk, writes stay in memory. `guard` raises the fault once the library has returned.
    """

    def __init__(self, file: IO[bytes]) -> None:
        """`file` must be empty and unbuffered."""
        self._file = file
        self._position = self._size = 0
        self._fault: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        """Put this around all calls to HDF5. It also delays Ctrl-C, which would make a write fail too."""
        interrupted = []
        is_main = threading.current_thread() is threading.main_thread()
        usual = signal.signal(signal.SIGINT, lambda *_: interrupted.append(True)) if is_main else None
        try:
            yield
        finally:
            if is_main:
                signal.signal(signal.SIGINT, usual)
        if interrupted:
            signal.raise_signal(signal.SIGINT)
        if self._fault:
            raise self._fault

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            self._file.seek(self._position)
            while rest and not self._fault:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._fault = error
        if self._fault:
            self._held.append((self._position, bytes(whole)))
        self._position += len(whole)
        self._size = max(self._size, self._position)
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        self._file.seek(start)
        view[:] = self._file.read(len(view)).ljust(len(view), b"\0")
        for offset, data in self._held:
            low, high = max(offset, start), min(offset + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self._fault = self._fault or error
        return self._size
