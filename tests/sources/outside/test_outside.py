"""Outside channels, from a real mosquitto through the store to the spectra."""

import asyncio
import contextlib
import json
import math
import time
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.config import Config, load_config
from ptrstream.engine import Engine
from ptrstream.model import ConfigError, InputError, Spectrum
from ptrstream.sources.outside.channels import OutsideChannels
from ptrstream.sources.outside.log import MAX_WAITING, ReadingLog
from ptrstream.sources.outside.payload import read_object, read_plain
from ptrstream.store import outside
from ptrstream.store.database import connect, store_file
from ptrstream.store.outside import OutsideReading
from ptrstream.store.writer import Store
from tests.support.ionicon_messages import simulated
from tests.support.servers import wait_for

S = 10**9
T0 = 1_700_000_000 * S
NAN = math.nan
GPS = {"topic": "gps", "fields": {"latitude": "lat", "longitude": "lon"}, "time_field": "time"}
CO = {"topic": "co", "channel": "co"}
VALVE = {"topic": "valve", "channel": "valve", "max_age_s": math.inf}


def config_for(folder, *topics, url="127.0.0.1"):
    return Config.model_validate({"store": {"path": folder}, "outside": [{"url": url, **t} for t in topics]})


def at(channels, time_ns):
    return channels.join(Spectrum("run", 0, time_ns, 1.0, np.zeros(1, np.float32))).channels


def keep(folder, *readings, heard=None, now_ns=0):
    log = ReadingLog(folder)
    log.add(OutsideReading(name, time_ns, value, time_ns) for name, time_ns, value in readings)
    log.write(heard or {}, now_ns)
    log.close()


def listen(channels, script):
    events = []

    async def on_event(event):
        events.append(event)

    async def main():
        running = asyncio.create_task(channels.run(on_event))
        await asyncio.to_thread(script, events)
        running.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await running

    asyncio.run(main())
    return events


@pytest.mark.parametrize(
    ("payload", "value"),
    [
        (b"1.5e2\r\n", 150),
        (b"-0,25", -0.25),
        (b"ON", 1),
        (b'"off"', 0),
        (b"true", 1),
        (b"", NAN),
        (b"1e999", NAN),
    ],
)
def test_plain_values(payload, value):
    np.testing.assert_equal(read_plain(payload, "x").by_channel, {"x": value})


@pytest.mark.parametrize("payload", [b"12 ppb", b"1,234", b"1_0", b"{}", b"\xff\xfe", b"1" * 70_000], ids=len)
def test_doubtful_plain_values_are_refused(payload):
    with pytest.raises(InputError):
        read_plain(payload, "x")


@pytest.mark.parametrize(
    "stamp",
    [1_700_000_000.5, "1700000000500", T0 // 1000 + 500_000, T0 + S // 2, "2023-11-15T00:13:20.5+02:00"],
)
def test_json_fields_and_times(stamp):
    payload = json.dumps(
        {"t": stamp, "wind": {"u": [3, "4.5"]}, "a.b": True, "gone": None, "bad": []}
    ).encode()
    fields = {"speed": "wind.u.1", "flag": "a.b", "gone": "gone", "bad": "bad", "absent": "wind.v"}
    values = read_object(payload, fields, "t")
    np.testing.assert_equal(values.by_channel, {"speed": 4.5, "flag": 1, "gone": NAN, "bad": NAN})
    assert values.time_ns == T0 + S // 2
    assert "'bad'" in values.fault


@pytest.mark.parametrize("stamp", ["2023-11-14T22:13:20", 0, 81_234.5, None, True])
def test_a_doubtful_time_is_refused(stamp):
    with pytest.raises(InputError, match="field 't'"):
        read_object(json.dumps({"t": stamp, "x": 1}).encode(), {"x": "x"}, "t")


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text() | st.just(10**400),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("xt0"), inner),
    max_leaves=5,
)


@given(ANYTHING, ANYTHING | st.just(T0))
def test_any_json_gives_numbers_or_a_refusal(value, stamp):
    with contextlib.suppress(InputError):
        values = read_object(json.dumps({"x": value, "t": stamp}).encode(), {"a": "x", "b": "x.0"}, "t")
        assert all(type(number) is float and not math.isinf(number) for number in values.by_channel.values())


def test_age_and_delay(tmp_path):
    keep(tmp_path, ("co", T0, 1.0), ("co", T0 + 2 * S, 2.0), ("co", T0 + 20 * S, NAN))
    channels = OutsideChannels(config_for(tmp_path, {**CO, "max_age_s": 5, "delay_s": 3}))
    found = [at(channels, T0 + seconds * S)["co"] for seconds in (2, 3, 4, 5, 10, 11, 23)]
    np.testing.assert_equal(found, [NAN, 1, 1, 2, 2, NAN, NAN])


def test_a_state_holds_only_while_a_change_would_have_been_heard(tmp_path):
    keep(tmp_path, ("valve", T0, 1.0), heard={"valve": T0}, now_ns=T0 + 86_400 * S)
    # After an hour without listening, the next note does not bridge the break.
    keep(tmp_path, heard={"valve": T0 + 89_970 * S}, now_ns=T0 + 90_000 * S)
    channels = OutsideChannels(config_for(tmp_path, VALVE))
    found = [at(channels, T0 + seconds * S)["valve"] for seconds in (-1, 86_400, 86_429, 86_431, 90_000)]
    np.testing.assert_equal(found, [NAN, 1, 1, NAN, NAN])


def test_a_late_reading_does_not_change_a_spectrum_that_is_processed_again(tmp_path):
    config, spectrum = config_for(tmp_path, CO), simulated(1)[0]
    keep(tmp_path, ("co", spectrum.time_ns - 2 * S, 1.0))
    with Store(tmp_path) as store:
        store.add_result(Engine(config).process(OutsideChannels(config).join(spectrum)))
    keep(tmp_path, ("co", spectrum.time_ns - S, 2.0))
    resumed = OutsideChannels(config)
    assert resumed.join(spectrum).channels == {**spectrum.channels, "co": 1.0}
    assert resumed.join(replace(spectrum, seq=1)).channels["co"] == 2.0


def test_readings_count_before_they_are_written_and_are_bounded(tmp_path):
    log = ReadingLog(tmp_path)
    assert log.add(OutsideReading("co", T0 + i, i, T0) for i in range(MAX_WAITING))
    assert log.latest({"co": T0 + 7})["co"].value == 7
    assert not log.add([OutsideReading("co", T0, 0, T0)])
    assert log.add([OutsideReading("valve", T0, 0, T0)], is_state=True)
    log.close()


def test_prune_keeps_what_may_still_hold(tmp_path):
    keep(tmp_path, ("valve", T0, 1.0), *[("co", T0 + hour * 3_600 * S, hour) for hour in range(6)])
    with contextlib.closing(connect(store_file(tmp_path), write=True)) as connection:
        assert outside.prune(connection, T0 + 4 * 3_600 * S + 1) == 3
        assert [row[0] for row in connection.execute("SELECT value FROM outside_readings")] == [3, 4, 5, 1]


def test_from_the_broker_to_a_backlog(mosquitto, tmp_path):
    config = config_for(tmp_path, GPS, CO, VALVE, url=mosquitto.url)
    mosquitto.publish("co", b"99", retain=True)
    mosquitto.publish("gps", json.dumps({"time": T0, "lat": 61.8, "lon": 24.3}), retain=True)
    mosquitto.publish("valve", b"on", retain=True)
    channels, times_ns = OutsideChannels(config), []

    def until(name, value):
        wait_for(lambda: str(at(channels, time.time_ns())[name]) == value, name)
        times_ns.append(time.time_ns())

    def script(events):
        until("valve", "1.0")
        mosquitto.publish("co", b"120.5")
        until("co", "120.5")
        mosquitto.publish("valve", b"jammed")
        until("valve", "nan")
        wait_for(lambda: any("jammed" in event.message for event in events), "the refusal")

    listen(channels, script)
    later = OutsideChannels(config)
    np.testing.assert_equal(
        [list(at(later, time_ns).values()) for time_ns in (T0 + S, *times_ns)],
        [[61.8, 24.3, NAN, NAN], [NAN, NAN, NAN, 1], [NAN, NAN, 120.5, 1], [NAN, NAN, 120.5, NAN]],
    )
    assert mosquitto.log.count("Sending SUBACK to ptrstream") == 1
    assert "Received PUBLISH from ptrstream" not in mosquitto.log


def test_a_state_without_a_retained_message_outlasts_a_restart(mosquitto, tmp_path):
    began_ns = time.time_ns()
    keep(tmp_path, ("valve", T0, 1.0), heard={"valve": T0}, now_ns=began_ns)
    log = ReadingLog(tmp_path)

    def script(_):
        wait_for(
            lambda: log.latest({"valve": began_ns})["valve"].heard_ns > began_ns, "the state to be renewed"
        )

    channels = OutsideChannels(config_for(tmp_path, VALVE, url=mosquitto.url))
    listen(channels, script)
    assert at(channels, time.time_ns()) == {"valve": 1.0}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('url = "mqtt://van:s3cret@127.0.0.1"\ntopic = "a"\nchannel = "a"', "no credentials"),
        ('url = "127.0.0.1"\ntopic = "a"\nchannel = "a"\npassword = "s3cret"', "password_env"),
        ('url = "http://127.0.0.1"\ntopic = "a"\nchannel = "a"', "must look like"),
        ('url = "127.0.0.1"\ntopic = "a"\nchannel = "a"\nca_file = "ca.pem"', "mqtts://"),
        ('url = "127.0.0.1"\ntopic = "a/#"\nchannel = "a"', "wildcards"),
        ('url = "127.0.0.1"\ntopic = "a"', "either channel"),
        ('url = "127.0.0.1"\ntopic = "a"\nfields = ["a"]\nmax_age_s = 0', "max_age_s"),
    ],
)
def test_bad_settings(tmp_path, keys, cause):
    (tmp_path / "c.toml").write_text(f"[[outside]]\n{keys}\n", encoding="utf-8")
    with pytest.raises(ConfigError, match=cause) as refusal:
        load_config(tmp_path / "c.toml")
    assert "s3cret" not in str(refusal.value)
