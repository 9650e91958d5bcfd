"""The two exhalations of the breath file, and the one headspace of each culture."""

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
