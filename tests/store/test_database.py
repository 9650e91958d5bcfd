"""What the store assumes of SQLite and of the system under it."""

import os
import sqlite3
import tempfile
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path, PureWindowsPath

import pytest

from ptrstream import StoreReader
from ptrstream.model import InputError
from ptrstream.store import checkpoints
from ptrstream.store.database import FILE_NAME, connect, file_uri
from ptrstream.store.writer import Store
from tests.support.results import result_of


@contextmanager
def read_only(folder):
    """The permission bits do not bind root."""
    user = os.geteuid()
    folder.chmod(0o555)
    os.seteuid(user or 65_534)
    try:
        yield
    finally:
        os.seteuid(user)
        folder.chmod(0o755)


@pytest.mark.skipif(os.name == "nt", reason="makes a folder read-only by its permission bits")
def test_a_store_on_a_read_only_disk(monkeypatch):
    with tempfile.TemporaryDirectory(prefix="archive #1 100%25? \u00e4", dir="/tmp") as name:
        folder = Path(name)
        with Store(folder) as store:
            store.add_result(result_of())
        monkeypatch.setattr("os.access", lambda *_: True)  # As Windows answers for any folder.
        with read_only(folder), StoreReader(folder) as reader:
            assert len(list(reader.results())) == 1
            assert [path.name for path in folder.iterdir()] == [FILE_NAME]


def test_windows_paths_as_uris_have_no_host():
    assert file_uri(PureWindowsPath(r"\\nas\ptr\a #1")) == "file:////nas/ptr/a%20%231"
    assert file_uri(PureWindowsPath(r"C:\ptr\a")) == "file:///C:/ptr/a"


def test_an_old_sqlite_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 7, 17))
    with pytest.raises(InputError, match=r"needs SQLite 3\.25"):
        Store(tmp_path)


def test_a_writer_has_macos_empty_the_drives_cache(tmp_path):
    with Store(tmp_path) as store:
        assert store.connection.execute("PRAGMA fullfsync").fetchone()[0] == 1


def test_a_checkpoint_that_meets_a_new_start_of_the_log_loses_nothing(tmp_path, monkeypatch):
    """SQLite's WAL-reset bug. Unmapping a large file stretches the moment in which it strikes."""
    file = tmp_path / FILE_NAME
    with (
        closing(connect(file, write=True)) as checkpointer,
        closing(connect(file, write=True)) as writer,
    ):
        writer.executescript("PRAGMA synchronous = OFF; CREATE TABLE ballast (b); CREATE TABLE added (b)")
        writer.execute("BEGIN")
        writer.executemany("INSERT INTO ballast VALUES (zeroblob(3900))", [()] * 10_000)
        writer.execute("COMMIT")
        checkpointer.execute("PRAGMA mmap_size = 100000000")

        def add(start):
            start.wait()
            time.sleep(0.0001)
            for _ in range(10):
                writer.execute("INSERT INTO added VALUES (zeroblob(3000))")

        for done in range(1, 21):
            checkpointer.execute("SELECT count(b) FROM ballast").fetchall()
            start = threading.Event()

            def meanwhile(*_, start=start):
                writer.execute("UPDATE ballast SET b = randomblob(3900) WHERE rowid < 60")
                writer.execute("PRAGMA wal_checkpoint").fetchall()
                start.set()

            monkeypatch.setattr(checkpoints, "_write_durably", meanwhile)
            thread = threading.Thread(target=add, args=(start,))
            thread.start()
            checkpoints.write(checkpointer, file, checkpoints.StreamPosition("files"), b"")
            thread.join()
            writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            assert writer.execute("SELECT count(*) FROM added").fetchone()[0] == 10 * done
        assert writer.execute("PRAGMA quick_check").fetchone()[0] == "ok"
