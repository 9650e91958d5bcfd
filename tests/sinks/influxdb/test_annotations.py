import asyncio

from ptrstream.sinks.registry import deliver_pending
from ptrstream.store.writer import Store
from tests.sinks.following import alarm, config_of, plume

NOON_MS = 1_717_243_200_000


def test_alarms_and_plumes_can_be_queried_as_annotations_and_tables(tmp_path, influxd):
    database = influxd.new_database_name()
    where = {"position": {"latitude": 61.8474123, "longitude": 24.2947789}, "wind": {"speed": 2.5}}
    source = {"name": "oil and gas", "evidence": ['a "b"', "c"]}
    with Store(tmp_path) as store:
        store.add_event(plume(1, ["a, b=c", "toluene"], source=source, tracer="toluene", late=True, **where))
        store.add_event(alarm(1, rule="no data"))
        store.add_event(alarm(1, "cleared", rule="no data"))
    config = config_of(tmp_path, influxdb=[{"url": influxd.url, "database": database}])
    [answer] = asyncio.run(deliver_pending(config))
    assert answer.ok

    [row] = influxd.query(database, "SELECT * FROM plume")
    assert (row["time"], row["end_ms"], row["duration_s"]) == (NOON_MS * 10**6, NOON_MS + 30_500, 30.5)
    assert (row["source"], row["evidence"], row["strongest"]) == ("oil and gas", 'a "b"; c', "a, b=c")
    assert (row["latitude"], row["wind_speed"], row["late"]) == (61.8474123, 2.5, True)
    ions = influxd.query(database, "SELECT ion, id, enhancement, unit FROM plume_ion")
    assert {(ion["ion"], ion["id"], ion["enhancement"], ion["unit"]) for ion in ions} == {
        ("a, b=c", "p1", 8, "ppb"),
        ("toluene", "p1", 8, "ppb"),
    }
    alarms = influxd.query(database, "SELECT * FROM alarm")
    assert [(row["rule"], row["id"], row["state"], row["active"]) for row in alarms] == [
        ("no data", "a1", "raised", 1),
        ("no data", "a1", "cleared", 0),
    ]
