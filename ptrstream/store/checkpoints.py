"""Where a daemon carries on from: a row in the store, and a file beside it with the engine's state.

The file is written first and the row then names it. The row is committed to the same log as the
results, after them, so no crash can leave a checkpoint that is ahead of the results. The state stays
out of that log because its megabytes would hold the write lock while spectra wait.
"""

import contextlib
import hashlib
import json
import os
import sqlite3
from dataclasses import asdict, dataclass
from pathlib import Path

from ptrstream.store.database import naming_errors, transaction, write_back

SCHEMA = (
    """CREATE TABLE checkpoint (
        id INTEGER PRIMARY KEY CHECK (id = 1),
        slot INTEGER NOT NULL,
        state_sha256 BLOB NOT NULL,
        place TEXT NOT NULL
    )""",
    # For a source that cannot replay: the place after the last result, committed together with it.
    "CREATE TABLE latest_place (id INTEGER PRIMARY KEY CHECK (id = 1), place TEXT NOT NULL)",
)


@dataclass(frozen=True, slots=True)
class StreamPosition:
    """A point in the stream."""

    source: str
    """Which source `position` belongs to."""
    position: str | None = None
    conditions: str = "{}"
    """What has been reported of the stream so far, as JSON."""
    result_id: int = 0
    event_id: int = 0
    """The last result and event that stem from before this place."""

    def to_json(self) -> str:
        return json.dumps(asdict(self))


def read_place(connection: sqlite3.Connection, *, latest: bool = False) -> StreamPosition | None:
    """The place of the checkpoint, or with `latest` that of the last result."""
    found = connection.execute(f"SELECT place FROM {'latest_place' if latest else 'checkpoint'}").fetchall()
    return StreamPosition(**json.loads(found[0][0])) if found else None


def read_state(connection: sqlite3.Connection, file: Path) -> bytes | None:
    """None if the state of the checkpoint is missing or damaged. `file` is the store's."""
    for slot, digest in connection.execute("SELECT slot, state_sha256 FROM checkpoint").fetchall():
        with contextlib.suppress(OSError):
            state = _state_file(file, slot).read_bytes()
            if hashlib.sha256(state).digest() == digest:
                return state
    return None


def write(connection: sqlite3.Connection, file: Path, place: StreamPosition, state: bytes) -> None:
    """On return this checkpoint, and all that was stored before it, will outlast a power cut."""
    with naming_errors(file):
        found = connection.execute("SELECT slot FROM checkpoint").fetchall()
        slot = 1 - found[0][0] if found else 0
        _write_durably(_state_file(file, slot), state)
        row = slot, hashlib.sha256(state).digest(), place.to_json()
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
