"""The sink of docs/developing/adding-a-sink.md, with the code taken from that page, in the real daemon."""

import json

import pytest

from ptrstream.config import root
from ptrstream.daemon.settings import SettingsFiles
from ptrstream.model import ConfigError
from ptrstream.store.writer import Store
from ptrstream_sim.instrument import Instrument
from tests.cli.commands import call
from tests.daemon.station import FakeSource, Station, contents
from tests.sinks.how_to import code_blocks, modules_of
from tests.support.results import result_of
from tests.support.servers import free_port, wait_for
from tests.support.simulated import scenario

PAGE = "adding-a-sink.md"
[SECTION] = code_blocks(PAGE, "ini")


@pytest.fixture(autouse=True)
def new_sink(tmp_path, monkeypatch):
    with modules_of(PAGE, tmp_path):
        # With the present Config as its base, the page's class is Config with one more field.
        names = vars(root) | {"Section": root.Config}
        exec(code_blocks(PAGE)[1], names)
        monkeypatch.setattr(root, "Config", names["Config"])
        monkeypatch.setattr("ptrstream.daemon.settings.Config", names["Config"])
        yield


@pytest.fixture(scope="module")
def spectra():
    return [spectrum for spectrum, _ in Instrument(scenario(spectra=4, duration_s=10)).run()]


def write_config(folder, text):
    (folder / "new").write_text(f'[source]\npath = "raw"\n{text}', encoding="utf-8")
    return (folder / "new").replace(folder / "station.toml")


def daemon(config, spectra):
    files = SettingsFiles(config)
    return Station(files.read(), FakeSource(spectra), files)


def lines(file, kind):
    whole_lines = file.read_text(encoding="utf-8").split("\n")[:-1] if file.exists() else []
    return [line for line in map(json.loads, whole_lines) if line["type"] == kind]


def test_the_daemon_starts_it_and_restarts_it_when_its_section_changes(tmp_path, spectra):
    web = f"[web]\nport = {free_port()}\n"
    first, second = tmp_path / "results.jsonl", tmp_path / "second.jsonl"
    with daemon(write_config(tmp_path, web + SECTION), spectra):
        wait_for(lambda: len(lines(first, "result")) == 4, "the first file")
        write_config(tmp_path, web + SECTION.replace(first.name, second.name))
        wait_for(lambda: len(lines(second, "result")) == 4, "the second file")
    assert [line["sections"] for line in lines(second, "settings_changed")] == [["jsonl"]]
    sent = sorted(lines(first, "result"), key=lambda line: line["time"])
    for line, result in zip(sent, contents(tmp_path / "store")[0], strict=True):
        assert list(line["ions"]) == [ion.name for ion in result.method.ions]
        assert [ion["ppb"] for ion in line["ions"].values()] == result.ppb.tolist()


def test_while_it_is_down_status_the_alarms_and_retention_know(tmp_path, spectra, capsys, monkeypatch):
    monkeypatch.setattr("ptrstream.daemon.maintenance._RETENTION_EVERY_S", 0.02)
    limits = f"[alarms]\nbacklog_s = 1\n[store]\nmax_age_days = {1.5 * spectra[0].duration_s / 86_400}\n"
    section = SECTION.replace("results.jsonl", "later/results.jsonl")
    config = write_config(tmp_path, f"[web]\nport = {free_port()}\n{limits}{section}")
    file = tmp_path / "later" / "results.jsonl"

    def backlog_alarms():
        return [event for event in station.events if event.data.get("rule") == "sink_backlog"]

    with daemon(config, spectra) as station:
        wait_for(lambda: len(station.results) == 4, "the spectra")
        assert f"file {file} takes no data" in wait_for(backlog_alarms, "the alarm")[0].message
        wait_for(lambda: any(event.type == "retention_held" for event in station.events), "retention")
        assert len(contents(tmp_path / "store")[0]) == 4
        assert json.loads(call(capsys, "status", config, "--json")[1])["backlog"] == {f"file {file}": 4}

        file.parent.mkdir()
        wait_for(lambda: len(contents(tmp_path / "store")[0]) == 2, "retention")
    assert len(lines(file, "result")) == 4


def test_alarm_test_and_resend_reach_it(tmp_path, capsys):
    config, file = write_config(tmp_path, SECTION), tmp_path / "results.jsonl"
    assert call(capsys, "alarm", "test", config)[0] == 0
    assert [line["state"] for line in lines(file, "alarm")] == ["raised", "cleared"]

    with Store(tmp_path / "store") as store:
        store.add_result(result_of())
    assert call(capsys, "resend", config, "--start", "2024-06-01", "--end", "2024-06-02")[0] == 0
    assert [line["ions"]["benzene"] for line in lines(file, "result")] == [{"ppb": 1.5, "flags": ""}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[jsonl]]\npaht = "x"', r"line 4: jsonl\[1\].paht: unknown key; did you mean path"),
        ("[[jsonl]]", r"line 3: jsonl\[1\].path: is missing"),
    ],
)
def test_a_mistake_in_its_section_is_named(tmp_path, text, message):
    with pytest.raises(ConfigError, match=message):
        root.load_config(write_config(tmp_path, text))


def test_its_section_is_like_any_other(tmp_path):
    config = root.load_config(write_config(tmp_path, SECTION.replace("[[jsonl]]", "[jsonl]")))
    assert config.model_dump()["jsonl"] == ({"path": tmp_path / "results.jsonl"},)
