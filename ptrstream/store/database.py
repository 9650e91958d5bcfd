"""Open the SQLite file of a store: create it, bring it up to date, or refuse it."""

import contextlib
import errno
import os
import sqlite3
import sys
import time
from collections.abc import Iterator
from pathlib import Path, PurePath
from urllib.parse import quote

from ptrstream.model import InputError
from ptrstream.store import migrations

Connection = sqlite3.Connection
"""What other packages hold, and pass to the functions of the store."""

FILE_NAME = "ptrstream.sqlite"
_APPLICATION_ID = int.from_bytes(b"PTRS")
_BUSY_TIMEOUT_S = 30.0
_TEMPORARY_ERRORS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CANTOPEN)
# A quota or a limit on file size shows as a failed write.
_NO_ROOM_ERRORS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMSIZE)
_READ_ONLY_ERRORS = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)
_LOG_LIMIT_BYTES = 64 << 20
_STEPS_BETWEEN_TIME_CHECKS = 100_000
_OLDEST_SQLITE = (3, 25)
"""The first version with window functions. Python itself accepts 3.7.15."""


class StoreError(InputError):
    """The store cannot be opened, read or written."""


class StoreUnwritable(StoreError):
    """The disk is full or failing, or another program holds the store. The same write may work later."""

    def __init__(self, message: str, *, full: bool) -> None:
        super().__init__(message)
        self.full = full


@contextlib.contextmanager
def as_store_error(file: Path) -> Iterator[None]:
    """Turn a failure of the disk or the database into one line that names `file`."""
    try:
        yield
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0)
        if code == sqlite3.SQLITE_NOTADB:
            raise StoreError(f"{file}: is not a ptrstream store") from error
        if code & 0xFF in _TEMPORARY_ERRORS:
            raise StoreUnwritable(
                f"{file}: the store failed: {error}", full=code in _NO_ROOM_ERRORS
            ) from error
        raise StoreError(f"{file}: the store failed: {error}") from error
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise StoreUnwritable(f"{file}: the store failed: {error.strerror}", full=True) from error
        raise StoreError(f"{file}: the store cannot be opened: {error.strerror or error}") from error


@contextlib.contextmanager
def transaction(connection: sqlite3.Connection) -> Iterator[None]:
    """Hold the write lock for the block. Commit at its end, or roll back after an exception."""
    connection.execute("BEGIN IMMEDIATE")
    with connection:
        yield


def store_file(path: Path) -> Path:
    """Return the database in the store folder `path`, or `path` itself if that is a file."""
    return path if path.is_file() else path / FILE_NAME


def connect(file: Path, *, write: bool) -> sqlite3.Connection:
    """Open a store and bring it to the current format. Use the connection from one thread at a time.

    With `write`, a store that does not exist is created.
    """
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise StoreError(f"{file}: needs SQLite 3.25 or later, and this Python has {sqlite3.sqlite_version}")
    with as_store_error(file):
        if write:
            file.parent.mkdir(parents=True, exist_ok=True)
        elif not file.is_file():
            raise StoreError(f"{file.parent}: holds no ptrstream store ({file.name} is missing)")
        try:
            return _open(file, write, immutable=False)
        except sqlite3.OperationalError as error:
            # An archive on a read-only disk has no room for the index that WAL readers share. Only
            # trying shows that: on Windows `os.access` calls every folder writable.
            if (
                write
                or error.sqlite_errorcode & 0xFF not in _READ_ONLY_ERRORS
                or Path(f"{file}-wal").exists()
            ):
                raise
            return _open(file, write, immutable=True)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Connection]:
    """Open the store at `path` (its folder or its file) for reading. A failure raises `StoreError`."""
    file = store_file(path)
    with as_store_error(file), contextlib.closing(connect(file, write=False)) as connection:
        yield connection


@contextlib.contextmanager
def reading_snapshot(path: Path, timeout_s: float) -> Iterator[Connection]:
    """Open a store like `reading`, but let all queries see the same moment.

    A query that still runs after `timeout_s` raises `StoreError`.
    """
    deadline_s = time.monotonic() + timeout_s
    with reading(path) as connection:
        connection.set_progress_handler(lambda: time.monotonic() > deadline_s, _STEPS_BETWEEN_TIME_CHECKS)
        connection.execute("BEGIN")
        yield connection


def require_store(path: Path) -> None:
    """Raise `StoreError` if there is no store at `path`. Writing would create one in the wrong place."""
    connect(store_file(path), write=False).close()


def _open(file: Path, write: bool, *, immutable: bool) -> sqlite3.Connection:
    connection = sqlite3.connect(
        f"{file_uri(file.absolute())}?immutable=1" if immutable else file,
        timeout=_BUSY_TIMEOUT_S,
        isolation_level=None,
        check_same_thread=False,
        uri=immutable,
    )
    try:
        _prepare(connection, file, write)
    except BaseException:
        connection.close()
        raise
    return connection


def file_uri(file: PurePath) -> str:
    """Return the URI of a file in a form that SQLite accepts.

    `Path.as_uri` makes the server of a Windows share the host of the URI, which SQLite refuses.
    """
    path = quote(os.fsencode(file.as_posix()), safe="/:")
    return f"file://{'' if path.startswith('/') else '/'}{path}"


def write_back(connection: sqlite3.Connection, *, truncate: bool = False) -> None:
    """Copy SQLite's write-ahead log into the database. Always use this for ``wal_checkpoint``.

    Up to SQLite 3.51.2, a checkpoint loses commits if it finds the log already copied while another
    connection restarts the log (the "WAL-reset bug"). A log that has just been written to cannot be
    restarted. So a write that changes nothing comes first, in the same call.
    """
    mode = "TRUNCATE" if truncate else "PASSIVE"
    try:
        connection.executescript(f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA wal_checkpoint({mode})")
    except sqlite3.OperationalError as error:
        # Without room for that write, this is the only way to get some.
        if not truncate or error.sqlite_errorcode not in _NO_ROOM_ERRORS:
            raise
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()


def refuse_foreign(file: Path) -> None:
    """Raise `StoreError` if the file is not a ptrstream store. Nothing is changed or upgraded."""
    if file.is_file():
        with (
            as_store_error(file),
            contextlib.closing(sqlite3.connect(file, timeout=_BUSY_TIMEOUT_S)) as connection,
        ):
            _read_format(connection, file, sys.maxsize)


def _prepare(connection: sqlite3.Connection, file: Path, write: bool) -> None:
    """Check the format, set the options of the connection, and apply the missing migrations."""
    newest = len(migrations.MIGRATIONS)
    connection.row_factory = sqlite3.Row
    # Checked before any setting is made, so that a refused file stays as it was.
    version = _read_format(connection, file, newest)
    if version == 0:
        if not write:
            raise StoreError(f"{file}: is empty, not a ptrstream store")
        # Only possible before the first table: lets deleted rows give their space back.
        connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
    if write:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = NORMAL")
        # On macOS a plain fsync leaves the data in the drive's cache. Other systems ignore this.
        connection.execute("PRAGMA fullfsync = ON")
        # Some builds write zeros over all that is deleted, which takes room on a full disk.
        connection.execute("PRAGMA secure_delete = OFF")
        connection.execute(f"PRAGMA journal_size_limit = {_LOG_LIMIT_BYTES}")
    if version < newest:
        with transaction(connection):
            # Asked again under the lock, as another process may have been first.
            for migration in migrations.MIGRATIONS[_read_format(connection, file, newest) :]:
                for statement in migration:
                    connection.execute(statement)
            connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            connection.execute(f"PRAGMA user_version = {newest}")
    connection.execute("PRAGMA foreign_keys = ON" if write else "PRAGMA query_only = ON")


def _read_format(connection: sqlite3.Connection, file: Path, newest: int) -> int:
    """Return the format number, which is 0 for an empty file. Refuse foreign and too new files."""
    application, version, objects = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if application != _APPLICATION_ID and (application or version or objects):
        raise StoreError(f"{file}: is another program's SQLite file, not a ptrstream store")
    if version > newest:
        raise StoreError(
            f"{file}: has store format {version}, and this ptrstream reads up to {newest}; upgrade ptrstream"
        )
    return int(version)
