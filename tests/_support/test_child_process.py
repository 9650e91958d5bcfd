"""This module is also the child: the tests start it, and tell it what to do."""

import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from ptrstream._support.child_process import ChildLost, ChildProcess, heartbeat


def main(parent):
    while True:
        command, value = parent.receive()
        parent.heartbeat(command)
        print("stray output", flush=True)
        if command == "crash":
            os._exit(3)
        if command == "raise":
            raise KeyError(value)
        if command == "hang":
            time.sleep(600)
        if command == "slow":
            for _ in range(25):
                time.sleep(0.1)
                heartbeat()
        parent.send(value)


@pytest.fixture
def child():
    # The child must outlive the thread that asks for it.
    made = []
    thread = threading.Thread(target=lambda: made.append(ChildProcess(__name__)))
    thread.start()
    thread.join()
    yield made[0]
    made[0].kill(30)
    assert made[0].has_ended


def test_arrays_arrive_unchanged_and_heartbeats_keep_slow_work_alive(child):
    arrays = [np.arange(3_000_000, dtype=np.float32), np.zeros(0), np.arange(9, dtype=np.uint16)[::2]]
    child.send(("echo", arrays), 60)
    for sent, got in zip(arrays, child.receive(), strict=True):
        np.testing.assert_array_equal(got, sent, strict=True)
        assert got.flags.writeable and got.flags.aligned
    child.send(("slow", 1), 1.5)
    assert child.receive() == 1


@pytest.mark.parametrize(
    ("command", "cause"),
    [("crash", "exit status 3"), ("raise", "KeyError: 7"), ("hang", "no answer for 2 s")],
)
def test_a_lost_child_is_reported_with_its_cause_and_its_last_status(child, command, cause):
    child.send((command, 7), 2 if command == "hang" else 60)
    with pytest.raises(ChildLost, match=cause) as lost:
        child.receive()
    assert (lost.value.hangs, child.status) == (command == "hang", command)


def test_waiting_ends_when_the_parent_stops_or_kills_the_child(child):
    child.send(("hang", None), 600)
    stop = threading.Event()
    threading.Timer(0.1, stop.set).start()
    assert child.receive(stop) is None
    threading.Timer(0.1, child.kill, [30]).start()
    with pytest.raises(ChildLost):
        child.receive()


def test_a_child_that_cannot_be_started_raises(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "no-python"))
    with pytest.raises(FileNotFoundError):
        ChildProcess(__name__)


def test_a_child_waits_for_its_parent_on_another_handle_than_stdin():
    script = (
        "import os, time; from ptrstream._support.child_process import ParentLink\n"
        "out = os.dup(1); ParentLink(); os.write(out, b'%r\\n' % os.read(0, 1)); time.sleep(100)"
    )
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", script], stdin=pipe, stdout=pipe) as child:
        watchdog = threading.Timer(60, child.kill)
        watchdog.start()
        assert child.stdout.readline().strip() == b"b''"
        child.stdin.close()
        assert child.wait() == 0
        watchdog.cancel()
