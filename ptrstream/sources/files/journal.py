"""How far each file has been read: a journal that only grows, and short positions that point into it."""

from __future__ import annotations

import contextlib
import json
import os
import zlib
from pathlib import Path
from typing import NamedTuple

from ptrstream.model import Event, Spectrum


class Mark(NamedTuple):
    """The state of one file once the item that follows the mark has been taken."""

    path: str
    """Below the watched folder, with forward slashes. Empty in the mark that ends `start = "newest"`."""
    start_ns: int = 0
    run: str = ""
    rows: int = 0
    size: int = -1
    """Of a file that has been left; -1 while more is expected."""
    mtime_ns: int = 0
    ignored: bool = False
    reported: bool = False
    stalled_at: int = -1
    """The row from which the file has been reported to be incomplete."""


Items = list[Spectrum | Event | Mark]


class Past(NamedTuple):
    """What a reader must know to carry on."""

    marks: list[Mark]
    runs: list[tuple[int, str]]
    """(start, name) of acquisitions that are to be read again, and may have been renamed since."""
    unknown_before_ns: int = 0
    """Where the journal is lost: files that begin before this were probably read."""


_LOST = "?"


def _mark(fields: object) -> Mark:
    if not isinstance(fields, list) or list(map(type, fields)) != list(map(type, Mark(""))):
        raise ValueError("not a mark")
    return Mark(*fields)


class Ledger:
    """A position holds the length and checksum of the journal so far, and the mark of the current file."""

    def __init__(self, file: Path | None, position: str | None, earlier: Ledger | None = None) -> None:
        self.understood = True
        self._file = file
        self._lines: list[bytes] = []
        self._crc = 0
        self._current: Mark | None = None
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
            except (ValueError, TypeError, RecursionError):
                self.understood = False
        if stored[: len(self._lines)] == self._lines:
            self._saved, self._saved_bytes = len(self._lines), sum(map(len, self._lines))
        for line in (line for lines in known for line in lines[len(self._lines) :]):
            with contextlib.suppress(ValueError):
                if (mark := _mark(json.loads(line))).run:
                    self._runs.append((mark.start_ns, mark.run))

    def _rewind(self, position: str, known: list[list[bytes]]) -> None:
        count, crc, ahead, fields = json.loads(position)
        current = None if fields is None else _mark(fields)
        for lines in known:
            if len(lines) >= count and zlib.crc32(b"".join(lines[:count])) == crc:
                self._lines, self._crc = lines[:count], crc
                self._current, self._current_is_ahead = current, bool(ahead)
                return
        if current is not None:
            self._append(Mark("", current.start_ns, _LOST))
            self.note(current)

    def position(self) -> str:
        state = (len(self._lines), self._crc, self._current_is_ahead, self._current)
        return json.dumps(state, separators=(",", ":"))

    def note(self, mark: Mark) -> None:
        """Progress within one file changes the position alone, so the journal grows by files, not spectra."""
        current = self._current
        if current is not None and current._replace(rows=mark.rows) == mark:
            self._current, self._current_is_ahead = mark, True
            return
        if current is not None and self._current_is_ahead:
            self._append(current)
        self._append(mark)
        self._current_is_ahead = False
        if mark.rows and mark.size < 0:
            self._current = mark

    def past(self) -> Past:
        marks = [Mark(*fields) for fields in json.loads(b"[" + b",".join(self._lines) + b"]")]
        if self._current is not None and self._current_is_ahead:
            marks.append(self._current)
        latest = {(mark.path, mark.path and mark.start_ns): (i, mark) for i, mark in enumerate(marks)}
        marks = [mark for _, mark in sorted(latest.values())]
        lost_ns = next((mark.start_ns for mark in marks if not mark.path and mark.run == _LOST), 0)
        return Past(marks, self._runs, lost_ns)

    def save(self) -> None:
        """Call before a position is given out. After a failure the next call catches up."""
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

    def _append(self, mark: Mark) -> None:
        line = json.dumps(mark, separators=(",", ":")).encode("ascii") + b"\n"
        self._lines.append(line)
        self._crc = zlib.crc32(line, self._crc)
