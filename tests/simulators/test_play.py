"""Pacing, looping and publishing."""

import itertools
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from ptrstream.formats.wire.spectrum import TOPIC, Decoder
from ptrstream.model import ConfigError, Flag, Spectrum
from ptrstream_sim import timing
from ptrstream_sim.play import publish
from ptrstream_sim.timing import looped, paced, retimed


def at(*seconds, samples=10):
    return [
        Spectrum(
            "run", seq, round(s * 1e9), 1.0, np.full(samples, seq, np.float32), flags=Flag.TIME_ZONE_ASSUMED
        )
        for seq, s in enumerate(seconds)
    ]


class Clock(threading.Event):
    """A stop event whose waits move a clock instead of taking time."""

    now_s = 0.0

    def wait(self, timeout):
        self.now_s += timeout

    def monotonic(self):
        return self.now_s


@pytest.mark.parametrize(
    ("speed", "wanted_s"), [(1, [0, 1, 4, 15, 16]), (4, [0, 0.25, 1, 3.75, 4]), (0, [0, 0, 0, 0, 0])]
)
def test_spectra_come_at_the_pace_of_their_times_but_long_gaps_are_cut(monkeypatch, speed, wanted_s):
    clock = Clock()
    monkeypatch.setattr(timing, "time", clock)
    assert [clock.now_s for _ in paced(at(100, 101, 104, 9000, 50), speed, clock)] == pytest.approx(wanted_s)


def test_retimed_spectra_start_now_and_keep_their_steps():
    before_ns = time.time_ns() - 10**6
    spectra = list(retimed(at(100, 101, 104, 9000)))
    assert before_ns <= spectra[0].time_ns <= time.time_ns()
    assert [(spectrum.time_ns - spectra[0].time_ns) / 1e9 for spectrum in spectra] == [0, 1, 4, 15]
    assert not spectra[0].flags


def test_a_loop_keeps_times_rising_and_never_repeats_a_run_and_number():
    spectra = list(itertools.islice(looped(lambda: at(100, 101.5)), 6))
    assert [spectrum.time_ns / 1e9 for spectrum in spectra] == [100, 101.5, 102.5, 104, 105, 106.5]
    assert len({(spectrum.run, spectrum.seq) for spectrum in spectra}) == 6
    assert list(looped(list)) == []


@pytest.fixture
def start():
    """Starts a publisher at full speed. Gives its future, a socket not yet subscribed, and its stop event."""
    stop, context = threading.Event(), zmq.Context()
    socket = context.socket(zmq.SUB)
    socket.rcvhwm, socket.rcvtimeo = 1, 30_000

    def begin(spectra):
        bound = queue.SimpleQueue()
        sent = pool.submit(publish, spectra, "tcp://127.0.0.1:*", 0, stop, on_bound=bound.put)
        socket.connect(bound.get(timeout=30))
        return sent, socket, stop

    with ThreadPoolExecutor(1) as pool:
        yield begin
        stop.set()
        context.destroy(0)


def test_a_late_and_slow_subscriber_misses_nothing(start):
    sent, socket, _ = start(at(*range(150), samples=100_000))
    socket.subscribe(b"something else")
    time.sleep(0.2)
    socket.subscribe(TOPIC)
    decoder = Decoder()
    for seq in range(150):
        time.sleep(0.2 if seq in (1, 135, 147) else 0)
        spectrum = decoder.decode(socket.recv_multipart())
        assert (spectrum.seq, spectrum.samples[-1]) == (seq, seq)
    assert sent.result(30) == 150


def test_stop_ends_the_wait_for_a_subscriber(start):
    sent, _, stop = start(at(0, 1))
    stop.set()
    assert sent.result(30) == 0


@pytest.mark.parametrize("count", [14, 200])
def test_stop_ends_the_wait_for_a_subscriber_that_has_stalled(start, count):
    """Fourteen fit in the queue, so there it is the final drain that waits."""
    sent, socket, stop = start(at(*range(14), samples=1_000_000) * (count // 14))
    socket.subscribe(b"")
    socket.recv_multipart()
    time.sleep(0.3)
    assert not sent.done()
    stop.set()
    assert sent.result(30) < 100


@pytest.mark.parametrize("address", ["", "5556", "tcp://127.0.0.1", "http://127.0.0.1:5556"])
def test_a_bad_address_is_named(address):
    with pytest.raises(ConfigError, match=f"cannot bind '{address}'"):
        publish(at(0), address)
