"""What the two HDF5 layouts have in common: a description of a file, and the rows read by it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import h5py
import numpy as np

from ptrstream.formats.hdf5.access import LIBRARY_ERRORS, MAX_CHUNK_BYTES, dataset
from ptrstream.formats.hdf5.channels import Channels
from ptrstream.formats.hdf5.chunks import SampleReader, Written
from ptrstream.formats.hdf5.series import Series, States
from ptrstream.formats.hdf5.setups import Setups
from ptrstream.formats.spectrum_file import row_ranges as row_ranges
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
_LAST_NS = 2**63 - 1


class NoSpectra(InputError):
    """The file is sound but has no spectrum yet."""


@dataclass(frozen=True, slots=True)
class Clock:
    """When the spectra were taken. A row without a time has not been written."""

    series: Series
    column: int
    zero_ns: int
    first_may_be_zero: bool
    step_ns: int = 1
    """Times are rounded to this, where a float64 cannot hold more."""
    flags: Flag = NO_FLAGS

    def times_ns(self, file: h5py.File, start: int, stop: int) -> list[int | None]:
        times: list[int | None] = []
        for row, seconds in enumerate(self.series.values(file, start, stop)[:, self.column].tolist(), start):
            time_ns = -1
            if 0 < seconds < 1e11 or (seconds == 0 and row == 0 and self.first_may_be_zero):
                whole, part = divmod(seconds, 1.0)
                time_ns = self.zero_ns + int(whole) * 10**9 + round(part * 1e9 / self.step_ns) * self.step_ns
            times.append(time_ns if 0 <= time_ns <= _LAST_NS else None)
        return times

    def extent(
        self, file: h5py.File, start: int = 0, max_hole: int = MAX_HOLE_ROWS, *, settled: bool = True
    ) -> tuple[int, int]:
        """The row after the last one with a time, and how many from `start` have one.

        In a `settled` file, a time that cannot be read counts, so that its spectrum gets reported.
        """
        rows = file[self.series.name].shape[0] * self.series.bufs
        end, count = start, 0
        while start < rows and start - end < max_hole:
            stop = min(start + BLOCK_ROWS, rows)
            timed = self._timed(file, start, stop, settled)
            end, count, start = timed[-1] + 1 if timed else end, count + len(timed), stop
        return end, count

    def _timed(self, file: h5py.File, start: int, stop: int, settled: bool) -> list[int]:
        try:
            return [row for row, t in enumerate(self.times_ns(file, start, stop), start) if t is not None]
        except LIBRARY_ERRORS:
            if stop - start == 1:
                return [start] if settled else []
            return [row for one in range(start, stop) for row in self._timed(file, one, one + 1, settled)]


class Row(NamedTuple):
    """All of a spectrum but its samples."""

    seq: int
    time_ns: int
    axis: MassAxis | None
    channels: dict[str, float]
    flags: Flag
    written: Written
    """The least that can be said of its time, channels and calibration."""


@dataclass(frozen=True, slots=True)
class Layout:
    """What holds for a whole file. It keeps no handle, so it outlives each opening of a growing file."""

    name: Literal["tofdaq", "ionitof"]
    run: str
    samples: str
    length: int
    clock: Clock
    duration_s: float
    extractions: int | None
    ions_per_unit: float
    channels: Channels
    setups: Setups
    notes: tuple[str, ...]
    axis: MassAxis | None = None
    """For spectra without a usable row in `calibration`."""
    calibration: Series | None = None
    saturation: Series | None = None
    positions: Ints | None = None
    """In a trimmed copy, the true index of each stored sample."""
    basis: Written = Written.YES
    """Whether the rows that scale and duration were taken from had been written."""

    def rows(self, file: h5py.File, start: int, stop: int) -> Iterator[Row]:
        """The rows that have a time, read in blocks of bounded size."""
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

    def _block(self, file: h5py.File, start: int, stop: int) -> Iterator[Row]:
        times = self.clock.times_ns(file, start, stop)
        written = np.full(stop - start, Written.YES, np.int8)
        if start == 0 and self.clock.times_ns(file, 1, 2) == [None]:
            # A first time of zero counts once it is stored, or once the second has followed it.
            stored = self.clock.series.read(file, 0, 1)[1][0] != Written.NO
            written[0] = Written.YES if stored else Written.NO

        def read(series: Series) -> Floats:
            values, states = series.read(file, start, stop)
            np.minimum(written, states, out=written)
            return values

        groups = [np.empty((stop - start, 0)), *map(read, self.channels.series)]
        channels = np.hstack(groups)[:, self.channels.columns]
        parameters = None if self.calibration is None else read(self.calibration).tolist()
        saturated = self._saturated(file, start, stop, written)
        for i, time_ns in enumerate(times):
            if time_ns is not None:
                yield Row(
                    start + i,
                    time_ns,
                    (parameters and stored_axis(*parameters[i][:3])) or self.axis,
                    dict(zip(self.channels.names, channels[i].tolist(), strict=True)),
                    self.clock.flags | Flag.SATURATED if saturated[i] else self.clock.flags,
                    Written(written[i]),
                )

    def _saturated(self, file: h5py.File, start: int, stop: int, written: States) -> list[bool]:
        if self.saturation is None:
            return [False] * (stop - start)
        # TofDaq stores only the warnings that are set. A writer that stored a zero for the first
        # spectrum stores every one, and only then is a missing one worth waiting for.
        first, first_state = self.saturation.read(file, 0, 1)
        if first[0, 0] == 0 and first_state[0] == Written.YES:
            values, states = self.saturation.read(file, start, stop)
            np.minimum(written, states, out=written)
        else:
            values = self.saturation.values(file, start, stop)
        saturated: list[bool] = (values[:, 0] > 0).tolist()
        return saturated

    def fetch(self, reader: SampleReader, row: Row) -> Callable[[], Spectrum]:
        """Read from the file now, and return the rest of the work, which any thread can do."""
        inflate, setup = reader.fetch(row.seq), self.setups.select(row.channels)
        if inflate is None:
            lost = row._replace(flags=row.flags | Flag.BAD_SAMPLES)
            return lambda: self._spectrum(lost, np.full(self.length, np.nan, np.float32), setup)
        return lambda: self._spectrum(row, inflate(), setup)

    def _spectrum(self, row: Row, samples: Singles, setup: Setup) -> Spectrum:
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
    """None for parameters that no time-of-flight analyser can have."""
    return MassAxis(a, b, exponent) if 1 < a < 1e8 and abs(b) < 1e9 and 0.3 < exponent < 0.7 else None


def spectra_shape(file: h5py.File, name: str, axes: tuple[str, ...]) -> tuple[int, ...]:
    """The shape of the dataset of spectra, checked against `axes` and the limits."""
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


def first_timed(file: h5py.File, clock: Clock, count: int = 1) -> list[tuple[int, int]]:
    """(row, time in ns) of the first `count` spectra, as far as there are any."""
    timed: list[tuple[int, int]] = []
    for stop in (count, BLOCK_ROWS):
        timed = [(row, t) for row, t in enumerate(clock.times_ns(file, 0, stop)) if t is not None][:count]
        if len(timed) == count:
            break
    return timed


def duration_from_times(file: h5py.File, clock: Clock) -> float | None:
    """The step between the first two spectra: known early, so the same live as in hindsight."""
    timed = first_timed(file, clock, 2)
    if len(timed) < 2 or timed[1][1] <= timed[0][1]:
        return None
    return (timed[1][1] - timed[0][1]) / (timed[1][0] - timed[0][0]) / 1e9
