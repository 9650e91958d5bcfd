"""Tell of clear peaks that the list does not explain."""

from __future__ import annotations

import numpy as np

from ptrstream.chem.isotopes import isotopologues
from ptrstream.extract.orbitrap.peaks import SparsePeaks, fwhm_mz, match, nearest
from ptrstream.extract.unlisted.log import MOST_IN_EVENT, UnlistedIon, UnlistedLog
from ptrstream.extract.unlisted.residual_fit import ResidualPeak
from ptrstream.model import Event, Flag, Floats, Signals, signal_unit

_CLEAR_SIGMAS = 10.0
_MOST_JUDGED = 500
_SIDE_LOBE_FWHM, _SIDE_LOBE_SHARE = 20.0, 0.05
_HEAVIER = ((1.003355, 0.4), (0.997035, 0.03), (2.004246, 0.05), (1.995796, 0.15))
"""The steps of 13C, 15N, 18O and 34S, and the most that each may be of the lighter peak."""
_UNFIT = Flag.AXIS_HELD | Flag.UNCALIBRATED | Flag.BAD_SAMPLES


class Watch:
    def __init__(self) -> None:
        self._log = UnlistedLog(signal_unit(counted=False))
        self._before = SparsePeaks(np.zeros(0), np.zeros(0))
        self._explained: tuple[object, Floats] = (None, np.zeros(0))

    def take(
        self, signals: Signals, peaks: SparsePeaks, error: float, tolerance_ppm: float, polarity: int
    ) -> tuple[Event, ...]:
        """A peak must be in two results in a row, which no noise peak is."""
        if self._log.wants_steady and not signals.flags & _UNFIT:
            top = np.sort(np.argsort(-peaks.height)[:_MOST_JUDGED])
            top = top[peaks.height[top] > _CLEAR_SIGMAS * error]
            clear = SparsePeaks(peaks.mz[top], peaks.height[top])
            width = fwhm_mz(clear.mz, signals.instrument["resolution"])
            known = self._known_mz(signals)
            new = match(self._before, clear.mz, tolerance_ppm) >= 0
            new &= (np.abs(known[nearest(known, clear.mz)] - clear.mz) > width) & ~self._log.was_told(
                clear.mz, width
            )
            for step, share in _HEAVIER:
                lighter = match(clear, clear.mz - step, 2 * tolerance_ppm)
                new &= (lighter < 0) | (clear.height > share * clear.height[lighter])
            finds = []
            for place in np.flatnonzero(new):
                mz, height, fwhm = float(clear.mz[place]), float(clear.height[place]), float(width[place])
                beside = clear.height[np.abs(clear.mz - mz) < _SIDE_LOBE_FWHM * fwhm]
                if height > _SIDE_LOBE_SHARE * beside.max():
                    seen = ResidualPeak(mz, fwhm, tolerance_ppm, height, height / error, None, 0.0)
                    finds.append(UnlistedIon(seen, height, "", None))
            finds.sort(key=lambda find: -find.cps)
            self._log.add_steady(finds[:MOST_IN_EVENT], len(finds[MOST_IN_EVENT:]))
            self._before = clear
        return tuple(self._log.events(signals.time_ns, signals.duration_s, polarity))

    def _known_mz(self, signals: Signals) -> Floats:
        basis = signals.basis
        if basis is not self._explained[0]:
            mz = [0.0, *(peak.mz for peak in basis.peaks), *(reagent.mz for reagent in basis.reagents)]
            mz += [line for peak in basis.peaks if peak.ion for line, _ in isotopologues(peak.ion)]
            self._explained = basis, np.sort(mz)
        return self._explained[1]
