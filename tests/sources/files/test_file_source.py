"""The reading process is really killed, stopped and crashed, while a writer runs in another."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
from datetime import timedelta, timezone

import psutil

from ptrstream.formats.files import find_files, open_file
from ptrstream.model import Event, Spectrum
from ptrstream.sources.files import source as file_source
from ptrstream.sources.files.crashes import WHOLE_FILE, CrashCounter
from ptrstream.sources.files.source import FileSource
from tests.sources.files.test_follower import finished, rows
from tests.support.instrument_files import START_S, OtherProcess, TofDaq, facts

# Python imports this in the child. It makes the process die inside the call that reads a chunk.
CRASH = """
import ctypes, sys
if "ptrstream.sources.files.reader_child" in sys.orig_argv:
    from ptrstream.formats.hdf5 import chunks
    read = chunks._read_chunk
    def crashing(data, corner):
        if data.file.filename.endswith("a.h5") and corner == (0, 2, 0, 0):
            ctypes.CFUNCTYPE(None)(1)() if sys.platform != "win32" else __import__("os").abort()
        return read(data, corner)
    chunks._read_chunk = crashing
"""


def readers(parent=None):
    """In a virtual environment on Windows each Python is the child of a launcher."""
    found = []
    for child in psutil.Process(parent).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            is_reader = "ptrstream.sources.files.reader_child" in child.cmdline() and not child.children()
            found += [child] if is_reader else []
    return found


class Consumer:
    def __init__(self, home, position=None):
        self.source = FileSource(home / "raw", False, 0.02, None, home / "journal")
        self.stream, self.spectra, self.events = self.source.stream(position), [], []

    async def take(self, count):
        before = len(self.spectra)
        while len(self.spectra) < before + count:
            item = await asyncio.wait_for(anext(self.stream), 60)
            if isinstance(item, Spectrum):
                self.spectra.append(item)
            elif item.type != "note":
                self.events.append(item)
        return [(spectrum.run, spectrum.seq) for spectrum in self.spectra[before:]]

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await self.stream.aclose()


def test_kills_a_hang_a_rename_and_a_dead_writer_lose_and_repeat_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(file_source, "HANG_S", 1.0)
    other = OtherProcess()
    write = other.open(TofDaq, tmp_path / "raw/a.h5")

    async def main():
        async with Consumer(tmp_path) as first:
            write("append", 3)
            assert await first.take(2) == rows("a", 2)
            readers()[0].send_signal(signal.SIGSEGV if os.name == "posix" else signal.SIGTERM)
            write("append", 2)
            assert await first.take(3) == rows("a", 2, 5)
            (stopped,) = readers()
            stopped.suspend()
            write("append", 4)
            assert await first.take(2) == rows("a", 5, 7)
            assert not stopped.is_running()
            readers()[0].suspend()
        assert readers() == []
        assert [event.type for event in first.events] == ["reader_crashed", "reader_hung"]

        other.kill()
        (tmp_path / "raw/a.h5").rename(tmp_path / "raw/z.h5")
        finished(tmp_path / "raw/b.h5", 2, start_s=START_S + 9, length=900)
        async with Consumer(tmp_path, first.source.position()) as second:
            assert await second.take(4) == rows("a", 7, 9) + rows("b", 2)
        assert [event.type for event in second.events] == ["file_renamed"]
        return first.spectra + second.spectra

    try:
        spectra = asyncio.run(main())
    finally:
        other.kill()
    (tmp_path / "raw/z.h5").rename(tmp_path / "raw/a.h5")
    batch = []
    for path in find_files([tmp_path / "raw"]):
        with open_file(path) as file:
            batch += map(facts, file)
    assert list(map(facts, spectra)) == batch


def test_a_spectrum_that_always_crashes_the_reader_is_the_only_loss(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(CRASH, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)  # Where a core dump would go.
    os.utime(finished(tmp_path / "raw/a.h5", 5), (START_S, START_S))
    finished(tmp_path / "raw/b.h5", 1, start_s=START_S + 5)

    async def main():
        async with Consumer(tmp_path) as consumer:
            assert await consumer.take(5) == [("a", 0), ("a", 1), ("a", 3), ("a", 4), ("b", 0)]
        return consumer.events

    crashed, passed = asyncio.run(main())
    assert (crashed.type, passed.type) == ("reader_crashed", "bad_file")
    assert "a.h5: spectrum 2: reading it crashes" in passed.message


def test_chance_crashes_are_forgotten_and_a_file_full_of_them_is_set_aside():
    crashes = CrashCounter()
    for rows_read in range(1, 10):
        crashes.add(("a.h5", WHOLE_FILE), hangs=False)
        crashes.clear_before("a.h5", rows_read)
    assert crashes.sites() == []
    for row in sorted([*range(8)] * 3):
        assert WHOLE_FILE not in [site.row for site in crashes.sites()]
        crashes.add(("a.h5", row), hangs=False)
    assert WHOLE_FILE in [site.row for site in crashes.sites() if site.certain]


def test_the_reader_dies_with_a_parent_that_is_killed(tmp_path):
    finished(tmp_path / "a.h5", 1)
    script = (
        "import asyncio, pathlib, sys; from ptrstream.sources.files.source import FileSource\n"
        "async def main():\n"
        "    async for _ in FileSource(pathlib.Path(sys.argv[1]), False, 0.1, None).stream():\n"
        "        print(flush=True)\n"
        "asyncio.run(main())"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE) as parent:
        try:
            parent.stdout.readline()
            (reader,) = readers(parent.pid)
        finally:
            parent.kill()
    # An orphan stays a zombie where the first process does not collect it, as in a container.
    with contextlib.suppress(psutil.NoSuchProcess):
        for _ in range(300):
            if reader.status() == psutil.STATUS_ZOMBIE:
                break
            psutil.wait_procs([reader], 0.1)
        assert reader.status() == psutil.STATUS_ZOMBIE


def test_real_files_cross_the_pipe_unchanged(real_data, tmp_path):
    zone = timezone(timedelta(hours=2))
    batch = []
    for path in find_files([real_data], timezone=zone):
        if path.name != "tofdaq-no-spectra.h5":
            with open_file(path, timezone=zone) as file:
                batch += [hash(facts(spectrum)) for spectrum in file]

    async def main():
        live = []
        async with (
            asyncio.timeout(60),
            contextlib.aclosing(FileSource(real_data, False, 0.02, zone).stream()) as s,
        ):
            async for item in s:
                live += [] if isinstance(item, Event) else [hash(facts(item))]
                if len(live) == len(batch):
                    return live

    assert asyncio.run(main()) == batch
