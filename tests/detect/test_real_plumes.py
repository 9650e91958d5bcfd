"""The two exhalations of the breath file, the one headspace of each culture, and a source that comes on."""

import json

import pytest

from ptrstream.campaign.process.run import BatchRun, ProcessOptions
from ptrstream.chem.compounds import built_in_peaks
from ptrstream.cli.progress import Progress
from ptrstream.config import Config
from ptrstream.engine import Engine
from ptrstream.formats.files import open_file

FILES = [("breath", 2), ("culture-1", 1), ("culture-2", 1)]


@pytest.mark.parametrize(("name", "count"), FILES)
def test_process_writes_them_without_a_config(real_data, tmp_path, name, count):
    out = tmp_path / "events.jsonl"
    run = BatchRun(ProcessOptions(tmp_path / "o.csv", events=out), Progress())
    assert run.write([real_data / f"ionicon-{name}.h5"])
    events = map(json.loads, out.read_text(encoding="utf-8").splitlines())
    assert [next(iter(e["ions"])) for e in events if e["type"] == "plume"] == ["(C3H6O)H+"] * count


@pytest.mark.parametrize(("name", "count"), FILES)
@pytest.mark.parametrize(("built_in", "ions"), [(True, None), (False, ["acetone", "isoprene"])])
def test_with_other_lists(real_data, name, count, built_in, ions):
    engine = Engine(
        Config.model_validate({"plumes": {"ions": ions}}), peaks=built_in_peaks() if built_in else None
    )
    with open_file(real_data / f"ionicon-{name}.h5") as file:
        events = [event for spectrum in file for event in engine.process(spectrum).events]
    found = [list(event.data["ions"]) for event in (*events, *engine.finish()) if event.type == "plume"]
    assert [names[0] for names in found] == ["acetone" if built_in else "(C3H6O)H+"] * count
    assert name != "breath" or {names[1] for names in found} == {"isoprene" if built_in else "(C5H8)H+"}


@pytest.mark.parametrize("built_in", [True, False])
def test_both_cultures_in_a_row_name_acetone_first(real_data, built_in):
    engine, events = Engine(peaks=built_in_peaks() if built_in else None), []
    for name in ("culture-1", "culture-2"):
        with open_file(real_data / f"ionicon-{name}.h5") as file:
            events += [event for spectrum in file for event in engine.process(spectrum).events]
    found = [event for event in (*events, *engine.finish()) if event.type == "plume"]
    assert len(found) == 2
    for event in found:
        name, entry = next(iter(event.data["ions"].items()))
        assert name == ("acetone" if built_in else "(C3H6O)H+")
        # The vendor's own values rise by several ppm in both files.
        assert entry["enhancement"] > 2_000
        assert "nonlinear" in entry["flags"]
        assert f"rose by {entry['enhancement']:.0f} ppb" in event.message


def test_the_source_of_the_vocus_comes_on_without_a_plume(real_data):
    engine = Engine()
    with open_file(real_data / "vocus-soil.h5") as file:
        events = [event for spectrum in file for event in engine.process(spectrum).events]
    assert not [event for event in (*events, *engine.finish()) if event.type.startswith("plume")]
