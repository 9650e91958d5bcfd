"""Send spectra to a ZMQ socket, without dropping any."""

import contextlib
import threading
from collections.abc import Callable, Iterable

import zmq

from ptrstream.formats.wire.spectrum import TOPIC, encode
from ptrstream.model import Spectrum
from ptrstream.sources.zmq.guard import Listener
from ptrstream_sim.timing import POLL_S, paced

_QUEUED_SPECTRA = 16
_POLL_MS = round(POLL_S * 1000)
_STOPPED_LINGER_MS = 500


def publish(
    spectra: Iterable[Spectrum],
    address: str | Listener,
    speed: float = 1.0,
    stop: threading.Event | None = None,
    *,
    on_bound: Callable[[str], object] | None = None,
    on_refusal: Callable[[str], object] = lambda _: None,
) -> int:
    """Bind `address`, send `spectra` at `speed` times real time (0: at once) and return how many were sent.

    This waits while there is no subscriber or a slow one, and at the end until all has left, unless
    `stop` is set. `on_bound` gets the address, in which a port of ``*`` has become a number.
    An address given as text must be on this machine.
    """
    listener = Listener(address) if isinstance(address, str) else address
    sent = 0
    with contextlib.closing(_Publisher(stop or threading.Event())) as publisher:
        bound = publisher.bind(listener, on_refusal)
        if on_bound:
            on_bound(bound)
        if publisher.wait_for_subscriber():
            for spectrum in paced(spectra, speed, stop):
                if not publisher.send(encode(spectrum)):
                    break
                sent += 1
            publisher.drains = True
    return sent


class _Publisher:
    def __init__(self, stop: threading.Event) -> None:
        self.drains = False
        self._stop = stop
        self._prefixes: set[bytes] = set()
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.setsockopt(zmq.XPUB_NODROP, 1)
        self._socket.setsockopt(zmq.SNDHWM, _QUEUED_SPECTRA)
        self._socket.setsockopt(zmq.SNDTIMEO, _POLL_MS)
        self._socket.setsockopt(zmq.MAXMSGSIZE, 4096)  # Only subscriptions come in.

    def bind(self, listener: Listener, on_refusal: Callable[[str], object]) -> str:
        return listener.bind(self._socket, on_refusal)

    def wait_for_subscriber(self) -> bool:
        """Wait for a subscriber. Return False if stopped before one came.

        XPUB reports the first subscription to a prefix, and the end of the last one.
        """
        while not self._stop.is_set():
            if self._socket.poll(0 if self._prefixes else _POLL_MS):
                notice = self._socket.recv()
                if notice[:1] == b"\x01" and TOPIC.startswith(notice[1:]):
                    self._prefixes.add(notice[1:])
                elif notice[:1] == b"\x00":
                    self._prefixes.discard(notice[1:])
            elif self._prefixes:
                return True
        return False

    def send(self, frames: list[bytes]) -> bool:
        while self.wait_for_subscriber():
            with contextlib.suppress(zmq.Again):
                self._socket.send_multipart(frames)
                return True
        return False

    def close(self) -> None:
        draining = self.drains and not self._stop.is_set()
        self._socket.close(-1 if draining else _STOPPED_LINGER_MS)
        # Ending the context blocks until the queue is empty, and `stop` must still be heard meanwhile.
        ending = threading.Thread(target=self._context.term, name="drain", daemon=True)
        ending.start()
        while ending.is_alive() and not (draining and self._stop.is_set()):
            ending.join(POLL_S)
