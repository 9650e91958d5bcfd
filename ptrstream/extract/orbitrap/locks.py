"""A calibration that follows the lock masses from scan to scan (Cai 2021, Sect. 2.4)."""

from __future__ import annotations

import math

import numpy as np

from ptrstream.config.sections.orbitrap import OrbitrapConfig
from ptrstream.extract.orbitrap.peaks import (
    MassCorrection,
    SparsePeaks,
    fit_calibration,
    lock_errors,
    nearest,
)
from ptrstream.model import NO_FLAGS, Flag, Floats

_NEW_SHARE = 0.3
_FORGET_SCANS = 300
_FADED = 0.01
_COMMON_LOCK_SHARE = 1e-3
_WORST_RESIDUAL_PPM = 2.0


class Locks:
    def __init__(self, mz: Floats, *, named: bool) -> None:
        self.mz, self._named = mz, named
        self.calibration = MassCorrection()
        self._errors_ppm = np.full(mz.size, np.nan)
        self._heights = np.zeros(mz.size)
        self._missed = np.zeros(mz.size, np.int64)

    def forget(self) -> None:
        """The calibration is held until lock masses are seen, and then rests on those alone."""
        self._errors_ppm[:], self._heights[:] = np.nan, 0.0

    def follow(
        self, peaks: SparsePeaks, discriminator: float, settings: OrbitrapConfig
    ) -> tuple[Flag, float]:
        """Update `calibration`. Gives the flags of this scan, and its residual in ppm."""
        floor = 3 * discriminator
        if not self._named:
            floor = max(floor, _COMMON_LOCK_SHARE * peaks.height.max(initial=0.0))
        errors = lock_errors(peaks, self.mz, settings.lock_search_ppm, floor)
        heights = np.zeros(self.mz.size)
        if peaks.mz.size:
            heights = peaks.height[nearest(peaks.mz, self.mz * (1 + 1e-6 * np.nan_to_num(errors)))]
        # What is left beside a lock mass that has gone is some other ion.
        seen = np.isfinite(errors) & (heights > _FADED * self._heights)
        self._missed = np.where(seen, 0, self._missed + 1)
        forgotten = self._missed > _FORGET_SCANS
        self._errors_ppm[forgotten], self._heights[forgotten] = np.nan, 0.0
        if seen.any():
            steps = _NEW_SHARE * (errors - self._errors_ppm)
            known = seen & np.isfinite(steps)
            # A missing one moves with the others, so that the curve keeps its shape.
            smooth = self._errors_ppm + np.where(
                known, steps, np.median(steps[known]) if known.any() else 0.0
            )
            if not known.any() and np.count_nonzero(seen) > 1:
                # Another set of ions has taken over, and nothing ties the old ones to it.
                smooth[:] = np.nan
            smooth[seen & ~known] = errors[seen & ~known]
            calibration = fit_calibration(self.mz, smooth, settings.calibration_degree)
            if calibration and calibration.residual_ppm <= _WORST_RESIDUAL_PPM:
                self.calibration, self._errors_ppm = calibration, smooth
                self._heights[seen] += _NEW_SHARE * (heights - self._heights)[seen]
                misses = (errors - calibration.ppm(self.mz))[seen]
                # After a jump the curve takes some scans to catch up.
                behind = np.median(np.abs(misses)) > _WORST_RESIDUAL_PPM
                return Flag.AXIS_HELD if behind else NO_FLAGS, float(np.sqrt(np.mean(misses**2)))
        return Flag.UNCALIBRATED if math.isnan(self.calibration.residual_ppm) else Flag.AXIS_HELD, math.nan
