import asyncio
import os
import shutil

import zmq

from ptrstream.formats.files import open_file
from ptrstream.model import Spectrum
from tests.sources.files.test_file_source import Consumer
from tests.sources.files.test_follower import Watcher, rows
from tests.sources.zmq.forwarding import Reader, forwarding, run
from tests.sources.zmq.test_streams import Publisher, collect
from tests.support.scan_files import content, mzml, scan


def settled(path):
    os.utime(path, (1e9, 1e9))
    return path


def read(path):
    with open_file(path) as file:
        return list(file)


def test_a_file_is_read_once_and_only_when_it_is_complete(tmp_path):
    whole, path = mzml(tmp_path / "whole").read_bytes(), tmp_path / "a.mzML"
    watcher = Watcher(tmp_path)
    for end in range(100, len(whole) - 10, 200):
        path.write_bytes(whole[:end])
        assert watcher.wait(10) == []
    path.write_bytes(whole)
    assert watcher.wait(3) == []
    assert watcher.wait(4) == rows("a", 3)
    mzml(tmp_path / "b.mzML", start="2024-06-01T13:00:00Z")
    assert watcher.wait(60) == rows("b", 3)
    assert watcher.events == []


def test_damage_is_reported_once_and_holds_nothing_up(tmp_path):
    (tmp_path / "a.raw").write_bytes(b"junk" * 100)
    mzml(tmp_path / "b.mzML", [scan(0), scan(1).replace("<binary>", "<binary>AAAA"), scan(2)])
    watcher = Watcher(tmp_path)
    assert watcher.wait(100) == [("b", 0), ("b", 2)]
    assert [event.type for event in watcher.events] == ["bad_file"] * 2


def test_real_files_come_in_the_order_of_acquisition(real_data, tmp_path):
    for name in ("nitrate", "velos"):
        shutil.copyfile(real_data / f"orbitrap-{name}.raw", tmp_path / f"{name}.RAW")
    watcher = Watcher(tmp_path)
    assert watcher.wait(20) == rows("velos", 77) + rows("nitrate", 2)
    assert watcher.events == []


def test_reading_resumes_inside_a_file(tmp_path):
    path = settled(mzml(tmp_path / "raw" / "a.mzML", [scan(0), scan(1, mz=[]), scan(2, sign=1), scan(3)]))

    async def main():
        async with Consumer(tmp_path) as first:
            await first.take(2)
            position = first.source.position()
        async with Consumer(tmp_path, position) as second:
            await second.take(2)
        return first.spectra + second.spectra

    assert list(map(content, asyncio.run(main()))) == list(map(content, read(path)))


def test_scans_are_forwarded(tmp_path):
    path = settled(mzml(tmp_path / "raw" / "a.mzML"))

    async def main():
        async with forwarding(path.parent) as forwarder, Reader(forwarder.address) as reader:
            got = []
            while len(got) < 3:
                if isinstance(item := await anext(reader.stream), Spectrum):
                    got.append(content(item))
        assert got == list(map(content, read(path)))

    run(main)


def test_scans_arrive_over_zmq(tmp_path):
    sent, context = read(mzml(tmp_path / "a.mzML")), zmq.Context()
    try:
        publisher = Publisher(context)
        got, _ = collect(publisher.source, 3, lambda: publisher.send(*sent))
    finally:
        context.destroy(linger=0)
    assert list(map(content, got)) == list(map(content, sent))
