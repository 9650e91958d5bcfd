"""The vendor's own extraction: plain window sums on the stored mass axis."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ptrstream.extract.rates import Rates
from ptrstream.model import NO_FLAGS, Flag, Peak, Spectrum

# About what Ionicon's tables use, for an ion that neither the list nor the file gives a window.
_HALF_WINDOW = 4e-4
_LARGEST_SUM = 1e17


class VendorSums:
    """No dead time, baseline, overlap or isotope correction. Both end samples count whole, as in TofDaq."""

    def __init__(self, peaks: Sequence[Peak], first: Spectrum) -> None:
        self.notices: list[str] = []
        self._edges = np.array([_window(peak, first.setup.peaks) for peak in peaks]).reshape(-1, 2).T
        self._recorded = first.setup.recorded or ((0, first.samples.size),)
        self._flags = NO_FLAGS if first.setup.scale_known else Flag.SCALE_UNKNOWN

    def extract(self, spectrum: Spectrum) -> Rates:
        size, flags = self._edges.shape[1], self._flags
        ions = np.full(size, np.nan)
        if spectrum.axis is None:
            return Rates.without_axis(size, flags)
        first, last = np.rint(np.clip(spectrum.axis.index(self._edges), -1, 2**31)).astype(np.int64)
        inside = np.zeros(size, np.bool_)
        for start, stop in self._recorded:
            inside |= (first >= start) & (last < stop)
        bounds = np.stack([first[inside], last[inside] + 1], axis=1).ravel()
        with np.errstate(invalid="ignore"):
            samples = np.append(spectrum.samples.astype(np.float64), 0.0)
            ions[inside] = np.add.reduceat(samples, bounds)[::2] * spectrum.ions_per_unit
        known = np.abs(ions) < _LARGEST_SUM
        if (inside & ~known).any():
            flags |= Flag.BAD_SAMPLES
        cps = np.where(known, ions, np.nan) / spectrum.duration_s
        cps_err = np.sqrt(np.maximum(np.abs(cps) * spectrum.duration_s, 1.0)) / spectrum.duration_s
        if not spectrum.setup.scale_known:
            cps_err[:] = np.nan
        ion_flags = np.where(known, 0, Flag.NOT_RECORDED.value).astype(np.uint32)
        return Rates(
            cps.astype(np.float32), cps_err.astype(np.float32), ion_flags, flags, spectrum.axis, math.nan, {}
        )


def _window(peak: Peak, table: Sequence[Peak]) -> tuple[float, float]:
    if peak.low is None or peak.high is None:
        for row in table:
            if abs(row.mz - peak.mz) < 0.002 and row.low is not None and row.high is not None:
                return row.low, row.high
        return peak.mz * (1.0 - _HALF_WINDOW), peak.mz * (1.0 + _HALF_WINDOW)
    return peak.low, peak.high
