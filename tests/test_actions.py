"""What a user may do to a station, called directly as the command line and the page call it."""

import math

import pytest

from ptrstream import Config, Event, actions
from ptrstream.model import InputError
from ptrstream.store.writer import Store
from tests.cli.commands import call


@pytest.fixture
def config(tmp_path):
    Store(tmp_path / "store").close()
    roof = {"name": "Roof", "channel": "valve", "equals": 3}
    return Config.model_validate({"store": {"path": tmp_path / "store"}, "modes": [roof]})


def event_types(config):
    with Store(config.store.path) as store:
        return [event.type for event in store.events()]


def test_an_alarm_is_acknowledged_once(config):
    with Store(config.store.path) as store:
        store.add_event(Event("alarm", 1, "low", {"id": "x", "rule": "r", "state": "raised"}))
    assert actions.unacknowledged_alarm_ids(config) == ["x"]
    for by in ("Aino", "Bo"):
        actions.acknowledge_alarm(config, "x", by)
    assert [(alarm["state"], alarm["by"]) for alarm in actions.list_alarms(config)] == [
        ("acknowledged", "Aino")
    ]
    assert actions.unacknowledged_alarm_ids(config) == []
    with pytest.raises(actions.UnknownAlarm):
        actions.acknowledge_alarm(config, "y", "Aino")


def test_a_mark_is_started_and_ended_without_printing(config, capsys):
    started = actions.start_mark(config, " roof ")
    assert started.event.data == {"mode": "Roof", "end": None}
    assert ["no daemon" in warning for warning in started.warnings] == [True]
    with pytest.raises(InputError, match="it stays"):
        actions.end_mark(config, "zero")
    assert actions.end_mark(config, "ROOF").mode == "Roof"
    assert actions.end_mark(config) is None
    assert event_types(config) == ["mark", "mark_ended"]
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("mode", "duration_s", "argument", "shown"),
    [
        ("zero", 0, "duration_s", "--for"),
        ("zero", math.nan, "duration_s", "--for"),
        (" ", 1, "mode", "MODE"),
        ("a\nb", 1, "mode", "MODE"),
    ],
)
def test_a_bad_mark_is_refused(config, tmp_path, capsys, mode, duration_s, argument, shown):
    with pytest.raises(actions.InvalidArgument) as refusal:
        actions.start_mark(config, mode, duration_s)
    assert refusal.value.argument == argument
    (tmp_path / "c.toml").touch()
    status, _, said = call(capsys, "mark", tmp_path / "c.toml", mode, "--for", duration_s)
    assert (status, said) == (2, [f"ptrstream: {shown}: {refusal.value.cause}"])
    assert event_types(config) == []


def test_a_test_alarm_needs_a_target(config):
    with pytest.raises(actions.NoSinks):
        actions.send_test_alarm(config)
    assert event_types(config) == []


@pytest.mark.parametrize(
    ("action", "arguments"),
    [
        (actions.list_alarms, ()),
        (actions.acknowledge_alarm, ("x", "Aino")),
        (actions.start_mark, ("zero",)),
        (actions.end_mark, ()),
    ],
)
def test_a_missing_store_is_not_created(tmp_path, action, arguments):
    with pytest.raises(InputError, match="holds no ptrstream store"):
        action(Config.model_validate({"store": {"path": tmp_path / "typo"}}), *arguments)
    assert not list(tmp_path.iterdir())
