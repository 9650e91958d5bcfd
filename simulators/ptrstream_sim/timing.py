"""When spectra are played, and which times they carry."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from ptrstream.model import Flag, Spectrum

MAX_PAUSE_S = 10.0
POLL_S = 0.05
"""Waits are this short because a long one cannot be interrupted on Windows."""


def _step_ns(previous: Spectrum, spectrum: Spectrum) -> int:
    """Return the time from one spectrum to the next. A long pause, as between two files, is shortened."""
    step_ns = spectrum.time_ns - previous.time_ns
    duration_ns = round(previous.duration_s * 1e9)
    return min(step_ns, duration_ns + round(MAX_PAUSE_S * 1e9)) if step_ns > 0 else duration_ns


def paced(
    spectra: Iterable[Spectrum], speed: float, stop: threading.Event | None = None
) -> Iterator[Spectrum]:
    """Yield at `speed` times real time, or at once for 0, until `stop` is set."""
    stop = stop or threading.Event()
    previous, due_s = None, 0.0
    for spectrum in spectra:
        if previous is None:
            due_s = time.monotonic()
        elif 0 < speed < math.inf:
            due_s += _step_ns(previous, spectrum) / 1e9 / speed
        while not stop.is_set() and (left_s := due_s - time.monotonic()) > 0:
            stop.wait(min(left_s, POLL_S))
        # The first one always goes, so that a file that was asked for is never left without a spectrum.
        if previous is not None and stop.is_set():
            return
        yield spectrum
        previous = spectrum


def retimed(spectra: Iterable[Spectrum]) -> Iterator[Spectrum]:
    """Stamp the first spectrum with the present, and the others as `paced` plays them in real time."""
    previous, time_ns = None, 0
    for spectrum in spectra:
        time_ns = (
            time.time_ns() // 10**6 * 10**6 if previous is None else time_ns + _step_ns(previous, spectrum)
        )
        previous = spectrum
        yield replace(spectrum, time_ns=time_ns, flags=spectrum.flags & ~Flag.TIME_ZONE_ASSUMED)


def looped(one_pass: Callable[[], Iterable[Spectrum]]) -> Iterator[Spectrum]:
    """Repeat `one_pass` for ever. Each repeat starts when the last ended, under new run names."""
    end_ns = 0
    for lap in itertools.count(1):
        shift_ns = None
        for spectrum in one_pass():
            if shift_ns is None:
                # Whole microseconds, which both layouts can store.
                shift_ns = 0 if lap == 1 else -((spectrum.time_ns - end_ns) // 1000) * 1000
            time_ns = spectrum.time_ns + shift_ns
            end_ns = max(end_ns, time_ns + round(spectrum.duration_s * 1e9))
            yield replace(
                spectrum, run=spectrum.run if lap == 1 else f"{spectrum.run}-lap{lap}", time_ns=time_ns
            )
        if shift_ns is None:
            return
