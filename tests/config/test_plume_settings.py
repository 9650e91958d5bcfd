"""[plumes], and the further files that the daemon watches."""

import pytest

from ptrstream.config import load_config
from ptrstream.daemon.settings import SettingsFiles
from ptrstream.model import ConfigError

STATION = """
[source]
path = "raw"
[plumes]
tracers = "tracers.csv"
[[chemistries]]
name = "NO+"
peaks.list = "no.csv"
reactor.voltage_v = 350
"""


def write(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.mark.parametrize(
    ("typed", "ions"), [('"All"', None), ('"benzene"', ("benzene",)), ("[79, 93.07]", ("79", "93.07"))]
)
def test_ways_to_name_ions(tmp_path, typed, ions):
    assert load_config(write(tmp_path, "c.toml", f"[plumes]\nions = {typed}")).plumes.ions == ions


@pytest.mark.parametrize(("line", "cause"), [("ions = []", "is empty"), ("step_s = 5", "in seconds")])
def test_faults_are_named(tmp_path, line, cause):
    with pytest.raises(ConfigError, match=cause):
        load_config(write(tmp_path, "c.toml", f"[plumes]\n{line}"))


@pytest.mark.parametrize(
    ("name", "text", "section"),
    [
        ("c.toml", STATION.replace("350", "400.0"), "chemistries"),
        ("no.csv", "name,ion\nbenzene,C6H6+\ntoluene,C7H8+\n", "chemistries"),
        ("tracers.csv", "source,ion,role\npaint shop,C7H9+,marker\n", "plumes"),
    ],
)
def test_a_change_is_noticed_and_needs_a_new_engine(tmp_path, name, text, section):
    write(tmp_path, "no.csv", "name,ion\nbenzene,C6H6+\n")
    write(tmp_path, "tracers.csv", "source,ion,role\npaint,C7H9+,marker\n")
    files = SettingsFiles(write(tmp_path, "c.toml", STATION))
    old = files.read()
    assert old.gives_same_results(files.read())
    write(tmp_path, name, text)
    new = next(filter(None, (files.check() for _ in range(4))))
    assert (new.changes_from(old), new.gives_same_results(old)) == ([section], False)
    assert new.to_json() != old.to_json()
