"""A description of an HDF5 file that is the same for both vendors, and the rows that are read by it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import h5py
import numpy as np

from ptrstream.formats.hdf5.access import LIBRARY_ERRORS, MAX_CHUNK_BYTES, dataset
from ptrstream.formats.hdf5.channels import FileChannels
from ptrstream.formats.hdf5.chunks import SampleReader, WriteState
from ptrstream.formats.hdf5.per_spectrum import PerSpectrumDataset, WriteStates
from ptrstream.formats.hdf5.setups import SetupSelector
from ptrstream.model import (
    MAX_SAMPLES,
    NO_FLAGS,
    Flag,
    Floats,
    InputError,
    Ints,
    MassAxis,
    Setup,
    Singles,
    Spectrum,
)

BLOCK_ROWS = 128
MAX_HOLE_ROWS = 65_536
"""The search for the last spectrum ends after this many rows without a time."""
_LAST_NS = 2**63 - 1


class NoSpectra(InputError):
    """The file is not damaged, but it has no spectrum yet."""


@dataclass(frozen=True, slots=True)
class SpectrumTimes:
    """This reads when the spectra were taken. A row without a time has not been written."""

    stored: PerSpectrumDataset
    column: int
    zero_ns: int
    """The stored times are seconds after this time, which is in ns since 1970."""
    first_may_be_zero: bool
    step_ns: int = 1
    """Times are rounded to this step, because a large float64 holds no finer one."""
    flags: Flag = NO_FLAGS

    def times_ns(self, file: h5py.File, start: int, stop: int) -> list[int | None]:
        """Return the time of each row from `start` to `stop`, or None for a row that has none."""
        times: list[int | None] = []
        for row, seconds in enumerate(self.stored.values(file, start, stop)[:, self.column].tolist(), start):
            time_ns = -1
            if 0 < seconds < 1e11 or (seconds == 0 and row == 0 and self.first_may_be_zero):
                whole, part = divmod(seconds, 1.0)
                time_ns = self.zero_ns + int(whole) * 10**9 + round(part * 1e9 / self.step_ns) * self.step_ns
            times.append(time_ns if 0 <= time_ns <= _LAST_NS else None)
        return times

    def extent(
        self, file: h5py.File, start: int = 0, max_hole: int = MAX_HOLE_ROWS, *, unchanging: bool = True
    ) -> tuple[int, int]:
        """Return the row after the last one with a time, and how many rows from `start` on have a time.

        In an `unchanging` file, a time that cannot be read counts too, so that its spectrum is reported as
        damaged.
        """
        rows = file[self.stored.name].shape[0] * self.stored.bufs
        end, count = start, 0
        while start < rows and start - end < max_hole:
            stop = min(start + BLOCK_ROWS, rows)
            timed = self._timed(file, start, stop, unchanging)
            end, count, start = timed[-1] + 1 if timed else end, count + len(timed), stop
        return end, count

    def _timed(self, file: h5py.File, start: int, stop: int, unchanging: bool) -> list[int]:
        try:
            return [row for row, t in enumerate(self.times_ns(file, start, stop), start) if t is not None]
        except LIBRARY_ERRORS:
            if stop - start == 1:
                return [start] if unchanging else []
            return [row for one in range(start, stop) for row in self._timed(file, one, one + 1, unchanging)]


class SpectrumRow(NamedTuple):
    """Everything about one spectrum except its samples."""

    seq: int
    time_ns: int
    axis: MassAxis | None
    channels: dict[str, float]
    flags: Flag
    written: WriteState
    """The least certain of the states of its time, channels and calibration."""


@dataclass(frozen=True, slots=True)
class FileLayout:
    """What holds for a whole file. It has no file handle, so it stays valid when a file is reopened."""

    name: Literal["tofdaq", "ionitof"]
    run: str
    samples: str
    """The name of the dataset of spectra."""
    length: int
    clock: SpectrumTimes
    duration_s: float
    extractions: int | None
    ions_per_unit: float
    channels: FileChannels
    setups: SetupSelector
    notes: tuple[str, ...]
    axis: MassAxis | None = None
    """The mass axis for spectra that have no usable row in `calibration`."""
    calibration: PerSpectrumDataset | None = None
    saturation: PerSpectrumDataset | None = None
    positions: Ints | None = None
    """In a trimmed copy, the true index of each stored sample."""
    scale_written: WriteState = WriteState.YES
    """Whether the rows that gave the scale and the duration had been written."""

    def rows(self, file: h5py.File, start: int, stop: int) -> Iterator[SpectrumRow]:
        """Yield the rows from `start` to `stop` that have a time. They are read in blocks."""
        for first in range(start, stop, BLOCK_ROWS):
            last = min(first + BLOCK_ROWS, stop)
            try:
                rows = list(self._block(file, first, last))
            except LIBRARY_ERRORS:
                # One by one, so that the rows before the damage are not lost with it.
                for row in range(first, last):
                    yield from self._block(file, row, row + 1)
            else:
                yield from rows

    def _block(self, file: h5py.File, start: int, stop: int) -> Iterator[SpectrumRow]:
        times = self.clock.times_ns(file, start, stop)
        written = np.full(stop - start, WriteState.YES, np.int8)
        if start == 0 and self.clock.times_ns(file, 1, 2) == [None]:
            # A first time of zero counts once it is stored, or once the second has followed it.
            is_stored = self.clock.stored.read(file, 0, 1)[1][0] != WriteState.NO
            written[0] = WriteState.YES if is_stored else WriteState.NO

        def read(stored: PerSpectrumDataset) -> Floats:
            values, states = stored.read(file, start, stop)
            np.minimum(written, states, out=written)
            return values

        groups = [np.empty((stop - start, 0)), *map(read, self.channels.datasets)]
        channels = np.hstack(groups)[:, self.channels.columns]
        parameters = None if self.calibration is None else read(self.calibration).tolist()
        saturated = self._saturated(file, start, stop, written)
        for i, time_ns in enumerate(times):
            if time_ns is not None:
                yield SpectrumRow(
                    start + i,
                    time_ns,
                    (parameters and stored_axis(*parameters[i][:3])) or self.axis,
                    dict(zip(self.channels.names, channels[i].tolist(), strict=True)),
                    self.clock.flags | Flag.SATURATED if saturated[i] else self.clock.flags,
                    WriteState(written[i]),
                )

    def _saturated(self, file: h5py.File, start: int, stop: int, written: WriteStates) -> list[bool]:
        if self.saturation is None:
            return [False] * (stop - start)
        # TofDaq stores only the warnings that are set. A writer that stored a zero for the first
        # spectrum stores every one, and only then is a missing one worth waiting for.
        first, first_state = self.saturation.read(file, 0, 1)
        if first[0, 0] == 0 and first_state[0] == WriteState.YES:
            values, states = self.saturation.read(file, start, stop)
            np.minimum(written, states, out=written)
        else:
            values = self.saturation.values(file, start, stop)
        saturated: list[bool] = (values[:, 0] > 0).tolist()
        return saturated

    def fetch(self, reader: SampleReader, row: SpectrumRow) -> Callable[[], Spectrum]:
        """Read a row's bytes, and return a function that makes its spectrum on any thread."""
        inflate, setup = reader.fetch(row.seq), self.setups.select(row.channels)
        if inflate is None:
            lost = row._replace(flags=row.flags | Flag.BAD_SAMPLES)
            return lambda: self._spectrum(lost, np.full(self.length, np.nan, np.float32), setup)
        return lambda: self._spectrum(row, inflate(), setup)

    def _spectrum(self, row: SpectrumRow, samples: Singles, setup: Setup) -> Spectrum:
        if self.positions is not None:
            stored, samples = samples, np.zeros(self.positions[-1] + 1, np.float32)
            samples[self.positions] = stored
        return Spectrum(
            run=self.run,
            seq=row.seq,
            time_ns=row.time_ns,
            duration_s=self.duration_s,
            samples=samples,
            ions_per_unit=self.ions_per_unit,
            extractions=self.extractions,
            axis=row.axis,
            channels=row.channels,
            setup=setup,
            flags=row.flags,
        )


def stored_axis(a: float, b: float, exponent: float = 0.5) -> MassAxis | None:
    """Return the axis ``index = a * mz**exponent + b``, or None if no TOF analyser can have it."""
    return MassAxis(a, b, exponent) if 1 < a < 1e8 and abs(b) < 1e9 and 0.3 < exponent < 0.7 else None


def spectra_shape(file: h5py.File, name: str, axes: tuple[str, ...]) -> tuple[int, ...]:
    """Return the shape of the dataset of spectra, after checking it against `axes` and the limits."""
    data = dataset(file, name)
    if data is None:
        raise InputError(f"no full spectra were recorded in this file (it has no {name})")
    shape: tuple[int, ...] = data.shape
    if len(shape) != len(axes) or data.dtype.kind not in "fiu":
        raise InputError(f"{name}: expected numbers by ({', '.join(axes)}), found {data.dtype.name} {shape}")
    if not all(shape[1:]):
        raise NoSpectra(f"no full spectra were recorded in this file ({name} is empty)")
    if shape[-1] > MAX_SAMPLES:
        raise InputError(f"{name}: {shape[-1]:,} samples are over the limit of {MAX_SAMPLES:,}")
    if math.prod(shape[2:]) * data.dtype.itemsize > MAX_CHUNK_BYTES:
        raise InputError(
            f"{name}: the segments of a spectrum are over the limit of {MAX_CHUNK_BYTES >> 20} MiB"
        )
    return shape


def first_times(file: h5py.File, clock: SpectrumTimes, count: int = 1) -> list[tuple[int, int]]:
    """Return the row and the time in ns of up to `count` spectra at the start of the file."""
    timed: list[tuple[int, int]] = []
    for stop in (count, BLOCK_ROWS):
        timed = [(row, t) for row, t in enumerate(clock.times_ns(file, 0, stop)) if t is not None][:count]
        if len(timed) == count:
            break
    return timed


def duration_from_times(file: h5py.File, clock: SpectrumTimes) -> float | None:
    """Return the seconds between the first two spectra, which a live run also knows early."""
    timed = first_times(file, clock, 2)
    if len(timed) < 2 or timed[1][1] <= timed[0][1]:
        return None
    return (timed[1][1] - timed[0][1]) / (timed[1][0] - timed[0][0]) / 1e9
