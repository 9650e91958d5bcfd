"""Choose the calibrants that the tracker follows: the most precise ions in each part of the mass range.

The tracker is to follow drift, and nothing else. So each calibrant is expected where it lay in the sum, with
the correction and with its own small offset from that. Then the axis stays the same when one of them goes.

Limits for which no reason is given are empirical.
"""

from dataclasses import dataclass

import numpy as np

from ptrstream.extract.tof.mass_axis.correction import AxisCorrection
from ptrstream.extract.tof.peaks.finder import MeasuredPeaks
from ptrstream.model import Floats, MassAxis

# No number of counts removes this error from the centre of a calibrant. It is up to about three times as
# large for a peak that may be two ions, since their shares change.
_SYSTEMATIC_ERROR_FWHM, _LEAST_ONE_ION_CHANCE = 0.015, 0.1
# The mass range is cut into parts of equal ratio in m/z.
_PARTS, _CALIBRANTS_PER_PART = 8, 3
# Calibrants are ranked for the tracker's short sums, whose counting errors are taken to be this much larger.
_SHORT_SUM_ERROR_FACTOR = 5.0


@dataclass(frozen=True, slots=True, eq=False)
class Calibrants:
    """The ions that the axis is followed on, by rising m/z."""

    mz: Floats
    apparent_mz: Floats
    """Where they lie on the power law."""
    fwhm: Floats
    """As measured in the sum, in samples."""
    systematic_err: Floats
    """The error of each centre beyond counting, in samples."""
    residual_ppm: float
    """The RMS error of the axis of the sum, at ions left out of its fit. NaN with under three ions."""


def choose_calibrants(
    mz: Floats,
    peaks: MeasuredPeaks,
    one_ion: Floats,
    axis: MassAxis,
    correction: AxisCorrection,
    residual_ppm: float,
) -> Calibrants:
    """Choose the best few ions in each part of the mass range.

    Args:
        mz: (peaks,) the ion of each peak.
        peaks: those of a sum that are clean and surely matched. There must be at least one.
        one_ion: (peaks,) the probability that each is a single ion.
        axis, correction, residual_ppm: the calibration of the sum.
    """
    systematic_err = _SYSTEMATIC_ERROR_FWHM * peaks.fwhm / np.sqrt(np.maximum(one_ion, _LEAST_ONE_ION_CHANCE))
    short_sum_err = np.hypot(_SHORT_SUM_ERROR_FACTOR * peaks.centre_err, systematic_err)
    order = np.argsort(short_sum_err / peaks.fwhm, kind="stable")
    part = (_PARTS * np.log(mz[order] / mz.min()) / (np.log(mz.max() / mz.min()) + 1e-9)).astype(np.int64)
    best = np.concatenate([order[part == k][:_CALIBRANTS_PER_PART] for k in range(_PARTS)])
    best = best[np.unique(mz[best], return_index=True)[1]]

    # Of the offset of a weak peak, most is noise that the next spectra will not have.
    expected = axis.index(correction.apparent_mz(mz))
    lasting = systematic_err**2 / (systematic_err**2 + peaks.centre_err**2)
    apparent_mz = axis.mz(expected + lasting * (peaks.centre - expected))
    return Calibrants(mz[best], apparent_mz[best], peaks.fwhm[best], systematic_err[best], residual_ppm)
