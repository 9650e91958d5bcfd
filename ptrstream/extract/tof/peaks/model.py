"""Fit the peak model to a sum of spectra: its mass axis, peak width, peak shape and peak-free regions.

1. Find the peaks and measure the strongest (`finder`). Fit the width curve to them (`width`).
2. Identify ions among them, fit the axis and its correction, and choose the calibrants (`mass_axis`).
3. Find the peak-free regions, and measure the baseline in them.
4. If few ions stand free, correct the widths and the axis for listed ions on a flank (`shoulders`).
5. Average the clean peaks to get the shape (`shape`). Each is scaled by its own width, and weighted by its
   probability of being one ion.

A peak is clean if it is as wide as one ion should be, is not saturated, and is clear of neighbours.
The constants are empirical.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.tof.baseline import PeakFreeRegions, find_peak_free_regions, measure_baseline
from ptrstream.extract.tof.counts import CorrectedSpectrum
from ptrstream.extract.tof.mass_axis.calibrants import Calibrants
from ptrstream.extract.tof.mass_axis.calibration import calibrate
from ptrstream.extract.tof.mass_axis.correction import AxisCorrection
from ptrstream.extract.tof.mass_axis.ion_library import IonLibrary
from ptrstream.extract.tof.mass_axis.search import identify_peaks
from ptrstream.extract.tof.peaks.finder import (
    FoundPeaks,
    MeasuredPeaks,
    find_peaks,
    measure_peaks,
    measure_tallest_peaks,
)
from ptrstream.extract.tof.peaks.shape import PeakShape, fit_shape
from ptrstream.extract.tof.peaks.shoulders import fit_shoulders
from ptrstream.extract.tof.peaks.width import PeakWidth, fit_width, judge_peaks
from ptrstream.model import Floats, Mask, MassAxis

# A peak with two listed ions this close to its centre has less weight, even where it looks like one ion.
_PAIR_REACH_FWHM, _PAIR_WEIGHT = 1.6, 0.1
# The width curve is fitted again if the identified ions move the start of the flight by more than this.
_ORIGIN_TOLERANCE_SAMPLES = 2.0
# A peak that a shoulder moves by more than this is no calibrant, as long as enough others remain.
_MAX_PULL_FWHM, _MIN_OTHER_CALIBRANTS = 0.06, 2
# A rarer isotopologue may lie in a peak-free region.
_MIN_ABUNDANCE = 1e-3
# The stored axes of the real files are 60 to 270 ppm off.
_STORED_AXIS_ERROR_PPM = 150.0
# About 240 peaks are measured. The shape is taken from the best of them, each with at least this weight.
_TIMES_MORE_PEAKS, _SHAPE_PEAKS, _LEAST_SHAPE_WEIGHT = 3, 48, 0.01
# With so many free-standing ions, the peaks that may have a listed shoulder are not needed.
_ENOUGH_SINGLE_IONS = 15.0


@dataclass(frozen=True, slots=True, eq=False)
class PeakModel:
    """What is needed to integrate single spectra, as fitted to a sum of them."""

    axis: MassAxis
    """The axis of the sum: that of the calibrants, or else the one that the fit started from."""
    calibrants: Calibrants | None
    width: PeakWidth
    fwhm_grid: Floats
    """The result of `width.grid` for this axis, in samples."""
    shape: PeakShape
    peak_free_regions: PeakFreeRegions
    correction: AxisCorrection
    found: FoundPeaks
    """All peaks and shoulders of the sum, in samples on `axis`."""


def fit_peak_model(
    spectrum: CorrectedSpectrum,
    pattern: IonPattern,
    library: IonLibrary,
    variance_to_mean: float,
    *,
    dead_samples: int,
    width: PeakWidth | None,
    tracked: MassAxis | None,
    hints: Sequence[MassAxis],
    correction: AxisCorrection | None = None,
) -> PeakModel | None:
    """Fit the peak model. Return None if no axis is given and none is found.

    Args:
        spectrum: the sum of spectra.
        pattern: the listed ions and their isotopologues.
        library: the ions that peaks may be identified as.
        variance_to_mean: of a sample; 1 for counted ions.
        dead_samples: the detector's non-extending dead time, in samples.
        width: an earlier width curve to start from, if there is one.
        tracked: the axis that the sum was aligned on, if there is one.
        hints: axes that may be wrong, such as the stored one. The likeliest comes first.
        correction: that of the earlier model. It is kept while the sum has too few ions to renew it.
    """
    length = spectrum.ions.size
    axis = tracked or next(iter(hints), None)
    origin = axis.b if axis else 0.0
    width = width or _first_width(spectrum, origin, variance_to_mean)
    grid = width.grid(length, origin)
    found = find_peaks(spectrum, grid, variance_to_mean)
    peaks = measure_peaks(spectrum, found, grid, variance_to_mean, _TIMES_MORE_PEAKS)
    weight = _peak_weights(peaks, pattern, tracked, correction, width.fwhm(peaks.centre - origin))
    width = fit_width(peaks, origin, weight) or width
    quality = judge_peaks(peaks, width, origin, weight)

    identified = identify_peaks(
        peaks, quality.fwhm, quality.clean, library, length, tracked=tracked, hints=hints
    )
    calibration, earlier = None, correction
    if identified:
        if not tracked or abs(identified.axis.b - origin) > _ORIGIN_TOLERANCE_SAMPLES:
            origin = identified.axis.b
            weight = _peak_weights(peaks, pattern, identified.axis, earlier, quality.fwhm)
            width = fit_width(peaks, origin, weight) or width
            quality = judge_peaks(peaks, width, origin, weight)
        calibration = calibrate(peaks, quality, identified, library, earlier)
    axis, correction, calibrants = calibration or (axis, AxisCorrection.none(_STORED_AXIS_ERROR_PPM), None)
    if axis is None:
        return None

    apparent = pattern.moved(correction.apparent_mz)
    regions = _peak_free_regions(spectrum, found, apparent, axis, width, dead_samples)
    baseline = baseline_at(peaks.centre, spectrum, regions, axis, variance_to_mean)

    def shape_of(use: Mask, widths: Floats) -> PeakShape:
        trust = weight * np.maximum(quality.one_ion, _LEAST_SHAPE_WEIGHT)
        best = np.flatnonzero(use)[np.argsort(-(trust * peaks.area)[use], kind="stable")[:_SHAPE_PEAKS]]
        centre = peaks.centre[best]
        return fit_shape(spectrum, found, centre, widths[best], baseline[best], trust[best], variance_to_mean)

    clean, is_single = quality.clean, weight == 1.0
    if quality.one_ion[clean & is_single].sum() >= _ENOUGH_SINGLE_IONS:
        clean = clean & is_single
    elif identified and calibrants and not is_single.all():
        # Pairs may have widened the curve, so a peak that is narrower than it can still be one ion.
        narrow = (peaks.fwhm < quality.fwhm) & ~peaks.damaged & ~peaks.crowded
        free_shape = shape_of(is_single & (clean | narrow), peaks.fwhm)
        listed = _listed_positions(apparent, axis)
        bare, has_shoulder = fit_shoulders(spectrum, peaks, baseline, listed, free_shape, variance_to_mean)
        if has_shoulder.any():
            width = fit_width(bare._replace(centre=peaks.centre), axis.b, weight) or width
            quality = judge_peaks(peaks, width, axis.b, weight)
            pulled = np.abs(bare.centre - peaks.centre) > _MAX_PULL_FWHM * quality.fwhm
            if (clean & pulled).any():
                others = calibrate(
                    peaks._replace(damaged=peaks.damaged | pulled), quality, identified, library, earlier
                )
                if others and others.calibrants.mz.size >= _MIN_OTHER_CALIBRANTS:
                    axis, correction, calibrants = others
                    apparent = pattern.moved(correction.apparent_mz)
                    regions = _peak_free_regions(spectrum, found, apparent, axis, width, dead_samples)
            clean = quality.clean & ~has_shoulder
    shape = shape_of(clean, quality.own_fwhm)
    return PeakModel(axis, calibrants, width, width.grid(length, axis.b), shape, regions, correction, found)


def baseline_at(
    positions: Floats,
    spectrum: CorrectedSpectrum,
    regions: PeakFreeRegions,
    axis: MassAxis,
    variance_to_mean: float,
) -> Floats:
    """Return the baseline of a sum at `positions`, in ions per sample. It is 0 if it cannot be measured."""
    position, level, _ = measure_baseline(
        spectrum, regions, float(axis.a), float(axis.b), variance_to_mean, 0.0
    )
    return np.interp(positions, position, level) if level.size else np.zeros(positions.size)


def _first_width(spectrum: CorrectedSpectrum, origin: float, variance_to_mean: float) -> PeakWidth:
    """Fit a width curve where there is none to start from, beginning with the tallest peaks."""
    centre, fwhm = measure_tallest_peaks(spectrum, variance_to_mean)
    flight = centre - origin
    if not (flight > 1.0).any():
        return PeakWidth.proportional()
    width = PeakWidth.proportional(float(np.median((fwhm / flight)[flight > 1.0])))
    grid = width.grid(spectrum.ions.size, origin)
    peaks = measure_peaks(spectrum, find_peaks(spectrum, grid, variance_to_mean), grid, variance_to_mean)
    return fit_width(peaks, origin, np.ones(peaks.centre.size)) or width


def _listed_positions(pattern: IonPattern, axis: MassAxis) -> Floats:
    return np.unique(axis.index(pattern.mz[~pattern.summed]))


def _peak_weights(
    peaks: MeasuredPeaks,
    pattern: IonPattern,
    axis: MassAxis | None,
    correction: AxisCorrection | None,
    fwhm: Floats,
) -> Floats:
    """Return 1 for each peak, or less if the list says that it may be two ions."""
    if axis is None:
        return np.ones(peaks.centre.size)
    if correction:
        pattern = pattern.moved(correction.apparent_mz)
    listed, reach = _listed_positions(pattern, axis), _PAIR_REACH_FWHM * fwhm
    ions = np.searchsorted(listed, peaks.centre + reach) - np.searchsorted(listed, peaks.centre - reach)
    return np.where(ions > 1, _PAIR_WEIGHT, 1.0)


def _peak_free_regions(
    spectrum: CorrectedSpectrum,
    found: FoundPeaks,
    pattern: IonPattern,
    axis: MassAxis,
    width: PeakWidth,
    dead_samples: int,
) -> PeakFreeRegions:
    lines = (pattern.line_abundance >= _MIN_ABUNDANCE) & ~pattern.summed[pattern.line_peak]
    # The baseline is read from uncorrected sums, so it must keep out of the dead time after each peak.
    in_dead_time = [found.centre + 0.5 * dead_samples, found.centre + dead_samples]
    occupied = np.concatenate([found.centre, axis.index(pattern.line_mz[lines]), *in_dead_time])
    return find_peak_free_regions(spectrum.bad_bits, axis, width.grid(spectrum.ions.size, axis.b), occupied)
