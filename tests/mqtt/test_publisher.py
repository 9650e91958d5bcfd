import asyncio
import socket

import pytest

from ptrstream.config.sections.broker import BrokerConfig
from ptrstream.mqtt.loop import private_loop
from ptrstream.mqtt.publisher import BrokerDown, Publisher
from tests.support.mosquitto import Listener
from tests.support.servers import wait_for


async def other_tasks():
    await asyncio.sleep(0.05)
    return asyncio.all_tasks() - {asyncio.current_task()}


def test_only_an_abrupt_close_sends_the_will_and_neither_leaves_a_task(mosquitto):
    async def scenario():
        publisher = Publisher(BrokerConfig(url=mosquitto.url))
        for orderly in (True, False):
            await publisher.open(will=("will", b"orderly" if orderly else b"abrupt"))
            await publisher.close(orderly=orderly)
            assert not await other_tasks()

    with Listener(mosquitto) as listener, private_loop() as runner:
        runner.run(scenario())
        assert [message.payload for message in wait_for(lambda: listener.on("will"), "the will")] == [
            b"abrupt"
        ]


def test_the_socket_to_a_silent_broker_is_closed(monkeypatch):
    monkeypatch.setattr("ptrstream.mqtt.connection._CONNECT_S", 0.1)

    async def scenario(port):
        publisher = Publisher(BrokerConfig(url=f"mqtt://127.0.0.1:{port}"))
        with pytest.raises(BrokerDown, match="cannot connect"):
            await publisher.open()
        await publisher.close(orderly=False)
        assert not await other_tasks()

    with socket.create_server(("127.0.0.1", 0)) as server, private_loop() as runner:
        runner.run(scenario(server.getsockname()[1]))
        with server.accept()[0] as connection:
            connection.settimeout(5)
            while connection.recv(1000):  # This times out unless the other end has closed.
                pass
