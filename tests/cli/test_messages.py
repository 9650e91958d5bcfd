import os
import re
import sys
import tracemalloc

import pytest

from ptrstream._support.compiling import kernel
from ptrstream._support.errors import describe_error
from ptrstream.cli.messages import EventLog, log
from ptrstream.model import Event


def logged(timed_events):
    lines, now = [], [0.0]
    event_log = EventLog(lines.append, lambda: now[0])
    for now[0], event in timed_events:
        event_log(event)
    return lines


def test_a_day_of_one_complaint_a_second_is_a_line_an_hour():
    assert logged((s, Event("bad_file", s, "torn")) for s in range(86_400)) == ["bad_file: torn"] * 24


def test_a_flood_of_different_texts_is_a_trickle_that_counts_the_rest():
    lines = logged((s, Event("gap", s, str(s))) for s in range(3_602))
    assert len(lines) == 20 + 1 + 12
    withheld = sum(int(count) for line in lines for count in re.findall(r"and (\d+) before", line))
    assert 20 + 12 + withheld == int(lines[-1].split()[1]) + 1


def test_the_last_line_about_a_sink_is_its_state():
    down, up = (Event(kind, 0, "a", {"sink": "a"}) for kind in ("sink_down", "sink_up"))
    other = Event("sink_down", 0, "b", {"sink": "b"})
    lines = logged(enumerate([down, other, down, up, down, other]))
    assert lines == ["sink_down: a", "sink_down: b", "sink_up: a", "sink_down: a"]


def test_memory_is_bounded():
    event_log = EventLog(len)
    tracemalloc.start()
    for number in range(20_000):
        event_log(Event(f"type{number}", 0, "x" * 5_000 + str(number)))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 1e6


def test_lines_have_a_time_unless_the_journal_gives_one(tmp_path, monkeypatch):
    with (tmp_path / "log").open("w", encoding="utf-8") as file:
        monkeypatch.setattr(sys, "stderr", file)
        monkeypatch.setenv("JOURNAL_STREAM", "0:0")
        log("two\nlines")
        stream = os.fstat(file.fileno())
        monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino}")
        log("bare")
    text = (tmp_path / "log").read_text(encoding="utf-8")
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ two\\nlines\nbare\n", text)


def test_an_install_with_nowhere_to_keep_kernels_names_the_remedy(monkeypatch):
    def forbidden(_):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", forbidden)
    with pytest.raises(RuntimeError) as error:
        kernel(logged)
    assert "set NUMBA_CACHE_DIR" in describe_error(error.value)
