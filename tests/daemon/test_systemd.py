import asyncio
import os
import socket
import sys
import tempfile
import uuid

import pytest

from ptrstream.daemon.systemd import keep_alive

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="systemd runs on Linux")


@pytest.fixture(params=["path", "abstract"])
def manager(request, monkeypatch):
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as inbox:
        address = f"{folder}/notify" if request.param == "path" else f"@{uuid.uuid4().hex}"
        inbox.bind(address.replace("@", "\0"))
        inbox.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", address)
        monkeypatch.setenv("WATCHDOG_USEC", "4000")
        monkeypatch.setenv("WATCHDOG_PID", str(os.getpid()))
        yield inbox


def run(answers):
    """Until `keep_alive` has had all the answers."""

    async def main():
        task = asyncio.create_task(keep_alive(lambda: bool(answers) and answers.pop(0)))
        await asyncio.sleep(0)
        while answers and not task.done():  # noqa: ASYNC110
            await asyncio.sleep(0.001)
        assert not task.done()
        task.cancel()

    asyncio.run(main())


def received(manager):
    messages = []
    while True:
        try:
            messages.append(manager.recv(100))
        except BlockingIOError:
            return messages


def test_pings_only_while_alive(manager):
    run([True, False, False, True])
    assert received(manager) == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]


@pytest.mark.parametrize(("name", "value"), [("WATCHDOG_PID", "0"), ("WATCHDOG_USEC", "soon")])
def test_no_pings_without_a_watchdog_of_our_own(manager, monkeypatch, name, value):
    monkeypatch.setenv(name, value)

    async def main():
        task = asyncio.create_task(keep_alive(lambda: True))
        await asyncio.sleep(0)
        task.cancel()

    asyncio.run(main())
    assert received(manager) == [b"READY=1"]


def test_a_manager_that_is_gone_stops_nothing(manager):
    manager.close()
    run([True, True])
