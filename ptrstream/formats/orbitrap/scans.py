"""What the readers of Orbitrap files share: they give the MS1 scans as sparse spectra."""

import abc
import contextlib
import importlib
import math
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from ptrstream.formats.output.plain_text import how_to_install
from ptrstream.formats.spectrum_file import DamagedSpectrum, SpectrumFile, raise_if_damaged
from ptrstream.model import MAX_SAMPLES, NO_FLAGS, Flag, InputError, Setup, Spectrum

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MAX_OFFSET_S = 1e8


class Scan(NamedTuple):
    """One MS1 scan as a file states it, not yet checked."""

    offset_s: float
    """The time since the start of the file."""
    duration_s: float
    polarity: Literal[1, -1]
    mz: Any
    intensity: Any
    centroided: bool
    resolution_at_200: float | None


class ScanReader(Protocol):
    """This gets the scans out of a file of one format, through that format's library."""

    start: datetime
    """It has no zone if the file gives only the time on the instrument's clock."""
    start_guessed: bool
    notes: tuple[str, ...]

    def list_scans(self) -> None:
        """Go through the file and list its MS1 scans. Only `start` and `close` work before this."""

    def __len__(self) -> int: ...

    def read(self, seq: int) -> Scan: ...

    def close(self) -> None: ...


class ScanFile(SpectrumFile):
    """The MS1 scans of a complete Orbitrap file. A subclass supplies the `ScanReader` for its format."""

    def __init__(self, path: Path, timezone: tzinfo | None) -> None:
        super().__init__(path, timezone)
        self._setups: dict[tuple[int, float | None], Setup] = {}
        self._closed = False
        _check_not_empty(path)
        with contextlib.ExitStack() as stack:
            self._scans = scans = self.open_scans(path)
            stack.callback(scans.close)
            scans.list_scans()
            if not len(scans):
                raise InputError("no full spectra (MS1 scans) were recorded in this file")
            self.start_ns, self._flags = _start_ns_and_flags(scans.start, timezone)
            self.notes = scans.notes
            self._flags |= Flag.TIME_ZONE_ASSUMED if scans.start_guessed else NO_FLAGS
            if scans.start_guessed:
                self.notes += ("the file states no start time, so the time of its last change stands in",)
            elif self._flags:
                self.notes += ("the start time has no zone and is taken as UTC; set instrument.timezone",)
            first = self.read(0)
            readable = (item for item in self.salvage(1) if isinstance(item, Spectrum))
            self.setup = raise_if_damaged(
                first if isinstance(first, Spectrum) else next(readable, first)
            ).setup
            stack.pop_all()

    @staticmethod
    @abc.abstractmethod
    def open_scans(path: Path) -> ScanReader:
        """Open a file with the library for its format."""

    @classmethod
    def read_start_ns(cls, path: Path, timezone: tzinfo | None) -> int:
        _check_not_empty(path)
        with contextlib.closing(cls.open_scans(path)) as scans:
            return _start_ns_and_flags(scans.start, timezone)[0]

    def close(self) -> None:
        self._closed = True
        self._scans.close()

    def __len__(self) -> int:
        return len(self._scans)

    def read(self, seq: int) -> Spectrum | DamagedSpectrum:
        if self._closed:
            raise ValueError(f"{self.path} has been closed")
        return super().read(seq)

    def read_spectrum(self, seq: int) -> Spectrum:
        scan = self._scans.read(seq)
        with np.errstate(over="ignore", invalid="ignore"):
            mz, samples = np.asarray(scan.mz, np.float64), np.asarray(scan.intensity, np.float32)
        if mz.ndim != 1 or mz.shape != samples.shape:
            raise InputError(f"it has {mz.size:,} m/z values for {samples.size:,} intensities")
        if len(mz) > MAX_SAMPLES:
            raise InputError(f"it has more points than the limit of {MAX_SAMPLES:,}")
        if not (np.isfinite(mz).all() and (mz > 0).all() and np.isfinite(samples).all()):
            raise InputError("an m/z is not positive, or a value is not finite")
        if not 0 <= scan.offset_s < _MAX_OFFSET_S:
            raise InputError("it has no valid time")
        if (mz[1:] < mz[:-1]).any():
            order = np.argsort(mz, kind="stable")
            mz, samples = mz[order], samples[order]
        stated = scan.resolution_at_200
        resolution = stated if stated and 0 < stated < 1e9 else None
        key = (scan.polarity, resolution)
        if key not in self._setups:
            self._setups[key] = Setup(polarity=scan.polarity, resolution_at_200=resolution)
        return Spectrum(
            self.run,
            seq,
            self.start_ns + round(scan.offset_s * 1e6) * 1_000,
            scan.duration_s,
            samples,
            setup=self._setups[key],
            flags=self._flags,
            mz=mz,
            centroided=scan.centroided,
        )


def _check_not_empty(path: Path) -> None:
    with path.open("rb") as file:
        if not file.read(1):
            raise InputError("the file is empty")


def _start_ns_and_flags(start: datetime, timezone: tzinfo | None) -> tuple[int, Flag]:
    flags = Flag.TIME_ZONE_ASSUMED if start.tzinfo is None and timezone is None else NO_FLAGS
    if not 1970 < start.year < 2250:
        raise InputError(f"the start time {start.isoformat()} is not between 1971 and 2250")
    aware = start if start.tzinfo else start.replace(tzinfo=timezone or UTC)
    return (aware - _EPOCH) // timedelta(microseconds=1) * 1_000, flags


def scan_durations_s(offsets_s: Sequence[float]) -> list[float]:
    """Return how long each scan lasts, which is until the next one begins.

    The last scan, and one before a pause of ten usual steps or more, get the median step.
    """
    with np.errstate(invalid="ignore"):
        steps = np.diff(np.asarray(offsets_s, np.float64), append=math.nan)
    valid = (steps > 1e-6) & (steps < 1e6)
    usual = float(np.median(steps[valid])) if valid.any() else 1.0
    return [float(step) for step in np.where(valid & (steps < 10 * usual), steps, usual)]


def resolution_at_200_mz(resolution: float | None, model: str) -> float | None:
    """Convert a stated resolution to m/z 200. The LTQ hybrids state it at m/z 400, later models at 200."""
    hybrid = any(word in model.lower() for word in ("ltq", "velos", "elite", "orbitrap xl", "discovery"))
    return resolution * math.sqrt(2) if resolution and hybrid else resolution


def import_library(name: str) -> Any:
    """Import a library of the ``orbitrap`` extra, or raise an InputError that says how to install it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about writing formats that are not used here.
            return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f"reading it needs {error.name or name}: {how_to_install('orbitrap')}") from None
