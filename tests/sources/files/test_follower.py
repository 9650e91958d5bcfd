"""The tail is given a made-up clock, and a real writer in another process."""

import itertools
import os
import shutil

import h5py
import numpy as np
import psutil
import pytest

from ptrstream.formats.files import find_files, open_file
from ptrstream.model import Event, Flag, Spectrum
from ptrstream.sources.files.follower import FolderFollower
from tests.support.instrument_files import PARTS, START_S, IoniTof, OtherProcess, TofDaq, corrupt_chunk, facts


@pytest.fixture(scope="module")
def other():
    process = OtherProcess()
    yield process
    process.close()


class Watcher:
    def __init__(self, root, **options):
        self.follower, self.now = FolderFollower(root, **options), 1000.0
        self.spectra, self.events = [], []

    def wait(self, seconds=0.25):
        """Let time pass, and return (run, seq) of the spectra that came in it."""
        before, end = len(self.spectra), self.now + seconds
        while self.now < end:
            items = self.follower.poll(self.now)
            self.spectra += [item for item in items if isinstance(item, Spectrum)]
            self.events += [item for item in items if isinstance(item, Event) and item.type != "note"]
            self.now += 0 if self.follower.busy else max(0.25, seconds / 40)
        return [(spectrum.run, spectrum.seq) for spectrum in self.spectra[before:]]

    def equals_batch(self, *paths):
        batch = []
        for path in find_files(paths):
            with open_file(path) as file:
                batch += map(facts, file)
        return list(map(facts, self.spectra)) == batch


def finished(path, count, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    with TofDaq(path, **options) as writer:
        writer.append(count)
    return path


def rows(run, *span):
    return [(run, seq) for seq in range(*span)]


@pytest.mark.parametrize("order", list(itertools.permutations(PARTS)), ids="-".join)
@pytest.mark.parametrize("shared", [False, True], ids=["own-chunks", "shared-chunks"])
@pytest.mark.parametrize("layout", [TofDaq, IoniTof])
def test_a_spectrum_comes_with_its_last_part_in_any_write_order(other, tmp_path, layout, shared, order):
    write, watcher = other.open(layout, tmp_path / "a.h5", shared=shared), Watcher(tmp_path)
    assert watcher.wait() == []
    for seq in range(5):
        for part in order[:2]:
            write("put", part, seq)
            assert watcher.wait() == []
        write("put", order[2], seq)
        assert watcher.wait() == [("a", seq)]
    write("close")
    assert watcher.wait(10) == []
    assert watcher.equals_batch(tmp_path)
    assert watcher.events == []


@pytest.mark.parametrize("shared", [False, True])
def test_channels_stored_per_write_are_waited_for(other, tmp_path, shared):
    write, watcher = other.open(TofDaq, tmp_path / "a.h5", per_write=True, shared=shared), Watcher(tmp_path)
    for seq in range(6):
        write("put", "samples", seq)
        write("put", "time", seq)
        assert watcher.wait(2) == []
        if seq % 3 == 2:
            write("put", "channels", seq)
            assert watcher.wait() == rows("a", seq - 2, seq + 1)
    assert watcher.equals_batch(tmp_path)


def test_channels_that_never_come_delay_spectra_but_do_not_stop_them(other, tmp_path):
    write, watcher = other.open(TofDaq, tmp_path / "a.h5"), Watcher(tmp_path)
    for seq in range(12):
        write("put", "samples", seq)
        write("put", "time", seq)
        watcher.wait(1)
    assert len(watcher.spectra) >= 6
    watcher.wait(6)
    assert np.isnan(watcher.spectra[-1].channels["Udrift[V]"])
    assert watcher.equals_batch(tmp_path)


def test_channels_that_are_truly_zero_come_through(other, tmp_path):
    write, watcher = other.open(TofDaq, tmp_path / "a.h5", shared=True), Watcher(tmp_path)
    for part in ("samples", "time", "channels"):
        write("put", part, 0, [0.0] * 5)
    assert watcher.wait(1.5) == [("a", 0)]
    assert watcher.spectra[0].channels["Udrift[V]"] == 0


def test_a_time_without_samples_is_never_delivered(other, tmp_path):
    write, watcher = other.open(TofDaq, tmp_path / "a.h5"), Watcher(tmp_path)
    write("append", 2)
    write("put", "time", 2)
    assert watcher.wait(60) == rows("a", 2)
    finished(tmp_path / "b.h5", 1, start_s=START_S + 3)
    assert watcher.wait(8) == [("b", 0)]
    assert [event.message.split(": ")[-1] for event in watcher.events] == [
        "1 of 3 spectra were incomplete or damaged (2)"
    ]


def test_holes_in_a_file_match_the_batch_reader(tmp_path):
    with TofDaq(tmp_path / "a.h5") as writer:
        for seq, part in itertools.product(range(15), PARTS):
            if (seq, part) not in ((2, "time"), (4, "samples")):
                writer.put(part, seq)
    watcher = Watcher(tmp_path)
    assert watcher.wait(7) == rows("a", 2) + rows("a", 3, 15)
    assert watcher.spectra[3].flags == Flag.BAD_SAMPLES
    assert watcher.equals_batch(tmp_path)
    assert "spectrum 2: it has no time" in watcher.events[0].message


def test_the_folder_may_come_later_and_files_follow_their_times(other, tmp_path):
    watcher = Watcher(tmp_path / "raw")
    assert watcher.wait(3) == []
    assert [event.type for event in watcher.events] == ["source"]
    finished(tmp_path / "raw/31.12/z.h5", 4)
    finished(tmp_path / "raw/01.01/m.H5", 2, start_s=START_S + 4)
    write = other.open(IoniTof, tmp_path / "raw/01.01/a.h5", start_s=START_S + 6)
    write("append", 3)
    assert watcher.wait() == rows("z", 4) + rows("m", 2) + rows("a", 3)
    assert watcher.equals_batch(tmp_path)


@pytest.mark.parametrize("libver", [None, "latest"])
@pytest.mark.parametrize("locking", [None, "TRUE"])
def test_a_single_locked_file_is_followed(other, tmp_path, monkeypatch, libver, locking):
    watcher = Watcher(tmp_path / "a.dat")
    watcher.wait()
    write = other.open(TofDaq, tmp_path / "a.dat", libver=libver)
    if locking:
        monkeypatch.setenv("HDF5_USE_FILE_LOCKING", locking)
    for seq in range(4):
        write("append")
        assert watcher.wait() == [("a", seq)]
    assert len({id(spectrum.setup) for spectrum in watcher.spectra}) == 1


def test_no_handle_is_kept_between_polls(tmp_path):
    finished(tmp_path / "a.h5", 2)
    watcher = Watcher(tmp_path)
    assert watcher.wait() == rows("a", 2)
    assert not [file for file in psutil.Process().open_files() if file.path.startswith(str(tmp_path))]


def test_a_file_is_not_left_before_its_last_flush(other, tmp_path):
    old, watcher = other.open(TofDaq, tmp_path / "old.h5"), Watcher(tmp_path)
    old("append", 2)
    assert watcher.wait(20) == rows("old", 2)
    other.open(TofDaq, tmp_path / "new.h5", start_s=START_S + 4)("append", 2)
    assert watcher.wait(4) == []
    old("append", 2)
    assert watcher.wait() == rows("old", 2, 4) + rows("new", 2)


def test_spectra_flushed_after_a_file_was_left_still_come_once(other, tmp_path):
    old, watcher = other.open(TofDaq, tmp_path / "old.h5"), Watcher(tmp_path)
    new = other.open(TofDaq, tmp_path / "new.h5", start_s=START_S + 100)
    old("append", 2)
    new("append", 2)
    assert watcher.wait(7) == rows("old", 2) + rows("new", 2)
    old("append")
    new("append")
    assert watcher.wait() == [("old", 2), ("new", 2)]
    assert watcher.wait(20) == []


def test_an_old_backlog_is_read_without_waiting_and_in_bounded_batches(tmp_path):
    for i in range(3):
        os.utime(finished(tmp_path / f"{i}.h5", 70, start_s=START_S + 1000 * i), (START_S, START_S))
    follower, sizes = FolderFollower(tmp_path), []
    while not sizes or follower.busy:
        sizes.append(sum(isinstance(item, Spectrum) for item in follower.poll(0.0)))
    assert (sum(sizes), max(sizes)) == (210, 64)


def test_start_newest_leaves_older_files_alone(tmp_path):
    older = finished(tmp_path / "b.h5", 2)
    finished(tmp_path / "a.h5", 2, start_s=START_S + 50)
    watcher = Watcher(tmp_path, newest_only=True)
    assert watcher.wait() == rows("a", 2)
    os.utime(older, (START_S, START_S))
    finished(tmp_path / "c.h5", 1, start_s=START_S + 52)
    assert watcher.wait(10) == [("c", 0)]


def test_each_bad_file_is_one_event_and_holds_nothing_up(tmp_path):
    (tmp_path / "empty.h5").touch()
    (tmp_path / "text.h5").write_text("not HDF5" * 100, encoding="ascii")
    (tmp_path / "._good.h5").write_bytes(b"metadata of macOS")
    (tmp_path / "cut.h5").write_bytes(finished(tmp_path / "good.h5", 3).read_bytes()[:3000])
    h5py.File(tmp_path / "foreign.h5", "w").close()
    watcher = Watcher(tmp_path)
    assert watcher.wait(1.5) == rows("good", 3)
    assert watcher.wait(10) + watcher.wait(1000) == []
    assert sorted(event.data["path"] for event in watcher.events) == [
        str(tmp_path / f"{name}.h5") for name in ("cut", "empty", "foreign", "text")
    ]


def test_a_half_copied_file_is_read_when_whole(tmp_path):
    whole = finished(tmp_path / "whole.h5", 3).read_bytes()
    (tmp_path / "raw").mkdir()
    watcher = Watcher(tmp_path / "raw")
    for size in (0, 100, 4000, len(whole) - 1):
        (tmp_path / "raw/a.h5").write_bytes(whole[:size])
        assert watcher.wait(2) == []
    (tmp_path / "raw/a.h5").write_bytes(whole)
    assert watcher.wait() == rows("a", 3)
    assert watcher.events == []


@pytest.mark.parametrize(
    ("name", "corner"), [("FullSpectra/TofData", (0, 2, 0, 0)), ("AddTraces/PTR-Reaction/TwData", (0, 2, 0))]
)
def test_a_corrupt_chunk_costs_one_spectrum(tmp_path, name, corner):
    corrupt_chunk(finished(tmp_path / "a.h5", 5), name, corner)
    finished(tmp_path / "b.h5", 1, start_s=START_S + 5)
    watcher = Watcher(tmp_path)
    assert watcher.wait(8) == [("a", 0), ("a", 1), ("a", 3), ("a", 4), ("b", 0)]
    assert ["a.h5: spectrum 2" in event.message for event in watcher.events] == [True]


def test_a_passing_error_costs_nothing(tmp_path):
    path = finished(tmp_path / "a.h5", 5)
    intact = path.read_bytes()
    corrupt_chunk(path, "FullSpectra/TofData", (0, 2, 0, 0))
    watcher = Watcher(tmp_path)
    assert watcher.wait(1) == rows("a", 2)
    path.write_bytes(intact[:500])
    assert watcher.wait(1) == []
    path.write_bytes(intact)
    assert watcher.wait() == rows("a", 2, 5)
    assert watcher.events == []


def test_a_renamed_file_is_not_read_again_and_a_replaced_one_is(tmp_path):
    finished(tmp_path / "a.h5", 3)
    watcher = Watcher(tmp_path)
    assert watcher.wait() == rows("a", 3)
    (tmp_path / "a.h5").rename(tmp_path / "b.h5")
    assert watcher.wait(10) == []
    finished(tmp_path / "b.h5", 2, start_s=START_S + 60)
    assert watcher.wait(2) == rows("b", 2)
    assert [event.type for event in watcher.events] == ["file_renamed"]


def test_a_folder_that_vanishes_is_taken_up_where_it_was(tmp_path):
    finished(tmp_path / "raw/a.h5", 2)
    watcher = Watcher(tmp_path / "raw")
    watcher.wait()
    (tmp_path / "raw").rename(tmp_path / "away")
    assert watcher.wait(30) == []
    finished(tmp_path / "away/a.h5", 4)
    (tmp_path / "away").rename(tmp_path / "raw")
    assert watcher.wait(2) == rows("a", 2, 4)
    assert [event.type for event in watcher.events] == ["source"]


def test_the_real_files_arrive_as_the_batch_reader_gives_them(real_data, tmp_path):
    for path in real_data.glob("*.h5"):
        shutil.copyfile(path, tmp_path / path.name)
    watcher = Watcher(tmp_path)
    assert len(watcher.wait(10)) == 50 + 54 + 51 + 32 + 12
    assert ["no full spectra were recorded" in event.message for event in watcher.events] == [True]
    (tmp_path / "tofdaq-no-spectra.h5").unlink()
    assert watcher.equals_batch(tmp_path)
