"""Read the small datasets that grow with the spectra: times, channels and calibrations."""

import math
from dataclasses import dataclass

import h5py
import numpy as np
from numpy.typing import NDArray

from ptrstream.formats.hdf5.access import dataset
from ptrstream.formats.hdf5.chunks import WriteState, is_fill, storage_states
from ptrstream.model import MAX_CHANNELS, Floats, InputError

WriteStates = NDArray[np.int8]


@dataclass(frozen=True, slots=True)
class PerSpectrumDataset:
    """A dataset with `width` numbers for each spectrum, stored per buf or per write.

    This object only describes the dataset. It holds no file handle.
    """

    name: str
    width: int
    bufs: int = 1
    per_buf: bool = False
    fill: float = 0.0

    def values(self, file: h5py.File, start: int, stop: int) -> Floats:
        """Return rows `start` to `stop` as stored, with shape (rows, width). Past the end they are NaN."""
        return self._values(file[self.name], start, stop)

    def read(self, file: h5py.File, start: int, stop: int) -> tuple[Floats, WriteStates]:
        """Like `values`, but a row that was never written is NaN. Also return each row's `WriteState`."""
        data = file[self.name]
        values = self._values(data, start, stop)
        states = np.full(stop - start, WriteState.YES, np.int8)
        states[max(data.shape[0] * self.bufs - start, 0) :] = WriteState.NO
        blank = np.asarray(is_fill(values, self.fill).all(axis=1))
        if rows := np.flatnonzero(blank).tolist():
            indices = (divmod(start + row, self.bufs)[: 1 + self.per_buf] for row in rows)
            states[rows] = storage_states(data, *indices)
        values[states == WriteState.NO] = np.nan

        doubtful = states == WriteState.PERHAPS
        # A row for a whole write may come only when the write ends.
        if doubtful.any() and (self.per_buf or self.bufs == 1):
            blank_before = not start or is_fill(self._values(data, start - 1, start), self.fill).all()
            doubtful &= ~np.r_[blank_before, blank[:-1]]
        states[doubtful] = WriteState.UNLIKELY
        return values, states

    def _values(self, data: h5py.Dataset, start: int, stop: int) -> Floats:
        values = np.full((stop - start, self.width), np.nan)
        stop = min(stop, data.shape[0] * self.bufs)
        if start >= stop:
            return values
        first, last = start // self.bufs, (stop - 1) // self.bufs
        if not self.per_buf:
            stored = data[first : last + 1].reshape(last + 1 - first, -1)
            stored = stored[np.arange(start, stop) // self.bufs - first]
        else:
            # At most three reads, and no row beyond those asked for: a write may be very long.
            pieces, row = [], start
            while row < stop:
                write, buf = divmod(row, self.bufs)
                whole = 0 if buf else (stop - row) // self.bufs
                count = whole * self.bufs or min(self.bufs - buf, stop - row)
                piece = data[write : write + whole] if whole else data[write, buf : buf + count]
                pieces.append(piece.reshape(count, -1))
                row += count
            stored = np.concatenate(pieces)
        with np.errstate(invalid="ignore"):
            values[: stop - start] = stored
        return values


def find_per_spectrum(
    file: h5py.File, name: str, bufs: int | None, *, scalar: bool = False, max_width: int = MAX_CHANNELS
) -> PerSpectrumDataset | None:
    """Describe the dataset `name`, or return None if it is absent or its shape does not fit the spectra.

    `bufs` is the number of spectra in a write, or None in a layout without writes. A `scalar` dataset has no
    last axis for its columns.
    """
    data = dataset(file, name)
    if data is None or data.dtype.kind not in "fiub":
        return None
    shape = (*data.shape, 1) if scalar else data.shape
    if len(shape) < 2 or not shape[-1]:
        return None
    if shape[-1] > max_width:
        raise InputError(f"{name}: {shape[-1]:,} columns are over the limit of {max_width:,}")
    if math.prod(shape[1:-1]) == 1:
        return PerSpectrumDataset(name, shape[-1], bufs or 1, False, float(data.fillvalue))
    if shape[1] == bufs and math.prod(shape[2:-1]) == 1:
        return PerSpectrumDataset(name, shape[-1], shape[1], True, float(data.fillvalue))
    return None
