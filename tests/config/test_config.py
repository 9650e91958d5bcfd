import datetime
import os
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel, ConfigDict, ValidationError

from ptrstream.config import Config, load_config
from ptrstream.config.explain import models_of
from ptrstream.config.toml_file import read_toml
from ptrstream.model import ConfigError

DOCS = Path(__file__).parents[2] / "docs"
MANUAL = (DOCS / "reference/configuration.md").read_text(encoding="utf-8")


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "c.toml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "c.toml")

    return load


def test_the_example_in_the_manual_loads_with_paths_beside_it(load, tmp_path):
    config = load(re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
    assert config.source.path == tmp_path / "raw"
    assert config.peaks.list == tmp_path / "peaks.csv"
    assert config.store.path == tmp_path / "store"
    assert (config.reactor.length_cm, config.reactor.pressure_mbar) == (9.5, "p-Drift[mbar]")
    assert config.influxdb[0].database == "ptr"
    assert config.unused == ()


def test_defaults_are_frozen_and_assume_no_reactor():
    config = Config()
    assert (config.source, config.reactor.voltage_v, config.influxdb) == (None, None, ())
    with pytest.raises(ValidationError):
        config.reactor.voltage_v = 600


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(load, encoding):
    assert load('[instrument]\r\nname = "Hyytiälä"\r\n', encoding).instrument.name == "Hyytiälä"


@pytest.mark.skipif(os.name == "nt", reason="Windows takes its own code page")
def test_an_unknown_code_page_matters_only_in_a_value(load):
    assert load('# прибор\n[instrument]\nname = "a"', "cp1251").instrument.name == "a"
    with pytest.raises(ConfigError, match=r"line 2.*UTF-8"):
        load('[instrument]\nname = "прибор"', "cp1251")


@pytest.mark.parametrize("typed", ["2.3", '"2.3"', '"2,3"', "2,3", "2,3  # mbar", "\xa02.3"])
def test_numbers_as_people_type_them(load, typed):
    assert load(f"[reactor]\npressure_mbar = {typed}\n").reactor.pressure_mbar == 2.3


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r'"C:\new\raw"', r"C:\new\raw"),
        (r'"C:\\new\\raw"', r"C:\new\raw"),
        (r"'C:\new\raw'", r"C:\new\raw"),
        (r'"C:\Users\u1234\"', r"C:\Users\u1234"),
        (r'"C:\\J\u00fcrgen"', "C:\\Jürgen"),
        (r'"\\pc\data\today"', r"\\pc\data\today"),
        (r'"data\new"', str(Path("data/new"))),
    ],
)
def test_windows_paths(load, typed, meant):
    assert str(load(f"[source]\npath = {typed}\n").source.path).rstrip("\\").endswith(meant)


def test_lists(load):
    config = load(
        '[mass_axis]\ncalibrants = [203.943, "H3[18O]+", "59,049"]\n'
        "[transmission]\npoints = [[79, 1], [21, 0.5]]\n[reagent]\nions = [[21.022, 487]]"
    )
    assert config.mass_axis.calibrant_mz == pytest.approx((21.0221, 59.049, 203.943), abs=1e-4)
    assert config.transmission.points == ((21, 0.5), (79, 1))
    assert config.reagent.ions == ((21.022, 487),)


@pytest.mark.parametrize(
    ("zone", "hours"), [("Europe/Helsinki", 3), ("-03:30", -3.5), ("UTC+2", 2), ("UTC", 0)]
)
def test_time_zones(load, zone, hours):
    tzinfo = load(f'[instrument]\ntimezone = "{zone}"').instrument.tzinfo
    assert datetime.datetime(2024, 7, 1, tzinfo=tzinfo).utcoffset() == datetime.timedelta(hours=hours)


def test_the_kind_of_source_follows_from_its_keys(load):
    assert load('[source]\naddress = "tcp://127.0.0.1:5556"').source.kind == "zmq"


def test_the_main_sections_load_together(load):
    config = load("""
        [instrument]\nname = "ptr-1"\ndetector = "tdc"
        [source]\nkind = "files"\npath = "raw"
        [[modes]]\nname = "zero"\nchannel = "Valve monitor []"\nequals = 1\nsettle_s = 5
        [standard.ppb]\nacetone = 20.0
        [plumes]\nions = ["benzene", "toluene"]
        [web]\nport = 8050
    """)
    assert (config.plumes.ions, config.unused) == (("benzene", "toluene"), ())
    assert (config.modes[0].settle_s, config.standard.ppb) == (5, {"acetone": 20})


def mode(name, keys):
    return f'[[modes]]\nname = "{name}"\n' + keys.replace("; ", "\n") + "\n"


VALVE = 'channel = "v"; '
NO = '[[chemistries]]\nname = "NO+"\npeaks.list = "no.csv"\n'


@pytest.mark.parametrize(
    "text",
    [
        mode("calibration", VALVE + "above = 1.5") + mode("zero", VALVE + "above = 0.5"),
        mode("zero", VALVE + "above = 1") + mode("roof", VALVE + "equals = 1"),
        mode("calibration", "every_s = 7200; duration_s = 300")
        + mode("zero", "every_s = 3600; duration_s = 300"),
        mode("roof", "settle_s = 5") + mode("zero", VALVE + "equals = 1") + mode("calibration", ""),
    ],
)
def test_modes_that_overlap_only_in_part_load(load, text):
    assert len(load(text).modes) >= 2


def test_a_chemistry_takes_over_only_what_does_not_depend_on_the_reagent(load, tmp_path):
    main = "[reactor]\nlength_cm = 9\nvoltage_v = 600\n[standard.ppb]\nacetone = 20\n"
    main += "[reagent]\nions = [[21, 500]]\n"
    config = load(main + NO + "reactor.voltage_v = 350\n").by_chemistry()["NO+"]
    assert (config.reactor.length_cm, config.reactor.voltage_v) == (9, 350)
    assert (config.standard.ppb, config.reagent.ions, config.peaks.list) == ({}, (), tmp_path / "no.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[reactor]\n\npresure_mbar = 2", "line 3: reactor.presure_mbar: .*did you mean pressure_mbar"),
        ("[reactor]\nvoltage = 600", "did you mean voltage_v"),
        ("\n[Reactor]", "line 2: Reactor: .*did you mean reactor"),
        ("[store]\nlength_cm = 9", r"line 2: .*under \[reactor\]"),
        ('[source]\npth = "raw"', "line 2: source.pth: .*did you mean path"),
        ('[source]\nkind = "zmq"\npath = "raw"', "line 3: .*keys here are kind, address, "),
        ('[source]\nkind = "file"', "line 2: source.kind: must be one of 'files', 'zmq'"),
        ('[source]\nkind = "files"', "line 1: source.path: is missing"),
        ('[source]\naddress = "127.0.0.1:5556"', "tcp://"),
        ("[reactor]\npressure_mbar = 230", "line 2: .*is it in mbar"),
        ("[reactor]\ntemperature_c = 333.15", "Celsius"),
        ("[reactor]\nlength_cm = 0.095", "is it in cm"),
        ("[reactor]\nlength_cm = 95", "is it in cm"),
        ("[reactor]\nlength_cm = true", "must be a number"),
        ("[reactor]\nlength_cm = nan", "plausible"),
        ('[reactor]\npressure_mbar = "2.3 mbar"', "without a unit"),
        ("[reactor]\nvoltage_v = 1,000", "ambiguous"),
        ("[instrument]\ndead_time_ns = 15e-9", "is it in ns"),
        ("[instrument]\nextractions = 25.5", "whole number"),
        ('[instrument]\ntimezone = "Mars"', "not a time zone"),
        ('[instrument]\nname = "a\\nb"', "line 2: .*control character"),
        ("[instrument]\nname = ptr", 'line 2: .*"quotes"'),
        ("[instrument]\nname = \u201cptr\u201d", "straight quotes"),
        ("[store]\n[store]", "line 2: .*twice"),
        ('[mass_axis]\ncalibrants = ["C3H6O"]', "line 2: .*no charge"),
        ("[mass_axis]\ncalibrants = [203,943]", "nominal mass"),
        ("[transmission]\npoints = [21, 0.5]", "pairs"),
        ("[transmission]\npoints = [[21, 0.5], [21, 1]]", "twice"),
        (
            mode("zero", VALVE + "equals = 1") + mode("calibration", VALVE + "equals = 1"),
            "'calibration' can never",
        ),
        (
            mode("zero", VALVE + "above = 0.5") + mode("calibration", VALVE + "above = 1.5"),
            "'zero' comes first",
        ),
        (mode("zero", VALVE + 'equals = 1; all = [{channel = "v", equals = 2}]'), "exclude each other"),
        (
            mode("zero", "every_s = 3600; duration_s = 300")
            + mode("roof", "every_s = 7200; duration_s = 60"),
            "'roof' can never apply",
        ),
        ('[[compounds]]\nname = "a"\n[[compounds]]\nname = "A"', "given twice"),
        (NO + NO, "given twice"),
        ('[[chemistries]]\nname = "NO+"', r"line 1: chemistries\[1\]: needs a peaks.list"),
        (NO + "reagent.ions = [[21, 500]]", r"not NO\+"),
        (NO + 'channel = "v"', "goes with one of"),
        (NO.replace("NO+", "H3O+"), "needs a channel"),
        (NO.replace("NO+", "nitric"), "give reagent.ions"),
        ('[tables]\nanalyser = "quadrupole"\nduty_cycle_mz = 100', "no duty cycle"),
        ("reactor = 5", "must be a section"),
        (
            '[[influxdb]]\nurl = "http://a"\ndatabase = "d"\n[[influxdb]]\nurl = "a"',
            r"line 5: influxdb\[2\].url",
        ),
        ('[influxdb]\nurl = "http://a"\ndatabse = "d"', "line 3: influxdb.databse: .*did you mean database"),
        pytest.param("a = " + "[" * 5000, "nested", id="deep"),
        pytest.param("a." * 5000 + "a = 1", "too long", id="dotted"),
        pytest.param("#\n" * 600_000, "limit of 1 MB", id="large"),
    ],
)
def test_faults_name_file_line_and_cause(load, text, message):
    with pytest.raises(ConfigError, match=message) as caught:
        load(text)
    assert "c.toml" in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_missing_file_or_a_folder(tmp_path):
    with pytest.raises(ConfigError, match="no such file"):
        load_config(tmp_path / "none.toml")
    with pytest.raises(ConfigError, match="folder"):
        load_config(tmp_path)


def test_any_model_gets_the_same_errors(tmp_path):
    class Gas(BaseModel):
        model_config = ConfigDict(extra="forbid")
        ppb: float

    class Air(BaseModel):
        gas: list[Gas]

    (tmp_path / "air.toml").write_text("[[gas]]\nppb = 1\n[[gas]]\nppbv = 2\n", encoding="utf-8")
    with pytest.raises(ConfigError, match=r"air.toml, line 4: gas\[2\].ppbv: .*did you mean ppb"):
        read_toml(tmp_path / "air.toml", Air)


KEYS = [
    f"{section}.{key}"
    for section, field in Config.model_fields.items()
    for model in models_of(field)
    for key in model.model_fields
]
VALUES = ['""', '"x"', "-1", "inf", "1" + "0" * 400, "true", "[]", "[[]]", "[1]", "{}", "2024-01-01", '"~x/"']


@given(st.sampled_from(KEYS))
def test_no_value_of_any_type_gives_a_traceback(tmp_path_factory, key):
    path = tmp_path_factory.mktemp("config") / "c.toml"
    for value in VALUES:
        path.write_text(f"{key} = {value}", encoding="utf-8")
        try:
            assert isinstance(load_config(path), Config)
        except ConfigError as error:
            assert re.fullmatch(r".*c\.toml, line 1: .+", str(error))


@pytest.mark.parametrize(
    ("host", "shown"), [("localhost", "localhost"), ("0.0.0.0", "127.0.0.1"), ("::", "[::1]")]
)
def test_the_address_of_the_page_is_one_that_a_browser_takes(host, shown):
    web = Config.model_validate({"web": {"host": host, "token_env": "TOKEN"}}).web
    assert web.address == f"http://{shown}:8050/"
