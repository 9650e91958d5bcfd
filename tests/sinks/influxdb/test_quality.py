"""Qualities, zeros and calibrations in a real InfluxDB."""

import json
from dataclasses import replace

import pytest

from ptrstream.model import Event, Flag
from tests.sinks.following import deliver
from tests.support.results import METHOD, START_NS, method_of, quality_of, result_of
from tests.support.simulated import AIR, run_signals, scenario


@pytest.fixture
def target(influxd):
    return {"url": influxd.url, "database": influxd.new_database_name()}


def rows(influxd, target, query):
    found = influxd.query(target["database"], query)
    return [((row.pop("time") - START_NS) // 10**9, *row.values()) for row in found]


@pytest.mark.parametrize("batch", [30, 7])
def test_a_quality_is_sent_when_new_and_every_ten_minutes(tmp_path, influxd, target, batch):
    first, other, later = quality_of(1), quality_of(2), quality_of(3)
    qualities = [other if minute % 2 else first if minute < 24 else later for minute in range(30)]
    results = [result_of(60 * minute, quality=quality) for minute, quality in enumerate(qualities)]
    for start in range(0, 30, batch):
        assert deliver(tmp_path, target | {"ions": ["benzene"]}, results[start : start + batch]) == []
    expected = [(0, 1), (60, 2), (600, 1), (660, 2), (1200, 1), (1260, 2), (1440, 3)]
    assert rows(influxd, target, "SELECT lod_ppb FROM quality") == expected
    query = "SELECT ion, origin, accuracy, sensitivity, background_ppb, lod_counting_ppb FROM quality LIMIT 1"
    assert rows(influxd, target, query) == [(0, "benzene", "standard", 0.0625, 20, 0.5, 0.25)]


def test_means_leave_settling_out_and_bring_their_quality(tmp_path, influxd, target):
    results = [result_of(seq, quality=quality_of()) for seq in range(12)]
    results = [replace(r, flags=Flag.SETTLING) if r.seq in (0, 1, 4, 5, 6, 7) else r for r in results]
    assert deliver(tmp_path, target | {"average_s": 4, "ions": ["acetone"]}, results) == []
    assert rows(influxd, target, "SELECT ppb FROM voc") == [(0, 3.0), (8, 10.0)]
    assert rows(influxd, target, "SELECT lod_ppb FROM quality") == [(0, 0.125)]


def test_the_engines_zeros_and_calibrations_can_be_plotted(tmp_path, influxd, target):
    ions = [
        {"name": ion["name"], "ion": ion["ion"], "ppb": 2, "background_ppb": 0.5, "calibration_ppb": ppb}
        for ion, ppb in zip(AIR, [0, 0, 20, 20, 0, 0, 0], strict=True)
    ]
    valves = [
        {"mode": "zero", "start_s": 10, "duration_s": 20},
        {"mode": "calibration", "start_s": 30, "duration_s": 20},
    ]
    modes = [{"name": v["mode"], "channel": "Valve monitor []", "equals": k} for k, v in enumerate(valves, 1)]
    config = {"modes": modes, "standard": {"ppb": {"acetone": 20, "isoprene": 20, "benzene": 20}}}
    run = run_signals(scenario(ions, spectra=60, valves=valves), config)
    assert deliver(tmp_path, target | {"ions": ["C3H7O+", "benzene"]}, run.results) == []
    query = "SELECT ion, applied, sensitivity, problem FROM calibration"
    found = {ion: rest for _, ion, *rest in rows(influxd, target, query)}
    assert [(ion, found[ion][0], bool(found[ion][2])) for ion in sorted(found)] == [
        ("acetone", "true", False),
        ("benzene", "false", True),
    ]
    zeros = {ion: ncps for _, ion, ncps in rows(influxd, target, "SELECT ion, ncps FROM zero")}
    assert sorted(zeros) == ["acetone", "benzene"]
    assert zeros["acetone"] / found["acetone"][1] == pytest.approx(0.5, rel=0.3)


def test_another_reagent_ions_zero_has_the_names_of_its_results(tmp_path, influxd, target):
    data = {"names": ["a", "b"], "chemistry": "NO+"}
    data |= {key: [1.5, 2.5] for key in ("signal", "error", "scatter", "counting")}
    results = [
        result_of(0, method_of("a@NO+", "b@NO+")),
        result_of(1, method_of("a", "b"), events=(Event("zero", START_NS + 10**9, "", data),)),
    ]
    deliver(tmp_path, target | {"ions": ["a", "b@NO+"]}, results)
    assert rows(influxd, target, "SELECT ion, ncps FROM zero") == [(1, "b@NO+", 2.5)]


def test_large_data_stay_json(tmp_path, influxd, target):
    names = [f"ion {number}" for number in range(9000)]
    zero = {"names": names, "scale": 2} | dict.fromkeys(
        ("signal", "error", "scatter", "counting"), [1.5] * 9000
    )
    events = (Event("zero", START_NS, "a", zero), Event("other", START_NS + 1, "b", {"names": names, "n": 1}))
    assert deliver(tmp_path, target, [result_of(0, METHOD, events=events)]) == []
    data = [json.loads(text) for _, text in rows(influxd, target, "SELECT data FROM event")]
    assert data == [{"scale": 2}, {"n": 1, "omitted": ["names"]}]
    assert influxd.query(target["database"], "SELECT count(ncps) FROM zero")[0]["count"] == 9000
