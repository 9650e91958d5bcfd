"""Keep what the first pass has found for the second, in a file that vanishes with the process."""

import contextlib
import os
import pickle
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ptrstream.model import InputError


class Spool[Item]:
    """A sequence of objects in a temporary file in `folder`. Iterating gives them in their order."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder or Path(tempfile.gettempdir())
        with self._naming_errors():
            self._file = tempfile.TemporaryFile(dir=folder, prefix="ptrstream-")  # noqa: SIM115
        self._size = 0

    def put(self, item: Item) -> int:
        """Append an object, and return its position."""
        with self._naming_errors():
            position = self._file.seek(0, os.SEEK_END)
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
            self._size = self._file.tell()
        return position

    def get(self, position: int) -> Item:
        """Return the object at a position that `put` has returned."""
        self._file.seek(position)
        # The file has no name, and holds only what this process has put there.
        item: Item = pickle.load(self._file)
        return item

    def __iter__(self) -> Iterator[Item]:
        position = 0
        while position < self._size:
            item = self.get(position)
            position = self._file.tell()
            yield item

    def close(self) -> None:
        """Close the file, which deletes it."""
        with contextlib.suppress(OSError):
            self._file.close()

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self._folder}: cannot hold a temporary file: {error.strerror}") from None
