"""Report clear Orbitrap peaks that the peak list does not explain.

All limits in this file are empirical.
"""

import numpy as np

from ptrstream.chem.isotopes import isotopologues
from ptrstream.extract.nearest import nearest
from ptrstream.extract.orbitrap.peak_shape import fwhm_mz
from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks, match
from ptrstream.extract.unlisted.log import MAX_IONS_PER_EVENT, UnlistedIon, UnlistedLog
from ptrstream.extract.unlisted.residual_fit import ResidualPeak
from ptrstream.model import Event, Flag, Floats, Signals, signal_unit

_CLEAR_PEAK_ERRORS = 10.0
"""A peak is clear if it is this many standard errors high."""
_MAX_CANDIDATES = 500
_SIDE_LOBE_FWHM, _SIDE_LOBE_SHARE = 20.0, 0.05
"""A peak below this share of a peak within this many widths may be a side lobe of that peak."""
_ISOTOPE_STEPS = ((1.003355, 0.4), (0.997035, 0.03), (2.004246, 0.05), (1.995796, 0.15))
"""The mass steps of 13C, 15N, 18O and 34S, each with its largest height relative to the lighter peak."""
_UNRELIABLE = Flag.AXIS_HELD | Flag.UNCALIBRATED | Flag.BAD_SAMPLES


class SparseUnlistedSearch:
    """This searches the results of one polarity for unlisted ions."""

    def __init__(self) -> None:
        self._log = UnlistedLog(signal_unit(counted=False))
        self._previous_peaks = SparsePeaks(np.zeros(0), np.zeros(0))
        self._known: tuple[object, Floats] = (None, np.zeros(0))

    def update(
        self, signals: Signals, peaks: SparsePeaks, error: float, tolerance_ppm: float, polarity: int
    ) -> tuple[Event, ...]:
        """Search one result, and return the events that are due.

        A peak must be in two results in a row, which rules out noise peaks.

        Args:
            peaks: The result's calibrated peaks, without noise peaks.
            error: The standard error of a peak height.
        """
        if self._log.wants_steady and not signals.flags & _UNRELIABLE:
            top = np.sort(np.argsort(-peaks.height)[:_MAX_CANDIDATES])
            top = top[peaks.height[top] > _CLEAR_PEAK_ERRORS * error]
            clear = SparsePeaks(peaks.mz[top], peaks.height[top])
            width = fwhm_mz(clear.mz, signals.instrument["resolution"])
            known = self._known_mz(signals)
            new = match(self._previous_peaks, clear.mz, tolerance_ppm) >= 0
            new &= (np.abs(known[nearest(known, clear.mz)] - clear.mz) > width) & ~self._log.was_reported(
                clear.mz, width
            )
            for step, share in _ISOTOPE_STEPS:
                lighter = match(clear, clear.mz - step, 2 * tolerance_ppm)
                new &= (lighter < 0) | (clear.height > share * clear.height[lighter])
            ions = []
            for index in np.flatnonzero(new):
                mz, height, fwhm = float(clear.mz[index]), float(clear.height[index]), float(width[index])
                beside = clear.height[np.abs(clear.mz - mz) < _SIDE_LOBE_FWHM * fwhm]
                if height > _SIDE_LOBE_SHARE * beside.max():
                    peak = ResidualPeak(mz, fwhm, tolerance_ppm, height, height / error, None, 0.0)
                    ions.append(UnlistedIon(peak, height, "", None))
            ions.sort(key=lambda ion: -ion.cps)
            self._log.add_steady(ions[:MAX_IONS_PER_EVENT], len(ions[MAX_IONS_PER_EVENT:]))
            self._previous_peaks = clear
        return tuple(self._log.events(signals.time_ns, signals.duration_s, polarity))

    def _known_mz(self, signals: Signals) -> Floats:
        """Return the sorted m/z of all listed ions, their isotopologues and the reagent ions."""
        basis = signals.basis
        if basis is not self._known[0]:
            mz = [0.0, *(peak.mz for peak in basis.peaks), *(reagent.mz for reagent in basis.reagents)]
            mz += [line for peak in basis.peaks if peak.ion for line, _ in isotopologues(peak.ion)]
            self._known = basis, np.sort(mz)
        return self._known[1]
