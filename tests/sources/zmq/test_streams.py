"""Both sources as the daemon uses them: on an event loop, against a real writer or socket."""

import asyncio
import contextlib
import dataclasses
import threading

import numpy as np
import pytest
import zmq

from ptrstream.config import Config
from ptrstream.formats.files import open_file
from ptrstream.formats.wire.spectrum import MAX_FRAME_BYTES, TOPIC, encode
from ptrstream.model import ConfigError, Event, Spectrum
from ptrstream.sources import open_source
from tests.support.instrument_files import START_S, IoniTof, OtherProcess, TofDaq, facts


def spectrum(seq, run="a"):
    return Spectrum(run, seq, 10**18 + seq * 10**9, 1.0, np.full(8, seq, np.uint16))


def collect(source, count, feed):
    """Run `feed` on a thread, and return what the source gives up to its `count`th spectrum."""

    async def main():
        items = []
        async with (
            asyncio.timeout(60),
            contextlib.aclosing(open_source(Config(source=source)).stream()) as stream,
        ):
            feeding = asyncio.create_task(asyncio.to_thread(feed))
            async for item in stream:
                items.append(item)
                if sum(isinstance(item, Spectrum) for item in items) == count:
                    break
            await feeding
        return items

    items = asyncio.run(main())
    return [i for i in items if isinstance(i, Spectrum)], [i for i in items if isinstance(i, Event)]


class Publisher:
    def __init__(self, context, address="tcp://127.0.0.1:*"):
        self.socket = context.socket(zmq.XPUB)
        self.socket.rcvtimeo = 30_000
        self.socket.bind(address)
        self.source = {"kind": "zmq", "address": self.socket.last_endpoint.decode()}

    def send(self, *messages):
        """Send once the subscriber has joined, or joined again."""
        while self.socket.recv()[0] != 1:
            pass
        for message in messages:
            self.socket.send_multipart(encode(message) if isinstance(message, Spectrum) else message)


@pytest.fixture
def publisher():
    context = zmq.Context()
    yield Publisher(context)
    context.destroy(linger=0)


@pytest.mark.parametrize("layout", [TofDaq, IoniTof])
def test_files_written_at_full_speed_arrive_whole(tmp_path, layout):
    other, paths = OtherProcess(), [tmp_path / "raw" / f"day{i}" / f"{9 - i}.h5" for i in range(3)]
    step_s = 60 if layout is TofDaq else 30

    def feed():
        for i, path in enumerate(paths):
            write = other.open(layout, path, start_s=START_S + i * step_s)
            for _ in range(60):
                write("append")
            if path != paths[-1]:
                write("close")

    try:
        spectra, events = collect({"path": str(tmp_path / "raw"), "poll_s": 0.002}, 180, feed)
    finally:
        other.close()
    batch = []
    for path in paths:
        with open_file(path) as file:
            batch += map(facts, file)
    assert list(map(facts, spectra)) == batch
    assert {event.type for event in events} <= {"source", "note"}


def test_gaps_repeats_and_bad_messages_do_not_stop_the_stream(publisher):
    bad = [[TOPIC], [TOPIC, b"{", b""], [b"ptrstream.spectrum.v2", b"{}", b""]] * 20
    messages = [spectrum(5), *bad, spectrum(6), spectrum(6), spectrum(10), spectrum(0, "b")]
    spectra, events = collect(publisher.source, 4, lambda: publisher.send(*messages))
    assert [(s.run, s.seq) for s in spectra] == [("a", 5), ("a", 6), ("a", 10), ("b", 0)]
    assert [event.type for event in events] == ["bad_message", "duplicate", "gap"]
    assert events[2].data["missed"] == 3


def test_a_burst_far_longer_than_the_queue_is_not_lost(publisher):
    spectra, events = collect(publisher.source, 500, lambda: publisher.send(*map(spectrum, range(500))))
    assert [s.samples[0] for s in spectra] == list(range(500))
    assert events == []


def test_the_subscriber_comes_back_after_an_oversized_frame(publisher):
    def feed():
        publisher.send(spectrum(0), [TOPIC, b"{}", bytes(MAX_FRAME_BYTES + 4)])
        publisher.send(spectrum(1))

    spectra, events = collect(publisher.source, 2, feed)
    assert [s.seq for s in spectra] == [0, 1]
    assert ["over the limit" in event.message for event in events] == [True]


def test_a_restarted_publisher_is_found_again():
    first, second = zmq.Context(), zmq.Context()
    publisher = Publisher(first)

    def feed():
        publisher.send(spectrum(0), spectrum(1))
        first.destroy(linger=30_000)
        again = Publisher(second, publisher.source["address"])
        again.send(dataclasses.replace(spectrum(0), time_ns=2 * 10**18))
        second.destroy(linger=30_000)

    spectra, events = collect(publisher.source, 3, feed)
    assert [s.seq for s in spectra] == [0, 1, 0]
    assert ["restarted" in event.message for event in events] == [True]


@pytest.mark.parametrize("kind", ["files", "zmq"])
def test_cancelling_an_idle_source_ends_its_thread(publisher, tmp_path, kind):
    source = publisher.source if kind == "zmq" else {"path": str(tmp_path), "poll_s": 600}

    async def main():
        before = set(threading.enumerate())
        waiting = asyncio.ensure_future(anext(open_source(Config(source=source)).stream()))
        await asyncio.sleep(0.05)
        threads = set(threading.enumerate()) - before
        waiting.cancel()
        await asyncio.wait([waiting])
        return threads

    threads = asyncio.run(main())
    for thread in threads:
        thread.join(30)
    assert {thread.is_alive() for thread in threads} == {False}


def test_a_config_without_a_source_is_refused():
    with pytest.raises(ConfigError, match=r"\[source\]"):
        open_source(Config())
