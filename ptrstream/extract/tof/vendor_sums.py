"""Extract as the vendors' programs do: plain window sums on the stored mass axis."""

import math
from collections.abc import Sequence

import numpy as np

from ptrstream.extract.rates import Rates
from ptrstream.extract.tof.detector import LARGEST_TOTAL_IONS
from ptrstream.model import NO_FLAGS, Flag, Peak, Spectrum

# For an ion without limits, as a share of its m/z. This is about what Ionicon's tables use.
_RELATIVE_HALF_WINDOW = 4e-4
# A row of the file's peak table is the same ion if its m/z is this close (empirical).
_SAME_ION_MZ = 0.002


class VendorSums:
    """Sums whole samples in each window, with no correction for dead time, baseline, overlap or isotopes.

    Both end samples count in full, as in TofDaq.
    """

    def __init__(self, peaks: Sequence[Peak], first: Spectrum) -> None:
        self.notices: list[str] = []
        self._edges_mz = np.array([_window_mz(peak, first.setup.peaks) for peak in peaks]).reshape(-1, 2).T
        self._recorded = first.setup.recorded or ((0, first.samples.size),)
        self._flags = NO_FLAGS if first.setup.scale_known else Flag.SCALE_UNKNOWN

    def extract(self, spectrum: Spectrum) -> Rates:
        """Return the count rates of one spectrum. An ion whose window was not wholly recorded has NaN."""
        size, flags = self._edges_mz.shape[1], self._flags
        if spectrum.axis is None:
            return Rates.without_axis(size, flags)
        first, last = np.rint(np.clip(spectrum.axis.index(self._edges_mz), -1, 2**31)).astype(np.int64)
        inside = np.zeros(size, np.bool_)
        for start, stop in self._recorded:
            inside |= (first >= start) & (last < stop)

        # `reduceat` sums from each bound to the next, so every second sum is a window. A bound must be an
        # index, so one more sample is appended.
        bounds = np.stack([first[inside], last[inside] + 1], axis=1).ravel()
        ions = np.full(size, np.nan)
        with np.errstate(invalid="ignore"):
            samples = np.zeros(spectrum.samples.size + 1)
            samples[:-1] = spectrum.samples
            ions[inside] = np.add.reduceat(samples, bounds)[::2] * spectrum.ions_per_unit
        known = np.abs(ions) < LARGEST_TOTAL_IONS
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


def _window_mz(peak: Peak, table: Sequence[Peak]) -> tuple[float, float]:
    """Return the limits that the peak list gives, else those of the file's `table`, else default ones."""
    if peak.low is not None and peak.high is not None:
        return peak.low, peak.high
    for row in table:
        if abs(row.mz - peak.mz) < _SAME_ION_MZ and row.low is not None and row.high is not None:
            return row.low, row.high
    return peak.mz * (1.0 - _RELATIVE_HALF_WINDOW), peak.mz * (1.0 + _RELATIVE_HALF_WINDOW)
