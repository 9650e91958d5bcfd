"""A real file, played by one process and followed by another, into real servers."""

import os
import signal
from datetime import UTC, datetime, timedelta

import pytest

from ptrstream import StoreReader
from tests.cli.commands import call, read_csv, simulated_file, started
from tests.support.servers import free_port, wait_for

pytestmark = pytest.mark.skipif(os.name == "nt", reason="stops the daemon with a POSIX signal")
FIELDS = ("ppb", "ppb_err", "cps")
SPECTRA = 54


def processed(capsys, folder, file):
    """The known values that `process` gives, by microsecond, ion and field."""
    assert call(capsys, "process", file, "--out", folder / "o.csv", "--values", ",".join(FIELDS))[0] == 0
    rows = read_csv(folder / "o.csv")
    ions = [name.removesuffix("_ppb") for name in rows[0] if name.endswith("_ppb")]
    values = {}
    for row in rows:
        since_epoch = datetime.fromisoformat(row["time"]) - datetime(1970, 1, 1, tzinfo=UTC)
        for ion in ions:
            for field in FIELDS:
                if cell := row[f"{ion}_{field}"]:
                    values[since_epoch // timedelta(microseconds=1), ion, field] = float(cell)
    assert len(rows) == SPECTRA
    assert sum(ion == "(C3H6O)H+" for _, ion, _ in values) == SPECTRA * len(FIELDS)
    return values


def until(process, log, condition, what):
    def alive_and_done():
        assert process.poll() is None, log.read_text(encoding="utf-8")
        return condition()

    wait_for(alive_and_done, what)


def logged(log, text):
    return lambda: text in log.read_text(encoding="utf-8")


@pytest.mark.parametrize("route", ["files", "zmq"])
def test_a_real_file_arrives_whole(capsys, tmp_path, real_data, influxd, victoria_metrics, route):
    file, database = real_data / "ionicon-culture-1.h5", influxd.new_database_name()
    address, log = f"tcp://127.0.0.1:{free_port()}", tmp_path / "run.log"
    source, destination = {
        "files": ('path = "raw"', ("--folder", tmp_path / "raw")),
        "zmq": (f'address = "{address}"', ("--zmq", address)),
    }[route]
    (tmp_path / "raw").mkdir()
    (tmp_path / "c.toml").write_text(
        f"""
        [instrument]
        name = "{route}"
        [source]
        kind = "{route}"
        {source}
        [[influxdb]]
        url = "{influxd.url}"
        database = "{database}"
        [[influxdb]]
        url = "{victoria_metrics.url}"
        bucket = "ptr"
        org = "station"
        token = "unchecked"
        """,
        encoding="utf-8",
    )
    expected = processed(capsys, tmp_path, file)

    def in_influxd():
        return len(influxd.query(database, "SELECT duration_s FROM instrument")) == SPECTRA

    def in_victoria_metrics():
        series = victoria_metrics.export(f'{{__name__=~"voc_(ppb|ppb_err|cps)",instrument="{route}"}}')
        values = {
            (time_ms, one["metric"]["ion"], one["metric"]["__name__"].removeprefix("voc_")): value
            for one in series
            for time_ms, value in zip(one["timestamps"], one["values"], strict=True)
        }
        return len(values) >= len(expected) and values

    with started(log, "run", tmp_path / "c.toml") as daemon:
        until(daemon, log, logged(log, "Following"), "the daemon")
        with started(tmp_path / "replay.log", "replay", file, *destination, "--speed", "25") as replay:
            until(daemon, log, in_influxd, "all spectra")
            assert replay.wait(60) == 0
        second = wait_for(in_victoria_metrics, "all values")
        daemon.send_signal(signal.SIGTERM)
        assert daemon.wait(60) == 0

    rows = influxd.query(database, "SELECT ion, ppb, ppb_err, cps FROM voc")
    assert expected == {
        (row["time"] // 1000, row["ion"], field): row[field]
        for row in rows
        for field in FIELDS
        if row[field] is not None
    }
    # VictoriaMetrics keeps milliseconds, and values as decimals of about twelve digits.
    assert second == pytest.approx({(us // 1000, *key): v for (us, *key), v in expected.items()}, rel=1e-9)
    with StoreReader(tmp_path / "store") as store:
        assert len(list(store.results())) == SPECTRA
        events = [event.type for event in store.events()]
    assert len(influxd.query(database, "SELECT message FROM event")) == len(events)
    assert not {"gap", "bad_file", "bad_message", "source_failed", "spectrum_failed", "sink_refused"} & set(
        events
    )


LIKE_WINDOWS = """
import asyncio
asyncio.SelectorEventLoop.add_signal_handler = asyncio.AbstractEventLoop.add_signal_handler
"""


def test_the_config_from_init_runs_and_a_restart_makes_no_duplicates(capsys, tmp_path):
    """The second run has a loop without signal handlers, as on Windows."""
    config, log = tmp_path / "c.toml", tmp_path / "run.log"
    for run, prelude in enumerate(["", LIKE_WINDOWS], 1):
        simulated_file(tmp_path / f"raw/{run}.h5", start=3 * run)
        assert call(capsys, "init", tmp_path / "raw", "--out", config)[0] == (0 if run == 1 else 2)
        with started(log, "run", config, prelude=prelude) as daemon:
            until(daemon, log, logged(log, "Storing"), "the first result")
            with StoreReader(tmp_path / "store") as store:
                until(daemon, log, lambda count=3 * run: len(list(store.results())) == count, "all results")
            daemon.send_signal(signal.SIGINT)
            assert daemon.wait(60) == 0
    assert logged(log, "Spectra stored: 3\n")()
    assert sorted(path.name for path in (tmp_path / "raw").iterdir()) == ["1.h5", "2.h5"]
