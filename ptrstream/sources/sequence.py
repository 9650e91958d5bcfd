"""Detect gaps, restarts and repeats in a stream that cannot be replayed."""

import collections
import json
from typing import NamedTuple

from pydantic import TypeAdapter, ValidationError

from ptrstream.formats.output.plain_text import iso_time
from ptrstream.model import Event, Spectrum

_REMEMBERED_RUNS = 64
_REMEMBERED_SPECTRA = 10_000


class _RunState(NamedTuple):
    """The last spectrum of a run, and its last gap, which a late spectrum may still fill."""

    seq: int
    time_ns: int
    gap: range


class _LastSpectrum(NamedTuple):
    run: str
    seq: int
    time_ns: int
    duration_s: float


def position_after(spectrum: Spectrum) -> str:
    """Return the position just after `spectrum`."""
    return json.dumps(_LastSpectrum(spectrum.run, spectrum.seq, spectrum.time_ns, spectrum.duration_s))


def _read_position(position: str | None) -> _LastSpectrum | None:
    """Parse a position. Return None if it is missing, or belongs to another kind of source."""
    try:
        saved = TypeAdapter(_LastSpectrum).validate_json(position or "")
    except ValidationError:
        return None
    return saved if 0 <= saved.time_ns < 2**63 and saved.seq >= 0 and 0 < saved.duration_s < 1e9 else None


class SequenceCheck:
    """This follows the sequence numbers of a stream, and counts the spectra that were missed."""

    def __init__(self, position: str | None = None) -> None:
        """`position` is `position_after` the last spectrum before a restart."""
        self.missed = 0
        self._runs: dict[str, _RunState] = {}
        self._seen: collections.OrderedDict[int, None] = collections.OrderedDict()
        self._first_seq: int | None = None
        self._last_seq = -1
        self._before_restart = saved = _read_position(position)
        if saved is not None:
            self._seen[hash((saved.run, saved.seq, saved.time_ns))] = None

    def is_repeat(self, spectrum: Spectrum) -> bool:
        """Return whether this spectrum has been seen before, and remember it."""
        key = hash((spectrum.run, spectrum.seq, spectrum.time_ns))
        if key in self._seen:
            return True
        self._seen[key] = None
        if len(self._seen) > _REMEMBERED_SPECTRA:
            self._seen.popitem(last=False)
        return False

    def follow(self, spectrum: Spectrum) -> Event | None:
        """Take note of a new spectrum. Return an event if spectra were lost or the run restarted."""
        saved, self._before_restart = self._before_restart, None
        if saved is None:
            return self._by_seq(spectrum)
        if saved.run == spectrum.run and saved.seq < spectrum.seq:
            self._first_seq = 0
            self._runs[saved.run] = _RunState(saved.seq, saved.time_ns, range(0))
            return self._by_seq(spectrum)
        self._by_seq(spectrum)
        return self._by_time(saved, spectrum)

    def _by_time(self, saved: _LastSpectrum, spectrum: Spectrum) -> Event | None:
        """Estimate a gap from the times. An estimate is not added to `missed`."""
        gap_s = (spectrum.time_ns - saved.time_ns) / 1e9 - saved.duration_s
        missed = round(gap_s / max(saved.duration_s, 1e-9))
        if missed < 1:
            return None
        message = (
            f"a gap across the restart: no spectra for {gap_s:,.1f} s after {iso_time(saved.time_ns)} "
            f"(run {saved.run!r}, seq {saved.seq}), which is time for about {missed:,}"
        )
        data = {"run": spectrum.run, "missed": missed, "estimated": True, "duration_s": gap_s}
        return Event("gap", spectrum.time_ns, message, {**data, "total": self.missed})

    def _by_seq(self, spectrum: Spectrum) -> Event | None:
        seq, last = spectrum.seq, self._runs.get(spectrum.run)
        if last is not None and seq in last.gap and spectrum.time_ns < last.time_ns:
            self.missed -= 1
            return None

        if self._first_seq is None:
            # Joining a run midway is no loss. A sender that begins with 1 is taken to count from 1.
            self._first_seq, expected = int(seq == 1), seq
        elif last is None:
            expected = seq if seq == self._last_seq + 1 else self._first_seq
        else:
            expected = last.seq + 1

        gap = range(expected, seq)
        self._last_seq = seq
        self._runs.pop(spectrum.run, None)
        self._runs[spectrum.run] = _RunState(
            seq, spectrum.time_ns, last.gap if last and seq == expected else gap
        )
        if len(self._runs) > _REMEMBERED_RUNS:
            del self._runs[next(iter(self._runs))]

        if seq > expected:
            self.missed += seq - expected
            message = (
                f"a gap in run {spectrum.run!r}: {seq - expected} spectra missed, "
                f"seq {expected} to {seq - 1} ({self.missed} in all)"
            )
            data = {
                "run": spectrum.run,
                "missed": seq - expected,
                "first_seq": expected,
                "total": self.missed,
            }
            return Event("gap", spectrum.time_ns, message, data)
        if last is not None and seq < expected:
            message = f"the sender restarted run {spectrum.run!r}: seq went from {last.seq} to {seq}"
            return Event("source", spectrum.time_ns, message, {"run": spectrum.run})
        return None
