"""Stopping and starting again, and files that are moved, deleted or copied badly, on a made-up clock."""

import os
import shutil

import h5py
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.model import Event, Spectrum
from ptrstream.sources.files.crashes import CrashGuard
from ptrstream.sources.files.follower import FolderFollower
from ptrstream.sources.files.journal import FileProgress, Journal
from tests.sources.files.test_follower import finished, rows
from tests.support.instrument_files import START_S, IoniTof, corrupt_chunk, samples_of


class Run:
    """The reader from `position` on, with its journal in `home`."""

    def __init__(self, home, position=None, folder="raw", newest=False):
        self.home, self.now, self.opened = home, 1000.0, set()
        self.journal = Journal(home / "journal", position)
        guard = CrashGuard(heartbeat=lambda place: self.opened.add(place[0]))
        self.follower = FolderFollower(home / folder, newest, None, self.journal.history(), guard)
        self.items, self.positions = [], [position]

    def wait(self, seconds=0.25):
        before, end = len(self.items), self.now + seconds
        while self.now < end:
            for item in self.follower.poll(self.now):
                if isinstance(item, FileProgress):
                    self.journal.note(item)
                elif getattr(item, "type", "") != "note":
                    self.items.append(item)
                    self.positions.append(self.journal.position())
            self.now += 0 if self.follower.busy else max(0.25, seconds / 40)
        self.journal.save()
        return [(item.run, item.seq) for item in self.items[before:] if isinstance(item, Spectrum)]

    def again(self, **options):
        return Run(self.home, self.positions[-1], **options)

    @property
    def events(self):
        return [item.type for item in self.items if isinstance(item, Event)]

    @property
    def messages(self):
        return " ".join(item.message for item in self.items if isinstance(item, Event))


def campaign(home, names="abc", count=2):
    for i, name in enumerate(names):
        os.utime(finished(home / f"raw/{name}.h5", count, start_s=START_S + 100 * i), (START_S, START_S))


def test_from_every_position_comes_exactly_the_rest(tmp_path):
    campaign(tmp_path, count=3)
    corrupt_chunk(tmp_path / "raw/b.h5", "FullSpectra/TofData", (0, 1, 0, 0))
    (tmp_path / "raw/junk.h5").write_bytes(b"junk")
    for name in ("b", "junk"):
        os.utime(tmp_path / f"raw/{name}.h5", (START_S, START_S))
    whole = Run(tmp_path)
    assert whole.wait(10) == [*rows("a", 3), ("b", 0), ("b", 2), *rows("c", 3)]
    assert whole.events == ["bad_file"] * 2
    journal = (tmp_path / "journal").read_bytes()
    for taken, position in enumerate(whole.positions):
        (tmp_path / "journal").write_bytes(journal + b'["torn by a power cut",1')
        run, rest = Run(tmp_path, position), whole.items[taken:]
        assert run.wait(10) == [(item.run, item.seq) for item in rest if isinstance(item, Spectrum)]
        assert len(run.items) == len(rest)
        assert run.again().wait(10) == []


def test_finished_files_stay_closed_wherever_the_folder_is_mounted(tmp_path):
    campaign(tmp_path, "abcdefgh")
    run = Run(tmp_path)
    run.wait()
    (tmp_path / "raw").rename(tmp_path / "mnt")
    finished(tmp_path / "mnt/h.h5", 4, start_s=START_S + 700)
    run = run.again(folder="mnt")
    assert run.wait(20) == rows("h", 2, 4)
    assert (run.opened, run.events) == ({"", "h.h5"}, [])
    assert len(run.positions[-1]) < 150


def test_a_copy_of_the_folder_with_new_times_is_not_read_again(tmp_path):
    campaign(tmp_path, "abcdefgh")
    run = Run(tmp_path)
    run.wait()
    shutil.copytree(tmp_path / "raw", tmp_path / "copy", copy_function=shutil.copyfile)
    run = run.again(folder="copy")
    assert (run.wait(10), run.events) == ([], [])


@pytest.mark.parametrize("down", [False, True], ids=["running", "down"])
class TestChanges:
    @pytest.fixture
    def after(self, tmp_path, down):
        campaign(tmp_path)
        run = Run(tmp_path)
        assert len(run.wait(10)) == 6
        return lambda: run.again() if down else run

    def settled(self, run):
        later = run.again()
        return (run.wait(20), later.wait(20), later.events) == ([], [], [])

    def test_an_older_file_that_comes_late_is_read_and_reported(self, tmp_path, after):
        os.utime(finished(tmp_path / "raw/late.h5", 2, start_s=START_S + 50), (START_S, START_S))
        run = after()
        assert (run.wait(10), run.events) == (rows("late", 2), ["out_of_order"])
        assert self.settled(run)

    @pytest.mark.parametrize("name", ["a", "c"], ids=["finished", "open"])
    def test_a_moved_file_goes_on_under_its_first_name(self, tmp_path, after, name):
        (tmp_path / f"raw/{name}.h5").unlink()
        finished(tmp_path / "raw/sub/new.h5", 4, start_s=START_S + 100 * "abc".index(name))
        run = after()
        assert (run.wait(10), run.events) == (rows(name, 2, 4), ["file_renamed"])
        assert self.settled(run)

    def test_a_copy_beside_the_original_brings_no_duplicates(self, tmp_path, after):
        shutil.copyfile(tmp_path / "raw/b.h5", tmp_path / "raw/b - Copy.h5")
        run = after()
        assert (run.wait(10), run.events) == ([], ["file_copied"])

    def test_only_the_deletion_of_an_unfinished_file_is_reported(self, tmp_path, after):
        (tmp_path / "raw/a.h5").unlink()
        (tmp_path / "raw/c.h5").unlink()
        finished(tmp_path / "raw/d.h5", 2, start_s=START_S + 900)
        run = after()
        assert (run.wait(10), run.events) == (rows("d", 2), ["bad_file"])
        assert "c.h5: deleted" in run.messages
        assert self.settled(run)

    def test_a_share_that_leaves_an_empty_mount_point_is_one_event(self, tmp_path, after):
        (tmp_path / "raw").rename(tmp_path / "away")
        (tmp_path / "raw").mkdir()
        run = after()
        assert run.wait(100) == []
        finished(tmp_path / "away/c.h5", 3, start_s=START_S + 200)
        (tmp_path / "raw").rmdir()
        (tmp_path / "away").rename(tmp_path / "raw")
        assert (run.wait(10), run.events) == ([("c", 2)], ["source"])

    def test_a_clock_that_steps_back_and_a_new_length_and_rate_lose_nothing(self, tmp_path, after):
        run = after()
        for name, start_s in (("d", START_S - 500), ("e", START_S - 400)):
            with IoniTof(tmp_path / f"raw/{name}.h5", start_s=start_s, length=700) as writer:
                got = []
                for _ in range(12):
                    writer.append()
                    got += run.wait(1)
            assert got + run.wait(1) == rows(name, 12)
        assert run.events == ["out_of_order"]
        assert len((tmp_path / "journal").read_bytes().splitlines()) < 24
        assert self.settled(run)


def test_a_file_renamed_since_the_last_checkpoint_keeps_the_name_that_the_store_knows(tmp_path):
    campaign(tmp_path)
    first = Run(tmp_path)
    first.wait()
    (tmp_path / "raw/c.h5").rename(tmp_path / "raw/z.h5")
    assert Run(tmp_path, first.positions[4]).wait(10) == rows("c", 2)


def test_newest_chooses_only_once(tmp_path):
    campaign(tmp_path)
    run = Run(tmp_path, newest=True)
    assert run.wait() == rows("c", 2)
    for i, name in enumerate("de"):
        finished(tmp_path / f"raw/{name}.h5", 1, start_s=START_S + 500 + i)
    assert run.again(newest=True).wait(10) == [("d", 0), ("e", 0)]


def test_without_its_journal_a_position_still_resumes_and_says_what_it_assumes(tmp_path):
    campaign(tmp_path, "abcd")
    first = Run(tmp_path)
    first.wait()
    (tmp_path / "journal").unlink()
    run = Run(tmp_path, first.positions[5])
    assert run.wait(10) == [("c", 1), *rows("d", 2)]
    assert "2 older than the current one" in run.messages
    finished(tmp_path / "raw/late.h5", 1, start_s=START_S + 50)
    assert run.again().wait(10) == [("late", 0)]


@given(
    st.text(max_size=30) | st.sampled_from(["[1,2,3,4]", '["a",0,0,null]', "[0,0,0,[1]]", "[1.5,0,0,null]"])
)
def test_a_foreign_position_is_a_first_start(position):
    assert Journal(None, position).history().records == []


@settings(max_examples=8)
@given(
    share=st.floats(0.02, 0.98), compression=st.sampled_from(["gzip", None]), stall_s=st.sampled_from([2, 30])
)
def test_a_preallocated_copy_gives_every_spectrum_once_and_right(
    tmp_path_factory, share, compression, stall_s
):
    home = tmp_path_factory.mktemp("copy")
    whole = finished(home / "whole.h5", 9, length=8000, compression=compression, shared=False).read_bytes()
    (home / "raw").mkdir()
    done = min(int(share * len(whole)), len(whole) - 16_000)
    (home / "raw/a.h5").write_bytes(whole[:done] + bytes(len(whole) - done))
    run = Run(home)
    got = run.wait(stall_s)
    with (home / "raw/a.h5").open("r+b") as copy:
        copy.write(whole)
    assert got + run.wait(10) == rows("a", 9)
    for spectrum in (item for item in run.items if isinstance(item, Spectrum)):
        assert (spectrum.samples == samples_of(spectrum.seq, 8000)).all()
        assert spectrum.channels["Udrift[V]"] == 600 + spectrum.seq


@pytest.mark.parametrize("share", [0.3, 0.5, 0.7, 0.9])
def test_a_copy_that_is_given_up_is_reported_once_and_holds_nothing_up(tmp_path, share):
    path = finished(tmp_path / "raw/a.h5", 30, length=8000)
    whole = path.read_bytes()
    done = int(share * len(whole))
    path.write_bytes(whole[:done] + bytes(len(whole) - done))
    finished(tmp_path / "raw/b.h5", 1, start_s=START_S + 100)
    run = Run(tmp_path)
    got = run.wait(10) + run.wait(10)
    assert (got, run.events) == ([*rows("a", len(got) - 1), ("b", 0)], ["bad_file"])
    path.write_bytes(whole)
    assert run.again().wait(10) == rows("a", len(got) - 1, 30)


@pytest.mark.parametrize("seq", [0, 2, 4])
def test_any_one_corrupt_spectrum_of_an_ionitof_file_is_the_only_loss(tmp_path, seq):
    (tmp_path / "raw").mkdir()
    with IoniTof(tmp_path / "raw/a.h5") as writer:
        writer.append(5)
    corrupt_chunk(tmp_path / "raw/a.h5", "SPECdata/Intensities", (seq, 0))
    finished(tmp_path / "raw/b.h5", 1, start_s=START_S + 100)
    run = Run(tmp_path)
    assert run.wait(10) == [("a", i) for i in range(5) if i != seq] + [("b", 0)]
    assert run.events == ["bad_file"]
    assert f"spectrum {seq}" in run.messages


def test_a_corrupt_time_costs_one_spectrum(tmp_path):
    path = finished(tmp_path / "raw/a.h5", 6)
    with h5py.File(path, "r+") as file:
        times = file["TimingData"].pop("BufTimes")[()]
        file.create_dataset("TimingData/BufTimes", data=times, chunks=(1, 1), compression="gzip")
    corrupt_chunk(path, "TimingData/BufTimes", (1, 0))
    run = Run(tmp_path)
    assert (run.wait(10), run.events) == ([("a", i) for i in (0, 1, 2, 4, 5)], ["bad_file"])
