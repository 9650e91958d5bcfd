"""Calibrate m/z by lock masses (Cai 2021, Sect. 2.4), and follow their drift from scan to scan.

The mass error is always measured minus true m/z, in ppm. All limits in this file are empirical.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream.config.sections.extraction import OrbitrapConfig
from ptrstream.extract.nearest import nearest
from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks
from ptrstream.model import NO_FLAGS, Flag, Floats

_POLYNOMIAL_UNIT_MZ = 100
"""The polynomial's variable is m/z in this unit, which keeps its powers near 1."""
_DISTINCT_MZ = 10
"""Lock masses that are closer than this, such as isotopologues, say nothing about the slope."""
_OUTLIER_PPM = 1.5
"""While any lock mass is further than this from the curve, one is left out."""
_MAX_RESIDUAL_PPM = 2.0
"""A curve that fits worse than this is not used."""

_SMOOTHING = 0.3
"""The weight of a new scan in the running means, which therefore follow a change in about three scans."""
_FORGET_SCANS = 300
"""A lock mass that is missing for more scans than this no longer counts."""
_MIN_DISCRIMINATOR_RATIO = 3
"""A lock mass must be this many times as high as the discriminator level."""
_MIN_SHARE_OF_HIGHEST = 1e-3
"""A lock mass that the user has not named must also reach this share of the highest peak."""
_MIN_SHARE_OF_USUAL = 0.01
"""A peak below this share of a lock mass's usual height is some other ion, and the lock mass has gone."""


class MassCorrection(NamedTuple):
    """The mass error as a polynomial in m/z. It is constant beyond the outer lock masses."""

    coefficients: tuple[float, ...] = (0.0,)
    low_mz: float = 0.0
    high_mz: float = 0.0
    residual_ppm: float = math.nan
    """The root mean square distance of the lock masses from the curve. It is NaN before any calibration."""

    def ppm(self, mz: Floats) -> Floats:
        """Return the mass error at each `mz`."""
        x = (np.clip(mz, self.low_mz, self.high_mz) - self.low_mz) / _POLYNOMIAL_UNIT_MZ
        return np.asarray(np.polyval(self.coefficients, x), np.float64)

    def true_mz(self, measured_mz: Floats) -> Floats:
        """Return the calibrated m/z for each measured one."""
        return measured_mz / (1 + 1e-6 * self.ppm(measured_mz))


def lock_errors(peaks: SparsePeaks, lock_mz: Floats, search_ppm: float, min_height: float) -> Floats:
    """Measure the mass error at each lock mass, on the highest peak within `search_ppm` of it.

    Args:
        lock_mz: (locks,) The true m/z of the lock masses.

    Returns:
        (locks,) The errors in ppm. NaN where no peak is higher than `min_height`.
    """
    errors_ppm = np.full(lock_mz.size, np.nan)
    starts, stops = (np.searchsorted(peaks.mz, lock_mz * (1 + sign * 1e-6 * search_ppm)) for sign in (-1, 1))
    for lock in np.flatnonzero(stops > starts):
        highest = starts[lock] + np.argmax(peaks.height[starts[lock] : stops[lock]])
        if peaks.height[highest] > min_height:
            errors_ppm[lock] = 1e6 * (peaks.mz[highest] / lock_mz[lock] - 1)
    return errors_ppm


def fit_calibration(lock_mz: Floats, errors_ppm: Floats, degree: int = 2) -> MassCorrection | None:
    """Fit a polynomial to the mass errors, and leave out lock masses that do not agree with the others.

    Args:
        lock_mz: (locks,) The true m/z of the lock masses.
        errors_ppm: (locks,) Their mass errors. NaN for those that were not found.
        degree: The highest degree. A lower one is used if the lock masses are few or close together.

    Returns:
        The correction, or None if no lock mass was found.
    """
    mz, errors = lock_mz[np.isfinite(errors_ppm)], errors_ppm[np.isfinite(errors_ppm)]
    while mz.size:
        distinct = 1 + int(np.count_nonzero(np.diff(np.sort(mz)) > _DISTINCT_MZ))
        # Two masses give a line. From three on, one mass is kept in reserve as a check of the curve.
        used_degree = min(degree, distinct - 1 if distinct < 3 else distinct - 2)
        x = (mz - mz.min()) / _POLYNOMIAL_UNIT_MZ
        coefficients = np.polyfit(x, errors, used_degree) if used_degree else np.array([errors.mean()])
        residuals = errors - np.polyval(coefficients, x)
        if mz.size < 3 or np.abs(residuals).max() <= _OUTLIER_PPM:
            rms_ppm = float(np.sqrt(np.mean(residuals**2)))
            return MassCorrection(tuple(coefficients.tolist()), float(mz.min()), float(mz.max()), rms_ppm)
        outlier = np.argmax(np.abs(errors - np.median(errors)))
        mz, errors = np.delete(mz, outlier), np.delete(errors, outlier)
    return None


class LockMassTracker:
    """This keeps a running mean of each lock mass's error, and the calibration that fits those means."""

    def __init__(self, mz: Floats, *, named_by_user: bool) -> None:
        """`mz` holds the true m/z of the lock masses."""
        self.mz, self._named_by_user = mz, named_by_user
        self.calibration = MassCorrection()
        self._mean_errors_ppm = np.full(mz.size, np.nan)
        self._mean_heights = np.zeros(mz.size)
        self._scans_missing = np.zeros(mz.size, np.int64)

    def forget(self) -> None:
        """Clear the running means. The calibration stays until lock masses are found again."""
        self._mean_errors_ppm[:], self._mean_heights[:] = np.nan, 0.0

    def update(
        self, peaks: SparsePeaks, discriminator: float, settings: OrbitrapConfig
    ) -> tuple[Flag, float]:
        """Update `calibration` with one scan.

        Args:
            peaks: The scan's peaks, not yet calibrated.
            discriminator: The scan's discriminator level, as a peak height.

        Returns:
            The scan's flags, and the root mean square distance of its lock masses from the curve, in ppm.
        """
        min_height = _MIN_DISCRIMINATOR_RATIO * discriminator
        if not self._named_by_user:
            min_height = max(min_height, _MIN_SHARE_OF_HIGHEST * peaks.height.max(initial=0.0))
        errors_ppm = lock_errors(peaks, self.mz, settings.lock_search_ppm, min_height)
        heights = np.zeros(self.mz.size)
        if peaks.mz.size:
            heights = peaks.height[nearest(peaks.mz, self.mz * (1 + 1e-6 * np.nan_to_num(errors_ppm)))]
        found = np.isfinite(errors_ppm) & (heights > _MIN_SHARE_OF_USUAL * self._mean_heights)
        self._scans_missing = np.where(found, 0, self._scans_missing + 1)
        forgotten = self._scans_missing > _FORGET_SCANS
        self._mean_errors_ppm[forgotten], self._mean_heights[forgotten] = np.nan, 0.0

        if found.any():
            means_ppm = self._next_means_ppm(errors_ppm, found)
            calibration = fit_calibration(self.mz, means_ppm, settings.calibration_degree)
            if calibration and calibration.residual_ppm <= _MAX_RESIDUAL_PPM:
                self.calibration, self._mean_errors_ppm = calibration, means_ppm
                self._mean_heights[found] += _SMOOTHING * (heights - self._mean_heights)[found]
                residuals = (errors_ppm - calibration.ppm(self.mz))[found]
                # After a jump, the curve takes some scans to catch up.
                is_behind = np.median(np.abs(residuals)) > _MAX_RESIDUAL_PPM
                return Flag.AXIS_HELD if is_behind else NO_FLAGS, float(np.sqrt(np.mean(residuals**2)))
        return Flag.UNCALIBRATED if math.isnan(self.calibration.residual_ppm) else Flag.AXIS_HELD, math.nan

    def _next_means_ppm(self, errors_ppm: Floats, found: NDArray[np.bool_]) -> Floats:
        """Return the running means of the errors with one more scan."""
        steps = _SMOOTHING * (errors_ppm - self._mean_errors_ppm)
        found_again = found & np.isfinite(steps)
        # A missing lock mass moves with the others, so that the curve keeps its shape.
        common_step = np.median(steps[found_again]) if found_again.any() else 0.0
        means_ppm: Floats = self._mean_errors_ppm + np.where(found_again, steps, common_step)
        if not found_again.any() and np.count_nonzero(found) > 1:
            # Another set of ions has taken over, and nothing links the old errors to the new ones.
            means_ppm[:] = np.nan
        means_ppm[found & ~found_again] = errors_ppm[found & ~found_again]
        return means_ppm
