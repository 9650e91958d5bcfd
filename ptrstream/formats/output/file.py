"""An output file that gets its name only when it is complete."""

import contextlib
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Self

from ptrstream._support.retry import Backoff
from ptrstream.model import InputError

_RENAME_RETRIES = 5
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.06, 1.0
_HINT_BYTES = 2**22


class OutputFile:
    """A file that is written as ``NAME.PID.partial`` and renamed by `commit`, or else removed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._is_complete = False
        self._bytes_since_hint = 0
        with self._naming_errors():
            if path.is_dir():
                raise InputError(f"{path}: is a folder; name a file to write")
            # Renaming onto a device or a pipe would replace it, so these get a copy instead.
            self._is_stream = path.exists() and not path.is_file()
            self._target = path if self._is_stream else path.resolve()
            self._folder = Path(tempfile.gettempdir()) if self._is_stream else self._target.parent
            if path.is_file():
                # A read-only file, or one open in Excel, should fail now and not after hours of work.
                path.open("r+b").close()
            self._partial = self._folder / f"{path.name}.{os.getpid()}.partial"
            self._partial.unlink(missing_ok=True)
            self._file: BinaryIO = self._partial.open("x+b", buffering=1 << 20)

    def write(self, data: bytes) -> None:
        """Append `data`, or raise InputError."""
        try:
            self._file.write(data)
        except OSError as error:
            raise self._unwritable(error) from error
        self._bytes_since_hint += len(data)
        if self._bytes_since_hint >= _HINT_BYTES:
            self._bytes_since_hint = 0
            # This hint makes the system write to disk now, so that `commit` need not wait for all of it.
            with contextlib.suppress(OSError):
                if hasattr(os, "posix_fadvise"):
                    os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def start_over(self) -> Iterator[bytes]:
        """Empty the file, and yield the lines that it held."""
        with self._naming_errors(), tempfile.TemporaryFile(dir=self._folder) as copy:
            self._file.seek(0)
            shutil.copyfileobj(self._file, copy)
            self._file.seek(0)
            self._file.truncate()
            copy.seek(0)
            yield from copy

    def commit(self, suffix: str = "") -> Path:
        """Put the file in place, with `suffix` added to its name, and return where it is."""
        with self._naming_errors():
            if self._is_stream:
                self._file.seek(0)
                with self._target.open("wb") as stream:
                    shutil.copyfileobj(self._file, stream)
                return self._target
            # Otherwise a power cut could keep the new name and lose the end of the data.
            self._file.flush()
            os.fsync(self._file.fileno())
            self._file.close()
        self._is_complete = True
        target = self._target.with_name(self._target.name + suffix)
        # Windows refuses while either file is open: for a moment in a virus scanner, or for long in Excel.
        backoff = Backoff(_FIRST_PAUSE_S, _LONGEST_PAUSE_S)
        for _ in range(_RENAME_RETRIES):
            with contextlib.suppress(OSError):
                return self._partial.replace(target)
            time.sleep(backoff.failed())
        try:
            return self._partial.replace(target)
        except OSError as error:
            kept = f"The whole output is in {self._partial}"
            raise InputError(f"{target}: cannot be replaced: {error.strerror or error}. {kept}") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
        if not self._is_complete:
            with contextlib.suppress(OSError):
                self._partial.unlink()

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._unwritable(error) from error

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(f"{self.path}: cannot be written: {error.strerror or error}")
