import itertools
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptrstream.campaign.parallel.plan import plan
from ptrstream.campaign.parallel.segment import FileOutline
from ptrstream.campaign.parallel.workers import TaskFailure, discard, run_in_parallel
from ptrstream.model import ConfigError
from tests.campaign.parallel.tasks import obey


def orders(folder, *texts):
    paths = [folder / f"{number}.txt" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, encoding="utf-8")
    return paths


def run(paths, folder, key="k", jobs=2, **more):
    return run_in_parallel(obey, paths, jobs=jobs, scheduler=None, work=folder / "work", key=key, **more)


def calls(paths):
    return [path.with_suffix(".log").stat().st_size for path in paths]


def test_a_crash_a_hang_or_an_error_costs_only_its_own_item(tmp_path):
    paths = orders(tmp_path, "slow", "hang", "crash", "crash once", "refuse", "fine")
    items, outcomes = zip(*run(paths, tmp_path, jobs=3, patience_s=1.5), strict=True)
    assert list(items) == paths
    assert (outcomes[0], *outcomes[3:]) == (b"slow", b"crash once", TaskFailure("not a spectrum"), b"fine")
    assert "hung" in outcomes[1].message and "crashed" in outcomes[2].message


def test_a_rerun_does_only_what_is_missing_changed_or_damaged(tmp_path):
    paths = orders(tmp_path, "a", "b", "c", "refuse")
    list(run(paths, tmp_path))
    paths[1].write_text("longer", encoding="utf-8")
    (kept,) = (path for path in (tmp_path / "work").iterdir() if path.read_bytes().endswith(b"c"))
    kept.write_bytes(kept.read_bytes()[:-1])
    assert [outcome for _, outcome in run(paths, tmp_path)][:3] == [b"a", b"longer", b"c"]
    assert calls(paths) == [1, 2, 2, 2]
    list(run(paths[:1], tmp_path, key="other settings"))
    assert calls(paths)[0] == 2
    (tmp_path / "work/notes.txt").touch()
    discard(tmp_path / "work")
    assert [path.name for path in (tmp_path / "work").iterdir()] == ["notes.txt"]


def test_only_a_few_items_are_taken_ahead(tmp_path):
    taken = itertools.count()
    (path,) = orders(tmp_path, "a")
    outcomes = run((path for _ in taken), tmp_path)
    assert next(outcomes) == (path, b"a")
    outcomes.close()
    assert next(taken) <= 5


@pytest.mark.parametrize("jobs", [None, 1])
def test_a_fault_in_the_settings_ends_the_run(tmp_path, jobs):
    with pytest.raises(ConfigError, match="no such channel"):
        list(run(orders(tmp_path, "misconfigured", "a"), tmp_path, jobs=jobs))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 70) | st.integers(1, 25_000), max_size=8))
def test_segmentes_cover_each_spectrum_once_after_the_right_lead_in(lengths):
    starts = [0, *itertools.accumulate(lengths)]

    def numbers(ranges):
        spans = ((int(path.name), start, stop) for path, start, stop in ranges)
        return [starts[n] + row for n, start, stop in spans for row in range(start, stop or lengths[n])]

    done = 0
    files = [(Path(str(n)), FileOutline(n, length, 1.0, ())) for n, length in enumerate(lengths)]
    for segment in plan(files, with_lead_in=True):
        own = numbers(segment.ranges)
        assert own == list(range(done, done + len(own))) and len(own) <= 10_000
        before = [*range(64), *range(done - 1000, done)] if done else []
        assert numbers(segment.opening + segment.lead_in) == before
        done += len(own)
    assert done == sum(lengths)
