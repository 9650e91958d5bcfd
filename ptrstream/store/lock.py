"""The lock that allows only one daemon on a store."""

import contextlib
import sqlite3
from pathlib import Path

from ptrstream.store.database import StoreError, as_store_error, refuse_foreign, store_file

_SUFFIX = ".lock"
_WAIT_S = 1.0
"""The system needs a moment to release the lock of a daemon that has just been killed."""


class StoreLock:
    """Holds the lock from its creation until `release`, or until the process dies.

    The lock is an open SQLite transaction on an empty file, because that works on every system.
    """

    def __init__(self, path: Path) -> None:
        database = store_file(path)
        refuse_foreign(database)
        file = database.with_suffix(_SUFFIX)
        with as_store_error(file):
            file.parent.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(
                file, timeout=_WAIT_S, isolation_level=None, check_same_thread=False
            )
            try:
                self._connection.execute("PRAGMA journal_mode = MEMORY")
                self._connection.execute("BEGIN EXCLUSIVE")
            except sqlite3.Error as error:
                self._connection.close()
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise
                raise StoreError(
                    f"{database.parent}: another ptrstream daemon is already using this store; "
                    "stop that one, or set another [store] path"
                ) from None

    def release(self) -> None:
        self._connection.close()


def has_daemon(path: Path) -> bool:
    """Return whether a daemon holds the lock. A daemon that starts meanwhile waits for this check."""
    file = store_file(path).with_suffix(_SUFFIX)
    try:
        if file.is_file():
            with contextlib.closing(sqlite3.connect(file, timeout=0)) as connection:
                connection.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            return True
        raise StoreError(f"{file}: cannot tell whether a daemon runs: {error}") from None
    return False
