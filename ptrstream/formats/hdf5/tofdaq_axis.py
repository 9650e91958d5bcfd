"""Read the stored mass axis of a TofDaq file.

A trimmed copy of a file keeps only some ranges of samples. Their true sample indices are recovered here from
the stored m/z of each sample. The limits for that are empirical.
"""

from typing import NamedTuple

import h5py
import numpy as np

from ptrstream.formats.hdf5.access import attribute, number, numbers, positive
from ptrstream.formats.hdf5.layout import BLOCK_ROWS, stored_axis
from ptrstream.formats.hdf5.per_spectrum import PerSpectrumDataset, find_per_spectrum
from ptrstream.model import MAX_PEAKS, MAX_SAMPLES, Floats, InputError, Ints, MassAxis

_GROUP = "FullSpectra"
_SURELY_CUT_SAMPLES = 1_000


class StoredAxis(NamedTuple):
    """What a file says about its mass axis."""

    fixed: MassAxis | None
    per_write: PerSpectrumDataset | None
    positions: Ints | None
    """In a trimmed copy, the true index of each stored sample."""


def read_axis(file: h5py.File, bufs: int, length: int) -> StoredAxis:
    """Read the mass axis. A write has `bufs` spectra, and a spectrum has `length` stored samples."""
    mode = number(attribute(file, _GROUP, "MassCalibMode") or 0)
    p1, p2, p3 = (number(attribute(file, _GROUP, f"MassCalibration p{n}")) for n in (1, 2, 3))
    fixed = stored_axis(p1, p2) if mode == 0 else stored_axis(p1, p2, p3) if mode == 2 else None

    per_write = find_per_spectrum(file, f"{_GROUP}/MassCalibration", bufs)
    if per_write is not None and (mode, per_write.width) not in ((0, 2), (2, 3)):
        per_write = None
    if fixed is None and per_write is not None:
        axes = (stored_axis(*row) for row in per_write.values(file, 0, BLOCK_ROWS).tolist())
        fixed = next(filter(None, axes), None)

    mz = numbers(file, f"{_GROUP}/MassAxis", 1, 8 * MAX_SAMPLES)
    if mz is None or len(mz) != length:
        return StoredAxis(fixed, per_write, None)
    if fixed is not None:
        return StoredAxis(fixed, per_write, _positions(file, fixed, mz))
    positions = _positions_by_spacing(mz)
    return StoredAxis(
        _fit_axis(np.arange(length) if positions is None else positions, mz), per_write, positions
    )


def recorded_ranges(positions: Ints) -> tuple[tuple[int, int], ...]:
    """Turn rising sample indices into (start, stop) ranges."""
    breaks = np.flatnonzero(np.diff(positions) > 1)
    if len(breaks) >= MAX_PEAKS:
        raise InputError(f"{_GROUP}/MassAxis: cut into more than {MAX_PEAKS:,} ranges")
    starts, lasts = positions[np.r_[0, breaks + 1]], positions[np.r_[breaks, -1]]
    return tuple(zip(starts.tolist(), (lasts + 1).tolist(), strict=True))


def _is_increasing(mz: Floats) -> bool:
    return len(mz) > 2 and 0 <= mz[0] < mz[-1] < 1e9 and bool((mz[1:] > mz[:-1]).all())


def _positions(file: h5py.File, axis: MassAxis, mz: Floats) -> Ints | None:
    """Return the true index of each sample at `mz`, or None if no samples were cut out.

    A later recalibration also shifts the indices, and must not be taken for a cut.
    """
    if not _is_increasing(mz):
        return None
    index = axis.index(mz)
    steps = np.diff(index)
    if not 0.9 < np.median(steps[:: len(steps) // 1_000 + 1]) < 1.1:
        return None
    # A float32 MassAxis places a sample to about 1e-7 of its flight time.
    cut_inside = steps.max() > 1.5 + 2e-7 * (index[-1] - axis.b)
    if not cut_inside:
        if index[0] < 0.5:
            return None
        declared = positive(file, "/", "NbrSamples")
        if declared is not None:
            shortened = declared > len(mz)
        else:
            stripped = positive(file, _GROUP, "SampleInterval") is None
            shortened = stripped and np.abs(index - np.rint(index)).max() < 0.25
        if not shortened and index[0] < _SURELY_CUT_SAMPLES:
            return None
    return _indices_from_steps(max(round(index[0]), 0), steps)


def _positions_by_spacing(mz: Floats) -> Ints | None:
    """Like `_positions`, without a calibration. A cut shows as a long step in the square root of m/z."""
    if not _is_increasing(mz):
        return None
    steps = np.diff(np.sqrt(mz))
    usual = steps < 1.5 * np.median(steps)
    if (steps < 3 * np.median(steps))[len(steps) // 100 :].all():
        return None
    return _indices_from_steps(0, steps / steps[usual].mean())


def _indices_from_steps(first: int, steps: Floats) -> Ints:
    positions: Floats = first + np.r_[0.0, np.cumsum(np.maximum(np.rint(steps), 1))]
    if positions[-1] >= MAX_SAMPLES:
        raise InputError(f"{_GROUP}/MassAxis: spans more than the limit of {MAX_SAMPLES:,} samples")
    return positions.astype(np.int64)


def _fit_axis(index: Ints, mz: Floats) -> MassAxis | None:
    """Fit ``index = a * mz**exponent + b`` by Gauss-Newton steps, starting from an exponent of 0.5."""
    # Before the flight starts the stored m/z is zero or mirrored, and no ion is lighter than 1.
    usable = np.flatnonzero((mz >= 1) & (mz < 1e9) & np.r_[False, mz[1:] > mz[:-1]])
    if len(usable) < 10:
        return None
    usable = usable[:: len(usable) // 2_000 + 1]
    y, m = index[usable].astype(np.float64), mz[usable]
    exponent = 0.5
    for _ in range(8):
        power = m**exponent
        a, b, step = np.linalg.lstsq(np.c_[power, np.ones_like(m), power * np.log(m)], y)[0].tolist()
        if a <= 1 or not 0.3 < exponent + step / a < 0.7:
            return None
        exponent += step / a
    return stored_axis(a, b, exponent) if np.abs(a * m**exponent + b - y).max() < 0.01 * np.ptp(y) else None
