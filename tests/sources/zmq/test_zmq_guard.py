"""Keys, and what is refused without them. No test here binds or connects beyond loopback."""

import asyncio
import contextlib
import os
import queue
import threading

import numpy as np
import pytest
import zmq

from ptrstream.config import Config
from ptrstream.config.sections.source import ZmqSourceConfig
from ptrstream.model import ConfigError, Spectrum
from ptrstream.sources import open_source
from ptrstream.sources.zmq.guard import Listener, client_keys, is_local
from ptrstream.sources.zmq.keys import VARIABLE, make_keys, read_keys
from ptrstream_sim.play import publish
from tests.cli.commands import call
from tests.sources.zmq.forwarding import ANY_PORT, Reader, forwarding, run, write

OPEN = [
    "0.0.0.0",
    "192.0.2.1",
    "[::]",
    "eth0",
    "localhost.example",
    "127.0.0.1.example",
    "127.0.0.1:0;192.0.2.1",
]


@pytest.fixture(autouse=True)
def no_keys_in_the_environment(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)


@pytest.fixture
def no_sockets(monkeypatch):
    """Should a guard fail, the test fails before anything is opened."""
    for name in ("bind", "connect"):
        monkeypatch.setattr(zmq.Socket, name, lambda *_: pytest.fail("the guard let it through"))


@pytest.fixture
def keys(tmp_path):
    return make_keys(tmp_path / "keys")


@contextlib.contextmanager
def publishing(keys=None, seqs=(0,), run="a"):
    stop, bound = threading.Event(), queue.SimpleQueue()
    spectra = [Spectrum(run, seq, 10**18 + seq * 10**9, 1.0, np.ones(4, np.uint16)) for seq in seqs]
    arguments = (spectra, Listener(ANY_PORT, keys), 0, stop)
    thread = threading.Thread(target=publish, args=arguments, kwargs={"on_bound": bound.put})
    thread.start()
    try:
        yield bound.get(timeout=30)
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.9.1", "[::1]", "localhost", "LocalHost"])
def test_loopback_needs_no_keys(host):
    assert is_local(f"tcp://{host}:5556")


@pytest.mark.parametrize("host", OPEN)
def test_another_address_needs_keys_or_the_opt_out(no_sockets, keys, host):
    address = f"tcp://{host}:5556"
    with pytest.raises(ConfigError, match="--insecure"):
        Listener(address)
    for kind in ("zmq", "forward"):
        with pytest.raises(ConfigError, match="insecure = true"):
            open_source(Config(source={"kind": kind, "address": address}))
    assert Listener.from_options(address, keys[0], insecure=False).keys
    assert Listener(address, insecure=True).keys is None
    assert client_keys(ZmqSourceConfig(address=address, keys_file=keys[1]))
    assert client_keys(ZmqSourceConfig(address=address, insecure=True)) is None


@pytest.mark.parametrize("command", ["forward", "replay", "simulate"])
def test_the_commands_refuse_an_open_address(no_sockets, capsys, tmp_path, command):
    status, _, (line,) = call(capsys, command, tmp_path, "--zmq", "tcp://*:5557")
    assert (status, "--make-keys" in line) == (2, True)


def test_keys_are_private_never_shown_and_can_be_added_to(capsys, tmp_path):
    outputs = [call(capsys, "forward", "--make-keys", tmp_path) for _ in range(2)]
    sender, *daemons = (read_keys(tmp_path / f"{name}.keys") for name in ("sender", "daemon", "daemon-2"))
    assert [status for status, _, _ in outputs] == [0, 0]
    assert sender.peers == tuple(daemon.public for daemon in daemons)
    assert {daemon.peers for daemon in daemons} == {(sender.public,)}
    for keys in (sender, *daemons):
        assert keys.secret.hex() not in repr(outputs)
        assert repr(keys.secret) not in repr(keys)
    assert os.name == "nt" or {path.stat().st_mode & 0o077 for path in tmp_path.iterdir()} == {0}


def test_keys_may_be_z85_and_come_from_the_environment(monkeypatch):
    """The client's pair of the zmq_curve manual page."""
    public, secret = "Yne@$w-vo<fVvi]a<NY6T1ed:M$fCG*[IaLV{hID", "D:)Q[IlAW!ahhC2ac:9*A}h:p?([4%wOTJ%JR%cs"
    monkeypatch.setenv(VARIABLE, f'secret = "{secret}" peer={public}')
    keys = read_keys(None)
    assert keys.peers == (keys.public,)
    assert keys.public.hex().startswith("bb88471d65e2659b")


@pytest.mark.parametrize(
    "text",
    ["{0}", "secret={0}", "secret={0}0 peer={0}", "secret={0} secret={0} peer={0}", "peer=" + "~" * 40],
)
def test_bad_keys_are_refused_without_being_repeated(monkeypatch, tmp_path, text):
    key = "5a" * 32
    monkeypatch.setenv(VARIABLE, text.format(key))
    for path in (None, tmp_path / f"secret={key}"):
        with pytest.raises(ConfigError) as refusal:
            read_keys(path)
        assert key[:8] not in str(refusal.value)


def test_listed_keys_get_spectra(tmp_path, keys):
    (raw := tmp_path / "raw").mkdir()
    wanted, sender = write(raw, count=3), read_keys(keys[0])

    async def main():
        async with (
            forwarding(raw, keys=sender) as forwarder,
            Reader(forwarder.address, keys_file=keys[1]) as reader,
        ):
            assert await reader.until(3) == wanted
        with publishing(sender, range(3)) as address:
            async with Reader(address, kind="zmq", keys_file=keys[1]) as reader:
                assert [facts[1] for facts in await reader.until(3)] == [0, 1, 2]

    run(main)


def test_each_mistake_is_reported_with_its_cure(tmp_path, keys):
    sender, (_, foreign) = read_keys(keys[0]), make_keys(tmp_path / "other")
    stranger = tmp_path / "stranger.keys"
    stranger.write_text(f"secret={read_keys(foreign).secret.hex()}\npeer={sender.public.hex()}", "utf-8")

    async def check(words, address, **settings):
        async with Reader(address, **settings) as reader:
            event = await reader.next()
        assert words in event.message
        assert read_keys(foreign).secret.hex() not in event.message

    async def no_zmq(reader, writer):
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        await reader.read(1)
        writer.close()

    async def main():
        async with (
            forwarding(tmp_path, keys=sender) as locked,
            forwarding(tmp_path) as plain,
            await asyncio.start_server(no_zmq, "127.0.0.1", 0) as web,
        ):
            with publishing() as publisher, publishing(sender) as locked_publisher:
                await asyncio.gather(
                    check("do not list it", locked.address, keys_file=stranger),
                    check("do not list it", locked_publisher, kind="zmq", keys_file=stranger),
                    check("is its key the peer", locked.address, keys_file=foreign),
                    check("needs keys", locked.address),
                    check("needs keys", locked_publisher, kind="zmq"),
                    check("uses no keys", plain.address, keys_file=keys[1]),
                    check('kind = "forward"', plain.address, kind="zmq"),
                    check('kind = "forward"', locked.address, kind="zmq", keys_file=keys[1]),
                    check('kind = "zmq"', publisher),
                    check('kind = "zmq"', locked_publisher, keys_file=keys[1]),
                    check("does not speak ZMQ", f"tcp://127.0.0.1:{web.sockets[0].getsockname()[1]}"),
                )
            assert [line.split()[0] for line in locked.log] == ["Refused"]

    run(main)


def test_what_a_restarted_daemon_missed_of_a_publisher_is_a_gap():
    async def main():
        position, events = None, []
        for name, seqs in (("a", [0, 1]), ("a", [2]), ("a", [7]), ("b", [20])):
            with publishing(seqs=seqs, run=name) as address:
                async with Reader(address, position, kind="zmq") as reader:
                    await reader.until(len(seqs))
                    position = reader.source.position()
                    events += reader.events
        assert [(event.type, event.data["missed"]) for event in events] == [("gap", 4), ("gap", 12)]

    run(main)
