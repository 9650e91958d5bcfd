"""Checkpoints, from which a daemon carries on after a restart.

A checkpoint is a row in the store and a file with the state of the engine. The file is written first,
and the row then names it. The row is committed after the results, so no crash can leave a checkpoint that
is ahead of them. Two files (slots) are used in turn, so the last good state is never overwritten.
The state is not in the database, because writing its megabytes would hold the write lock while spectra wait.
"""

import contextlib
import hashlib
import json
import os
import sqlite3
from dataclasses import asdict, dataclass
from pathlib import Path

from ptrstream.store.database import as_store_error, transaction, write_back


@dataclass(frozen=True, slots=True)
class StreamPosition:
    """A position in the stream of spectra. The names of the fields are stored, as JSON keys."""

    source: str
    """Which source `position` belongs to."""
    position: str | None = None
    conditions: str = "{}"
    """What has been reported of the stream so far, as JSON."""
    result_id: int = 0
    event_id: int = 0
    """The ids of the last result and the last event from before this position."""

    def to_json(self) -> str:
        return json.dumps(asdict(self))


def read_position(connection: sqlite3.Connection, *, latest: bool = False) -> StreamPosition | None:
    """Return the position of the checkpoint, or with `latest` the position after the last result."""
    found = connection.execute(f"SELECT place FROM {'latest_place' if latest else 'checkpoint'}").fetchall()
    return StreamPosition(**json.loads(found[0][0])) if found else None


def read_state(connection: sqlite3.Connection, file: Path) -> bytes | None:
    """Return the saved state of the engine, or None if it is missing or damaged. `file` is the store's."""
    for slot, digest in connection.execute("SELECT slot, state_sha256 FROM checkpoint").fetchall():
        with contextlib.suppress(OSError):
            state = _state_file(file, slot).read_bytes()
            if hashlib.sha256(state).digest() == digest:
                return state
    return None


def write(connection: sqlite3.Connection, file: Path, position: StreamPosition, state: bytes) -> None:
    """Save a checkpoint. On return, it and all that was stored before it will survive a power cut."""
    with as_store_error(file):
        found = connection.execute("SELECT slot FROM checkpoint").fetchall()
        slot = 1 - found[0][0] if found else 0
        _write_durably(_state_file(file, slot), state)
        row = slot, hashlib.sha256(state).digest(), position.to_json()
        # This waits for the disk without the write lock, and leaves little for the commit to wait for.
        write_back(connection)
        connection.execute("PRAGMA synchronous = FULL")
        try:
            with transaction(connection):
                connection.execute("REPLACE INTO checkpoint VALUES (1, ?, ?, ?)", row)
        finally:
            connection.execute("PRAGMA synchronous = NORMAL")


def _state_file(file: Path, slot: int) -> Path:
    return file.with_suffix(f".state{slot}")


def _write_durably(path: Path, data: bytes) -> None:
    is_new = not path.exists()
    # Writing over the old bytes needs no new room on a full disk.
    with path.open("wb" if is_new else "r+b") as output:
        output.write(data)
        output.truncate()
        output.flush()
        os.fsync(output.fileno())
    if is_new:
        # Windows cannot open a folder, and has no need to.
        with contextlib.suppress(OSError):
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
