"""``--mqtt``, and the options that go only with ``--zmq``."""

import pytest

from tests.cli.commands import call
from tests.support.instrument_files import IoniTof


def test_replay_publishes_to_a_broker(capsys, tmp_path, mosquitto):
    with IoniTof(tmp_path / "a.h5") as writer:
        writer.append(3)
    status, _, lines = call(capsys, "replay", tmp_path / "a.h5", "--mqtt", mosquitto.url, "--speed", "max")
    assert (status, lines[-1]) == (0, "Sent 3 spectra.")
    assert mosquitto.log.count("Received PUBLISH") >= 3


@pytest.mark.parametrize("command", ["simulate", "replay"])
@pytest.mark.parametrize(
    ("option", "words"),
    [("--layout=tofdaq", "is for files"), ("--insecure", "only with --zmq"), ("--folder=raw", "--mqtt URL")],
)
def test_options_that_do_not_go_with_mqtt_are_refused(capsys, command, option, words):
    status, _, (line,) = call(capsys, command, "demo", "--mqtt", "not a url", option)
    assert (status, words in line) == (2, True)
