"""Every query of the dashboards, expanded as Grafana does, against an influxd that the daemon filled."""

import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import yaml

from deploy.grafana.generate import dashboards
from ptrstream_sim.instrument import Instrument
from tests.daemon.station import FakeSource, Station, settings_for
from tests.support.calibrated_day import MODES
from tests.support.servers import wait_for
from tests.support.simulated import scenario

GRAFANA = Path(__file__).parents[2] / "deploy/grafana"
FILES = {path.name: path.read_text(encoding="utf-8") for path in sorted(GRAFANA.glob("dashboards/*.json"))}
BOARDS = {name: json.loads(text) for name, text in FILES.items()}
INSTRUMENT = "4th van (PTR+)"
AWKWARD = {"2-butanone (MEK)": "C4H9O+", "C3H7O+": "C3H7O+", "m/p-xylene's [sum], 1.0": "C8H11+"}
# The last is what "C3H7O+" would match if it were not escaped.
IONS = {**AWKWARD, "benzene": "C6H7+", "toluene": "C7H9+", "methanol": "CH5O+", "C3H7OO": "C2H5O+"}
SPECTRA, PLUME_S, SPIKE_S, GAP = 230, 130, 175, range(195, 215)
SPIKE_PPB = 200


class Grafana:
    """Stands in for Grafana's templating."""

    def __init__(self, influxd, database, start):
        self._influxd, self._database = influxd, database
        self.start_ms = round(start.timestamp() * 1000)

    def ask(self, query, interval="2s", **chosen):
        values = {"instrument": INSTRUMENT, "ion": list(IONS), "inlet": ["ambient"]} | chosen
        text = re.sub(r"\$\{(\w+):regex\}", lambda match: as_regex(values[match[1]]), query)
        end_ms = self.start_ms + 1000 * SPECTRA - 1
        text = text.replace("$timeFilter", f"time >= {self.start_ms}ms and time <= {end_ms}ms")
        text = text.replace("$__interval", interval)
        assert not re.search(r"\$[{\w]", text), text
        return self._influxd.query(self._database, text)

    def second(self, row):
        return (row["time"] / 1e6 - self.start_ms) / 1000


def as_regex(value):
    names = [value] if isinstance(value, str) else value
    escaped = [re.sub(r"[\\^$*+?.()|[\]{}/]", r"\\\g<0>", name) for name in names]
    return escaped[0] if len(escaped) == 1 else f"({'|'.join(escaped)})"


def panel(title):
    return next(panel for board in BOARDS.values() for panel in board["panels"] if panel["title"] == title)


def query_of(title):
    return panel(title)["targets"][0]["query"]


@pytest.fixture(scope="module")
def grafana(influxd, tmp_path_factory):
    start = (datetime.now(UTC) - timedelta(minutes=5)).replace(second=0, microsecond=0)
    scene = scenario(
        [
            {"name": name, "ion": ion, "ppb": 3, "background_ppb": 0.5, "calibration_ppb": 20}
            for name, ion in IONS.items()
        ],
        spectra=SPECTRA,
        start=start,
        source={"cps": 5e6},
        axis={"a": 3500},
        shape={"resolution": 2500},
        detector={"samples": 40_000},
        valves=[
            {"mode": "zero", "start_s": 20, "duration_s": 30},
            {"mode": "calibration", "start_s": 50, "duration_s": 30},
        ],
        plumes=[
            {"start_s": PLUME_S, "duration_s": 15, "shape": "square", "add": {"benzene": 20, "toluene": 40}},
            {"start_s": SPIKE_S, "duration_s": 1, "shape": "square", "add": {"C3H7O+": SPIKE_PPB}},
        ],
    )
    database = influxd.new_database_name()
    settings = settings_for(
        tmp_path_factory.mktemp("store"),
        instrument={"name": INSTRUMENT},
        modes=MODES,
        standard={"ppb": dict.fromkeys(IONS, 20)},
        plumes={"ions": list(IONS)},
        alarms={"level": [{"ion": "benzene", "above_ppb": 15}], "hold_off_s": 5},
        influxdb=[{"url": influxd.url, "database": database}],
    )
    spectra = [spectrum for spectrum, _ in Instrument(scene).run() if spectrum.seq not in GAP]

    def arrived(field, measurement):
        return sum(
            row["count"] for row in influxd.query(database, f"SELECT count({field}) FROM {measurement}")
        )

    with Station(settings, FakeSource(spectra)) as station:
        station.until_stored(SPECTRA - 1)
        wait_for(lambda: arrived("duration_s", "instrument") == len(spectra), "the results")
        event_count = len(station.events)
        wait_for(lambda: arrived("message", "event") >= event_count, "the events")
    return Grafana(influxd, database, start)


def test_the_committed_dashboards_are_the_generated_ones():
    assert dashboards() == FILES, "run python deploy/grafana/generate.py"


@pytest.mark.parametrize("name", BOARDS)
def test_a_dashboard_is_wired_to_its_variables_and_the_provisioned_source(name):
    board = BOARDS[name]
    provisioned = (GRAFANA / "provisioning/datasources/influxdb.yaml").read_text(encoding="utf-8")
    (source,) = yaml.safe_load(provisioned)["datasources"]
    variables = {variable["name"]: variable for variable in board["templating"]["list"]}
    assert variables["datasource"]["current"]["value"] == source["uid"]
    assert variables["datasource"]["query"] == source["type"]
    used = set(re.findall(r"\$\{?(\w+)", FILES[name])) - {"timeFilter", "__interval", "__all", "col"}
    assert {word for word in used if not word.startswith("tag_")} == set(variables)
    places = [panel["gridPos"] for panel in board["panels"]]
    cells = [(at["x"] + x, at["y"] + y) for at in places for x in range(at["w"]) for y in range(at["h"])]
    assert len(cells) == len(set(cells))
    assert max(cells)[0] == 23
    assert all(
        panel["fieldConfig"]["defaults"]["unit"] for panel in board["panels"] if panel["type"] != "table"
    )


@pytest.mark.parametrize("name", BOARDS)
def test_every_panel_and_annotation_has_data_in_every_column(grafana, name):
    # The simulator has no position or wind, and its calibration no problem.
    optional = {"latitude", "longitude", "wind_speed", "wind_direction", "problem"}
    targets = [target for panel in BOARDS[name]["panels"] for target in panel["targets"]]
    for target in targets + [annotation["target"] for annotation in BOARDS[name]["annotations"]["list"]]:
        rows = grafana.ask(target["query"])
        assert rows, target["query"]
        empty = {column for column in rows[0] if all(row[column] is None for row in rows)}
        assert empty <= optional, target["query"]
        assert set(re.findall(r"\$tag_(\w+)", target.get("alias", ""))) <= set(rows[0])
        assert not grafana.ask(target["query"], instrument="4th van"), target["query"]


@pytest.mark.parametrize("name", BOARDS)
def test_every_variable_offers_what_was_measured(grafana, name):
    expected = {"instrument": {INSTRUMENT}, "ion": {*IONS, "H3[18O]+", "H5O[18O]+"}, "inlet": {"ambient"}}
    for variable in BOARDS[name]["templating"]["list"]:
        if variable["type"] == "query":
            offered = {row["value"] for row in grafana.ask(variable["query"])}
            wanted = variable.get("regex", "//")[1:-1]
            assert {value for value in offered if re.search(wanted, value)} == expected[variable["name"]]


@pytest.mark.parametrize("ions", [*([name] for name in AWKWARD), list(AWKWARD)])
def test_awkward_names_select_themselves_alone(grafana, ions):
    assert {row["ion"] for row in grafana.ask(query_of("Mixing ratio, highest"), ion=ions)} == set(ions)


def test_a_spike_of_one_second_survives_a_coarse_interval(grafana):
    rows = grafana.ask(query_of("Mixing ratio, highest"), "10m", ion=["C3H7O+"])
    assert max(row["max"] or 0 for row in rows) == pytest.approx(3 + SPIKE_PPB, rel=0.1)


def test_gaps_zeros_and_calibrations_break_the_line_of_the_air(grafana):
    rows = grafana.ask(query_of("Mixing ratio, highest"), "1s", ion=["benzene"])
    assert {grafana.second(row) for row in rows if row["max"] is None} == {*range(20, 80), *GAP}
    assert panel("Mixing ratio, highest")["fieldConfig"]["defaults"]["custom"]["spanNulls"] is False


def test_a_plume_is_a_region_tagged_with_its_source(grafana):
    plumes = BOARDS["plumes.json"]["annotations"]["list"][0]
    (row,) = (row for row in grafana.ask(plumes["target"]["query"]) if row["tags"] == "traffic")
    assert grafana.second(row) == pytest.approx(PLUME_S, abs=3)
    assert (row["timeEnd"] - grafana.start_ms) / 1000 == pytest.approx(PLUME_S + 15, abs=5)


def test_alarms_come_newest_first_as_the_grouping_by_id_needs(grafana):
    rows = grafana.ask(query_of("Open alarms"))
    assert [row["time"] for row in rows] == sorted((row["time"] for row in rows), reverse=True)
    assert {row["active"] for row in rows} == {0, 1}
    grouped = panel("Open alarms")["transformations"][0]["options"]["fields"]
    assert {name.lower() for name in grouped} == set(rows[0])
