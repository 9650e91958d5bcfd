import subprocess
import sys

import pytest

from ptrstream.model import ConfigError
from ptrstream.sinks.registry import create_tasks, notification_channels, sink_names
from tests.sinks.following import config_of

# Creating a sink connects to nothing, so no server is needed.
INFLUXDB = {"url": "http://127.0.0.1:1", "database": "d"}
MQTT = {"url": "mqtt://127.0.0.1:1"}
WEBHOOK = {"url_env": "HOOK"}


@pytest.fixture(autouse=True)
def address(monkeypatch):
    monkeypatch.setenv("HOOK", "http://127.0.0.1:1/hook")


@pytest.mark.parametrize(
    ("sections", "loaded"),
    [
        ({}, ""),
        ({"influxdb": INFLUXDB}, "aiohttp"),
        ({"mqtt": MQTT}, "aiomqtt"),
        ({"webhook": WEBHOOK}, "aiohttp"),
    ],
)
def test_a_library_loads_only_for_the_sink_that_needs_it(sections, loaded):
    program = (
        "import sys; from ptrstream.config import Config; from ptrstream.sinks.registry import create_tasks;"
        f"create_tasks(Config.model_validate({sections}), None);"
        "print(*{'aiohttp', 'aiomqtt', 'influxdb_client'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == loaded


def test_a_section_that_is_written_twice_counts_once(tmp_path):
    config = config_of(tmp_path, influxdb=[INFLUXDB] * 2, mqtt=[MQTT] * 2, webhook=[WEBHOOK] * 2)
    assert [task.name for task in create_tasks(config, None)] == sink_names(config)
    assert len(sink_names(config)) == 3


def test_one_name_with_different_settings_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="webhook HOOK is listed twice with different settings"):
        create_tasks(config_of(tmp_path, webhook=[WEBHOOK, WEBHOOK | {"plumes": True}]), None)


def test_a_missing_secret_does_not_take_the_other_channels_away(tmp_path):
    hooks = [{"url_env": "PTRSTREAM_NOT_SET"}, WEBHOOK]
    channels = notification_channels(config_of(tmp_path, influxdb=INFLUXDB, mqtt=MQTT, webhook=hooks))
    assert [channel.name for channel in channels] == [
        "MQTT mqtt://127.0.0.1:1 topic ptrstream",
        "webhook HOOK",
    ]
