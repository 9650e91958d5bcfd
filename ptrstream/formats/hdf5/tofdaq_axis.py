"""The stored mass axis of a TofDaq file, and the true sample indices of a trimmed copy."""

from __future__ import annotations

from typing import NamedTuple

import h5py
import numpy as np

from ptrstream.formats.hdf5.access import attribute, number, numbers, positive
from ptrstream.formats.hdf5.layout import BLOCK_ROWS, stored_axis
from ptrstream.formats.hdf5.series import Series, find_series
from ptrstream.model import MAX_PEAKS, MAX_SAMPLES, Floats, InputError, Ints, MassAxis

_GROUP = "FullSpectra"
_SURELY_CUT_SAMPLES = 1_000


class StoredAxis(NamedTuple):
    fixed: MassAxis | None
    per_write: Series | None
    positions: Ints | None


def read_axis(file: h5py.File, bufs: int, length: int) -> StoredAxis:
    mode = number(attribute(file, _GROUP, "MassCalibMode") or 0)
    p1, p2, p3 = (number(attribute(file, _GROUP, f"MassCalibration p{n}")) for n in (1, 2, 3))
    fixed = stored_axis(p1, p2) if mode == 0 else stored_axis(p1, p2, p3) if mode == 2 else None

    per_write = find_series(file, f"{_GROUP}/MassCalibration", bufs)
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
    return StoredAxis(_fit(np.arange(length) if positions is None else positions, mz), per_write, positions)


def recorded_ranges(positions: Ints) -> tuple[tuple[int, int], ...]:
    breaks = np.flatnonzero(np.diff(positions) > 1)
    if len(breaks) >= MAX_PEAKS:
        raise InputError(f"{_GROUP}/MassAxis: cut into more than {MAX_PEAKS:,} ranges")
    starts, lasts = positions[np.r_[0, breaks + 1]], positions[np.r_[breaks, -1]]
    return tuple(zip(starts.tolist(), (lasts + 1).tolist(), strict=True))


def _rises(mz: Floats) -> bool:
    return len(mz) > 2 and 0 <= mz[0] < mz[-1] < 1e9 and bool((mz[1:] > mz[:-1]).all())


def _positions(file: h5py.File, axis: MassAxis, mz: Floats) -> Ints | None:
    """None unless samples were cut out. A later recalibration alone must not pass for a cut."""
    if not _rises(mz):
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
    return _accumulate(max(round(index[0]), 0), steps)


def _positions_by_spacing(mz: Floats) -> Ints | None:
    """Without a calibration the gaps still show, as long steps in the square root of m/z."""
    if not _rises(mz):
        return None
    steps = np.diff(np.sqrt(mz))
    usual = steps < 1.5 * np.median(steps)
    if (steps < 3 * np.median(steps))[len(steps) // 100 :].all():
        return None
    return _accumulate(0, steps / steps[usual].mean())


def _accumulate(first: int, steps: Floats) -> Ints:
    positions: Floats = first + np.r_[0.0, np.cumsum(np.maximum(np.rint(steps), 1))]
    if positions[-1] >= MAX_SAMPLES:
        raise InputError(f"{_GROUP}/MassAxis: spans more than the limit of {MAX_SAMPLES:,} samples")
    return positions.astype(np.int64)


def _fit(index: Ints, mz: Floats) -> MassAxis | None:
    """Least squares for ``index = a * mz**exponent + b``, by Gauss-Newton from the square root."""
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
