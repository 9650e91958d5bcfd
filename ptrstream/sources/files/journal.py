"""Record how far each file has been read, in a journal that only grows.

A position is short. It holds the length and checksum of the journal, and the progress in the current file.
"""

import contextlib
import json
import os
import zlib
from pathlib import Path
from typing import NamedTuple

from ptrstream.model import Event, Spectrum


class FileProgress(NamedTuple):
    """The state of one file. In a list of items, it holds once the next item has been taken.

    It is stored as a JSON list, so the order of the fields must not change.
    """

    path: str
    """The path below the watched folder, with forward slashes.

    An empty path is no file: it records that the starting point has been chosen.
    """
    start_ns: int = 0
    run: str = ""
    rows: int = 0
    size: int = -1
    """The size of a file that has been left, or -1 while more is expected."""
    mtime_ns: int = 0
    ignored: bool = False
    reported: bool = False
    stalled_at: int = -1
    """The row from which the file has been reported to be incomplete."""


ReaderItems = list[Spectrum | Event | FileProgress]


class ReadingHistory(NamedTuple):
    """What a new reading process must know to carry on."""

    records: list[FileProgress]
    """The latest progress of each file."""
    runs: list[tuple[int, str]]
    """(start, name) of acquisitions that are to be read again, and may have been renamed since."""
    unknown_before_ns: int = 0
    """If the journal is lost, the files that begin before this time were probably read."""


_LOST = "?"
"""As the run of a record without a path, this says that the journal before it was lost."""


def _parse_progress(fields: object) -> FileProgress:
    if not isinstance(fields, list) or list(map(type, fields)) != list(map(type, FileProgress(""))):
        raise ValueError("not the progress of a file")
    return FileProgress(*fields)


class Journal:
    """The list of the progress of all files, in memory and in `file`."""

    def __init__(self, file: Path | None, position: str | None, earlier: Journal | None = None) -> None:
        """Load the journal up to `position`. An `earlier` one helps if the file could not be written."""
        self.understood = True
        self._file = file
        self._lines: list[bytes] = []
        self._crc = 0
        self._current: FileProgress | None = None
        self._current_is_ahead = False
        self._saved = self._saved_bytes = 0
        self._runs: list[tuple[int, str]] = []

        stored: list[bytes] = []
        if file is not None:
            with contextlib.suppress(OSError):
                stored = file.read_bytes().splitlines(keepends=True)
        known = [stored, list(earlier._lines) if earlier else []]
        if position:
            try:
                self._rewind(position, known)
            except ValueError, TypeError, RecursionError:
                self.understood = False
        if stored[: len(self._lines)] == self._lines:
            self._saved, self._saved_bytes = len(self._lines), sum(map(len, self._lines))
        for line in (line for lines in known for line in lines[len(self._lines) :]):
            with contextlib.suppress(ValueError):
                if (progress := _parse_progress(json.loads(line))).run:
                    self._runs.append((progress.start_ns, progress.run))

    def _rewind(self, position: str, known: list[list[bytes]]) -> None:
        count, crc, ahead, fields = json.loads(position)
        current = None if fields is None else _parse_progress(fields)
        for lines in known:
            if len(lines) >= count and zlib.crc32(b"".join(lines[:count])) == crc:
                self._lines, self._crc = lines[:count], crc
                self._current, self._current_is_ahead = current, bool(ahead)
                return
        if current is not None:
            self._append(FileProgress("", current.start_ns, _LOST))
            self.note(current)

    def position(self) -> str:
        """Return the position after everything that has been noted."""
        state = (len(self._lines), self._crc, self._current_is_ahead, self._current)
        return json.dumps(state, separators=(",", ":"))

    def note(self, progress: FileProgress) -> None:
        """Note a file's progress. More rows in the same file change only the position, not the journal."""
        current = self._current
        if current is not None and current._replace(rows=progress.rows) == progress:
            self._current, self._current_is_ahead = progress, True
            return
        if current is not None and self._current_is_ahead:
            self._append(current)
        self._append(progress)
        self._current_is_ahead = False
        if progress.rows and progress.size < 0:
            self._current = progress

    def history(self) -> ReadingHistory:
        """Return what a new reading process must know."""
        records = [FileProgress(*fields) for fields in json.loads(b"[" + b",".join(self._lines) + b"]")]
        if self._current is not None and self._current_is_ahead:
            records.append(self._current)
        latest = {
            (progress.path, progress.path and progress.start_ns): (i, progress)
            for i, progress in enumerate(records)
        }
        records = [progress for _, progress in sorted(latest.values())]
        lost_ns = next(
            (progress.start_ns for progress in records if not progress.path and progress.run == _LOST), 0
        )
        return ReadingHistory(records, self._runs, lost_ns)

    def save(self) -> None:
        """Write the new lines. Call this before a position is used. The next call repeats a failed one."""
        if self._file is None or self._saved == len(self._lines):
            return
        new = b"".join(self._lines[self._saved :])
        with contextlib.suppress(OSError), self._file.open("ab") as stream:
            if stream.tell() < self._saved_bytes:
                self._saved_bytes, new = 0, b"".join(self._lines)
            stream.truncate(self._saved_bytes)
            stream.write(new)
            stream.flush()
            os.fsync(stream.fileno())
            self._saved, self._saved_bytes = len(self._lines), self._saved_bytes + len(new)

    def _append(self, progress: FileProgress) -> None:
        line = json.dumps(progress, separators=(",", ":")).encode("ascii") + b"\n"
        self._lines.append(line)
        self._crc = zlib.crc32(line, self._crc)
