"""A real forwarder and the daemon's source, over links that break."""

import asyncio
import contextlib
import re
import signal
import sys

import numpy as np
import pytest
import zmq
import zmq.asyncio

from ptrstream.config.sections.source import ForwardSourceConfig as Settings
from ptrstream.formats.wire.session import (
    WINDOW_PIECES,
    MessageKind,
    SessionMessage,
    SessionRequest,
    parse_message,
)
from ptrstream.model import ConfigError, Event, Spectrum
from ptrstream.sources.zmq import forwarder as forwarder_module
from ptrstream.sources.zmq import link as zmq_link
from ptrstream.sources.zmq.forward_journals import prepare, split_position
from ptrstream.sources.zmq.forward_source import ForwardSource
from tests.cli.commands import started
from tests.sources.zmq.forwarding import ANY_PORT, Reader, forwarding, run, write
from tests.support.instrument_files import START_S, OtherProcess, TofDaq, facts
from tests.support.relay import Relay


class Scripted:
    """A file source that starts at once, and gives what no file can."""

    def __init__(self, items):
        self.items, self.at = items, 0

    def position(self):
        return str(self.at)

    async def stream(self, position):
        self.at = int(position or 0)
        for item in self.items[self.at :]:
            if isinstance(item, Exception):
                self.items.remove(item)
                raise item
            self.at += 1
            yield item
        await asyncio.Event().wait()


def noise(monkeypatch, count, size_bytes):
    """Spectra that do not compress, in place of files. Returns their facts."""
    samples = np.random.default_rng(1).integers(0, 2**16, (count, size_bytes // 2), np.uint16)
    spectra = [Spectrum("a", seq, seq, 1.0, row) for seq, row in enumerate(samples)]
    monkeypatch.setattr(forwarder_module, "FileSource", lambda *_: Scripted(spectra))
    return list(map(facts, spectra))


def test_a_restarted_daemon_goes_on_from_its_position_and_nothing_is_written(tmp_path):
    wanted = write(tmp_path, files=2, count=9)
    before = {path: path.stat().st_mtime_ns for path in [tmp_path, *tmp_path.iterdir()]}

    async def main():
        got, position = [], None
        async with forwarding(tmp_path) as forwarder:
            for count in (11, 7):
                async with Reader(forwarder.address, position) as reader:
                    got += await reader.until(count)
                    position = reader.source.position()
        assert got == wanted

    run(main)
    assert {path: path.stat().st_mtime_ns for path in [tmp_path, *tmp_path.iterdir()]} == before


@pytest.mark.parametrize("state_kept", [True, False])
def test_a_new_forwarder_goes_on_and_with_its_state_also_finds_a_late_file(tmp_path, state_kept):
    (raw := tmp_path / "raw").mkdir()
    wanted = write(raw, files=2, count=6)

    async def main():
        async with forwarding(raw) as forwarder, Reader(forwarder.address) as reader:
            await reader.until(8)
            position = reader.source.position()
        if state_kept:
            with TofDaq(raw / "late.h5", start_s=START_S - 3) as late:
                late.append(3)
        async with (
            forwarding(raw, state=None if state_kept else tmp_path / "new") as forwarder,
            Reader(forwarder.address, position) as reader,
        ):
            got = await reader.until(4 + 3 * state_kept)
        assert [one for one in got if one[2] >= START_S * 10**9] == wanted[8:]

    run(main)


def test_the_state_stays_out_of_the_instrument_s_folder(tmp_path):
    with pytest.raises(ConfigError, match="--state"):
        prepare(tmp_path / "state", tmp_path)
    assert not list(tmp_path.iterdir())
    assert split_position("../../0123456789 x", "new") == ("new", "../../0123456789 x")


def test_a_killed_forwarder_and_a_growing_file_lose_nothing(tmp_path):
    (raw := tmp_path / "raw").mkdir()
    log, other = tmp_path / "log", OtherProcess()

    async def address():
        while not (found := re.search(r"on (tcp://\S+)", log.read_text(encoding="utf-8"))):  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        return found[1]

    async def main():
        writer = other.open(TofDaq, raw / "a.h5")
        async with contextlib.AsyncExitStack() as stack:
            with started(log, "forward", raw, "--state", tmp_path / "state", "--zmq", ANY_PORT):
                bound = await address()
                reader = await stack.enter_async_context(Reader(bound))
                for _ in range(6):
                    writer("append")
                await reader.until(2)
            for _ in range(6):
                writer("append")
            with started(log, "forward", raw, "--state", tmp_path / "state", "--zmq", bound) as process:
                await reader.until(12)
                if sys.platform != "win32":
                    process.send_signal(signal.SIGTERM)
                    assert await asyncio.to_thread(process.wait, 30) == 0
        (copy := tmp_path / "copy").mkdir()
        assert [one[1:] for one in reader.spectra] == [one[1:] for one in write(copy, count=12)]

    with contextlib.closing(other):
        run(main)


def test_a_link_that_is_cut_in_the_middle_of_spectra_loses_nothing(tmp_path):
    wanted = write(tmp_path, count=6, length=100_000)

    async def main():
        async with forwarding(tmp_path) as forwarder, Relay(forwarder.address) as relay:
            relay.cut_after_bytes = 90_000
            async with Reader(relay.address) as reader:
                assert await reader.until(6) == wanted
            assert relay.connections > 1

    run(main)


def test_a_silent_link_is_reported_and_replaced(tmp_path, monkeypatch):
    wanted = noise(monkeypatch, 6, 30_000)

    async def main():
        async with (
            forwarding(tmp_path) as forwarder,
            Relay(forwarder.address, bytes_per_s=500_000) as relay,
            Reader(relay.address, timeout_s=0.5) as reader,
        ):
            await reader.until(1)
            relay.stall()
            assert await reader.until(6) == wanted
            assert reader.reported("has been silent") == reader.reported("answers again") >= 1

    run(main)


def test_a_spectrum_may_take_longer_than_the_timeout_on_a_slow_link(tmp_path, monkeypatch):
    """100 kB at 50 kB/s, with 0.3 s there and back."""
    wanted = noise(monkeypatch, 1, 100_000)

    async def main():
        async with (
            forwarding(tmp_path) as forwarder,
            Relay(forwarder.address, bytes_per_s=50_000, delay_s=0.15) as relay,
            Reader(relay.address, timeout_s=1.5) as reader,
        ):
            assert await reader.until(1) == wanted[:1]
            assert relay.connections == 1

    run(main)


def test_a_daemon_that_pauses_until_it_is_forgotten_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(forwarder_module, "WINDOW_PIECES", 40)
    monkeypatch.setattr(forwarder_module, "_TIMEOUTS_TO_FORGET", 1)
    wanted = noise(monkeypatch, 90, 100)

    async def main():
        async with forwarding(tmp_path) as forwarder, Reader(forwarder.address, timeout_s=0.5) as reader:
            await reader.until(1)
            while not any("gone silent" in line for line in forwarder.log):  # noqa: ASYNC110
                await asyncio.sleep(0.02)
            assert await reader.until(90) == wanted

    run(main)


def test_two_daemons_each_get_everything_and_the_file_source_s_events(tmp_path):
    wanted = write(tmp_path, count=6)

    async def main():
        async with (
            forwarding(tmp_path) as forwarder,
            Reader(forwarder.address) as one,
            Reader(forwarder.address) as two,
        ):
            assert await asyncio.gather(one.until(6), two.until(6)) == [wanted, wanted]
        async with forwarding(tmp_path / "absent") as forwarder, Reader(forwarder.address) as reader:
            event = await reader.next()
            assert (event.type, "absent" in event.message) == ("source", True)

    run(main)


def test_a_fault_or_a_bad_spectrum_at_the_forwarder_is_reported_and_passed(tmp_path, monkeypatch):
    def spectrum(seq, duration_s=1.0):
        return Spectrum("a", seq, seq, duration_s, np.ones(3, np.float32))

    items = [spectrum(0), OSError("share gone"), spectrum(1, duration_s=0.0), spectrum(2)]
    monkeypatch.setattr(forwarder_module, "FileSource", lambda *_: Scripted(items))

    async def main():
        async with forwarding(tmp_path) as forwarder, Reader(forwarder.address, timeout_s=0.3) as reader:
            assert [one[1] for one in await reader.until(2)] == [0, 2]
            assert (reader.reported("share gone"), reader.reported("duration_s")) == (1, 1)

    run(main)


def test_the_forwarder_sends_no_more_than_its_credit_and_refuses_nonsense(tmp_path, monkeypatch):
    items = [Event("note", 1, str(number)) for number in range(2 * WINDOW_PIECES)]
    monkeypatch.setattr(forwarder_module, "FileSource", lambda *_: Scripted(items))

    async def main():
        async with forwarding(tmp_path) as forwarder:
            with zmq.asyncio.Context() as context, context.socket(zmq.DEALER) as socket:
                socket.linger = 0
                socket.connect(forwarder.address)

                async def exchange(frames, replies):
                    await socket.send_multipart(frames)
                    return [parse_message(await socket.recv_multipart()) for _ in range(replies)]

                for bad in (
                    [b""],
                    [b"ptrstream.forward.v2", b"", b""],
                    SessionMessage(MessageKind.ASK, 1, 0, b"{").frames(),
                ):
                    (reply,) = await exchange(bad, 1)
                    assert (reply.kind, bool(reply.body)) == (MessageKind.ENDED, True)
                await exchange(
                    SessionMessage(MessageKind.ASK, 7, 0, SessionRequest(daemon="d" * 16).body()).frames(),
                    WINDOW_PIECES,
                )
                assert not await socket.poll(200)
                replies = await exchange(SessionMessage(MessageKind.ACK, 7, 3).frames(), 4)
                assert [m.number - WINDOW_PIECES for m in replies if m.kind is MessageKind.LAST] == [0, 1, 2]
                assert not await socket.poll(100)

    run(main)


@pytest.mark.parametrize("zone", ["+02:00", "Mars/Olympus"])
def test_the_daemon_s_time_zone_and_start_reach_the_file_source(tmp_path, monkeypatch, zone):
    def file_source(folder, newest_only, poll_s, timezone, journal):
        return Scripted([Event("note", 1, f"{timezone} {newest_only}")])

    monkeypatch.setattr(forwarder_module, "FileSource", file_source)

    async def main():
        async with forwarding(tmp_path) as forwarder:
            source = ForwardSource(Settings(address=forwarder.address, start="newest"), zone)
            async with contextlib.aclosing(source.stream()) as stream:
                message = (await anext(stream)).message
        assert message == "UTC+02:00 True" if zone == "+02:00" else "knows no time zone" in message

    run(main)


def test_a_forwarder_that_is_away_is_reported_once_and_found_again(tmp_path, monkeypatch):
    monkeypatch.setattr(zmq_link, "_ABSENT_S", 0.1)
    wanted = noise(monkeypatch, 2, 10)

    async def main():
        async with forwarding(tmp_path) as forwarder:
            address = forwarder.address
        async with Reader(address) as reader:
            await reader.next()
            async with forwarding(tmp_path, address):
                assert await reader.until(2) == wanted
        assert (reader.reported("does not answer"), reader.reported("answers again"), len(reader.events)) == (
            1,
            1,
            2,
        )

    run(main)
