"""Choose the calibrants among the identified peaks of a sum, and fit the axis and its exponent to them.

The axis is fitted to all clean, identified ions by least squares (Holzinger 2015, Eq. 1), and outliers are
dropped one by one. The calibrants are the most precise of the rest in each part of the mass range.

A small change of the exponent adds a term in ``root * log(mz)`` to the axis. The exponent is freed only if
the ions span enough m/z, that term is significant, and it does not hang on a single ion.

Limits for which no reason is given are empirical.
"""

from dataclasses import dataclass

import numpy as np

from ptrstream.extract.tof.mass_axis.ion_library import IonLibrary
from ptrstream.extract.tof.mass_axis.search import IdentifiedPeaks
from ptrstream.extract.tof.peaks.finder import MeasuredPeaks
from ptrstream.model import Floats, Mask, MassAxis

# No number of counts removes this error from the centre of a calibrant.
_SYSTEMATIC_ERROR_FWHM = 0.015
_MAX_COUNTING_ERROR_FWHM = 0.12
# The mass range is cut into parts of equal ratio in m/z.
_PARTS, _CALIBRANTS_PER_PART = 8, 3
# Calibrants are ranked for the tracker's short sums, whose counting errors are taken to be this much larger.
_SHORT_SUM_ERROR_FACTOR = 5.0

_OUTLIER_SIGMAS = 4.0
_MIN_IONS_KEPT = 3
# The start of the flight is held this loosely, which matters only where the ions lie close together.
_ORIGIN_ERROR_SAMPLES = 5.0

_EXPONENT_MIN_IONS, _EXPONENT_MIN_MZ_RATIO = 5, 5.0
# A free exponent must lower chi-squared by so many times the scatter: with all ions, and without the one
# that fits worst.
_EXPONENT_MIN_GAIN, _EXPONENT_MIN_GAIN_WITHOUT_WORST = 12.0, 4.0
_MIN_SCATTER = 0.25


@dataclass(frozen=True, slots=True, eq=False)
class Calibrants:
    """The ions that the axis is followed on, by rising m/z."""

    mz: Floats
    fwhm: Floats
    """As measured in the sum, in samples."""
    systematic_err: Floats
    """The error of each centre beyond counting, in samples."""
    axis: MassAxis
    """The axis of the sum."""


def choose_calibrants(
    peaks: MeasuredPeaks,
    fwhm: Floats,
    clean: Mask,
    peak_weight: Floats,
    identified: IdentifiedPeaks,
    library: IonLibrary,
) -> Calibrants | None:
    """Choose the best few clean ions in each part of the mass range. Return None if there is none.

    Args:
        peaks: of a sum spectrum.
        fwhm: (peaks,) the width that one ion has at each peak, in samples.
        clean: (peaks,) which peaks look like one undisturbed ion.
        peak_weight: (peaks,) 1, or less for a peak that may be two ions.
        identified: the ion of each peak.
        library: what the peaks were identified in.
    """
    ion, start = identified.ion, identified.axis
    use = clean & (ion >= 0) & library.calibrant[ion] & (peaks.centre_err < _MAX_COUNTING_ERROR_FWHM * fwhm)
    if not use.any():
        return None
    mz, centre, counting_err = library.mz[ion[use]], peaks.centre[use], peaks.centre_err[use]
    mass_err = library.mz_rel_err[ion[use]] * start.exponent * (centre - start.b)
    systematic_err = np.hypot(_SYSTEMATIC_ERROR_FWHM * fwhm[use] / np.sqrt(peak_weight[use]), mass_err)
    axis, agrees = _fit_without_outliers(mz, centre, np.hypot(counting_err, systematic_err), start)

    short_sum_err = np.hypot(_SHORT_SUM_ERROR_FACTOR * counting_err, systematic_err)
    order = np.argsort(short_sum_err / fwhm[use], kind="stable")
    order = order[agrees[order]]
    part = (_PARTS * np.log(mz[order] / mz[0]) / (np.log(mz[-1] / mz[0]) + 1e-9)).astype(np.int64)
    best = np.sort(np.concatenate([order[part == k][:_CALIBRANTS_PER_PART] for k in range(_PARTS)]))
    return Calibrants(mz[best], peaks.fwhm[use][best], systematic_err[best], axis) if best.size else None


def _fit_without_outliers(
    mz: Floats, centre: Floats, error: Floats, start: MassAxis
) -> tuple[MassAxis, Mask]:
    """Return the axis and the ions that agree with it. Centres and errors are in samples."""
    agrees = np.ones(mz.size, np.bool_)
    while True:
        m, y, sigma = mz[agrees], centre[agrees], error[agrees]
        exponent = start.exponent
        if m.size >= _EXPONENT_MIN_IONS and m[-1] >= _EXPONENT_MIN_MZ_RATIO * m[0]:
            exponent += _exponent_change(m, y, sigma, start)
        # The last row holds b near its start, unless a new exponent has moved it.
        origin_weight = 1.0 / _ORIGIN_ERROR_SAMPLES if exponent == start.exponent else 0.0
        ion_rows = np.stack([m**exponent, np.ones(m.size)], axis=1) / sigma[:, None]
        design = np.vstack([ion_rows, [0.0, origin_weight]])
        (a, b), *_ = np.linalg.lstsq(design, np.append(y / sigma, origin_weight * start.b))
        z = np.abs(a * m**exponent + b - y) / sigma
        if z.max() < _OUTLIER_SIGMAS or m.size <= _MIN_IONS_KEPT:
            return MassAxis(float(a), float(b), exponent), agrees
        agrees[np.flatnonzero(agrees)[z.argmax()]] = False


def _exponent_change(mz: Floats, centre: Floats, error: Floats, start: MassAxis) -> float:
    """Fit ``a * root + b + c * root * log(mz)``. Return the change that c stands for, or 0 if doubtful."""
    root = mz**start.exponent
    design = np.stack([root, np.ones(mz.size), root * np.log(mz)], axis=1) / error[:, None]
    # The first two columns of q span the fit with a fixed exponent. The third is what c adds to it.
    q, r = np.linalg.qr(design)
    projected = q.T @ (centre / error)
    a, _, c = np.linalg.solve(r, projected)
    residual = centre / error - q @ projected
    chi_squared = residual @ residual
    fixed_residual = residual + q[:, 2] * projected[2]
    leverage = np.minimum((q[:, :2] ** 2).sum(axis=1), 0.999)
    fixed_without_worst = fixed_residual @ fixed_residual - (fixed_residual**2 / (1.0 - leverage)).max()
    scatter = max(chi_squared / (mz.size - 3), _MIN_SCATTER)
    if (
        projected[2] ** 2 < _EXPONENT_MIN_GAIN * scatter
        or fixed_without_worst < chi_squared + _EXPONENT_MIN_GAIN_WITHOUT_WORST * scatter
    ):
        return 0.0
    # To first order, c is the change times the scale of the axis at the mean log m/z.
    return float(c / (a + c * np.log(mz).mean()))
