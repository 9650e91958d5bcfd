"""Learn from a sum of spectra: what its peaks are, how wide they are, and their shape."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.tof.baseline import PeakFreeRegions, find_peak_free_regions, measure_baseline
from ptrstream.extract.tof.counts import CorrectedSpectrum
from ptrstream.extract.tof.mass_axis.calibrants import Calibrants, choose_calibrants
from ptrstream.extract.tof.mass_axis.ion_library import IonLibrary
from ptrstream.extract.tof.mass_axis.search import identify
from ptrstream.extract.tof.peaks.finder import Found, Measured, find_peaks, first_widths, measure_peaks
from ptrstream.extract.tof.peaks.shape import PeakShape, learn_shape
from ptrstream.extract.tof.peaks.shoulders import fit_shoulders
from ptrstream.extract.tof.peaks.width import PeakWidth, fit_width
from ptrstream.model import Floats, Mask, MassAxis

_LEAST_ABUNDANCE = 1e-3
_DOUBTFUL_TRUST = 0.1
# How far, in widths, a shoulder may move the apex of a calibrant while there are others.
_LARGEST_PULL = 0.06


@dataclass(frozen=True, slots=True, eq=False)
class PeakModel:
    axis: MassAxis
    """Of the sum: that of the calibrants, or else the first hint."""
    calibrants: Calibrants | None
    width: PeakWidth
    fwhm_grid: Floats
    """`width.grid`."""
    shape: PeakShape
    gaps: PeakFreeRegions


def fit_peak_model(
    total: CorrectedSpectrum,
    pattern: IonPattern,
    library: IonLibrary,
    unit: float,
    *,
    dead: int,
    width: PeakWidth | None,
    tracked: MassAxis | None,
    hints: Sequence[MassAxis],
) -> PeakModel | None:
    """None where there is no axis at all. `width` and `tracked` are what is known of this sum already."""
    length = total.ions.size
    axis = tracked or next(iter(hints), None)
    origin = axis.b if axis else 0.0
    width = width or _first_width(total, origin, unit)
    grid = width.grid(length, origin)
    found = find_peaks(total, grid, unit)
    peaks = measure_peaks(total, found, grid, unit)
    trust = _trust(peaks, pattern, tracked, width.fwhm(peaks.centre - origin))
    width = fit_width(peaks, origin, trust) or width
    fwhm = width.fwhm(peaks.centre - origin)
    clean = width.fits(peaks, origin) & ~peaks.spoilt & ~peaks.crowded

    calibrants = None
    if named := identify(peaks, fwhm, clean, library, length, tracked=tracked, hints=hints):
        if not tracked or abs(named.axis.b - origin) > 2.0:
            trust = _trust(peaks, pattern, named.axis, fwhm)
            width = fit_width(peaks, named.axis.b, trust) or width
            fwhm = width.fwhm(peaks.centre - named.axis.b)
            clean = width.fits(peaks, named.axis.b) & ~peaks.spoilt & ~peaks.crowded
        calibrants = choose_calibrants(peaks, fwhm, clean, trust, named, library)
        axis = calibrants.axis if calibrants else axis
    if axis is None:
        return None

    gaps = _gaps(total, found, pattern, axis, width, dead)
    levels = measure_baseline(total, gaps, axis.a, axis.b, unit, 0.0)
    level = np.zeros(peaks.centre.size)
    if levels.level.size:
        level = np.interp(peaks.centre, levels.position, levels.level)

    def shape_of(use: Mask, fwhm: Floats) -> PeakShape:
        return learn_shape(total, found, peaks.centre[use], fwhm[use], level[use], trust[use], unit)

    if named and calibrants and (trust < 1.0).any():
        # Pairs may have widened the fit, so a peak that is narrower than it can still be one ion.
        single = (trust == 1.0) & (clean | (peaks.fwhm < fwhm) & ~peaks.spoilt & ~peaks.crowded)
        listed = np.unique(axis.index(pattern.mz[~pattern.summed]))
        bare, shouldered = fit_shoulders(total, peaks, level, listed, shape_of(single, peaks.fwhm), unit)
        if shouldered.any():
            width = fit_width(bare._replace(centre=peaks.centre), axis.b, trust) or width
            fwhm = width.fwhm(peaks.centre - axis.b)
            pulled = np.abs(bare.centre - peaks.centre) > _LARGEST_PULL * fwhm
            if (clean & pulled).any():
                others = choose_calibrants(peaks, fwhm, clean & ~pulled, trust, named, library)
                if others and others.mz.size >= 2:
                    calibrants, axis = others, others.axis
                    gaps = _gaps(total, found, pattern, axis, width, dead)
            clean = width.fits(peaks, axis.b) & ~peaks.spoilt & ~peaks.crowded & ~shouldered
    shape = shape_of(clean, fwhm)
    return PeakModel(axis, calibrants, width, width.grid(length, axis.b), shape, gaps)


def _gaps(
    total: CorrectedSpectrum, found: Found, pattern: IonPattern, axis: MassAxis, width: PeakWidth, dead: int
) -> PeakFreeRegions:
    lines = (pattern.line_abundance >= _LEAST_ABUNDANCE) & ~pattern.summed[pattern.line_peak]
    taken = np.concatenate([found.centre, axis.index(pattern.line_mz[lines])])
    # The baseline is read from uncorrected sums, so it must keep out of the dead time after each peak.
    taken = np.concatenate([taken, found.centre + 0.5 * dead, found.centre + dead])
    return find_peak_free_regions(total.marks, axis, width.grid(total.ions.size, axis.b), taken)


def _first_width(total: CorrectedSpectrum, origin: float, unit: float) -> PeakWidth:
    centre, fwhm = first_widths(total, unit)
    flight = centre - origin
    if not (flight > 1.0).any():
        return PeakWidth.proportional()
    width = PeakWidth.proportional(float(np.median((fwhm / flight)[flight > 1.0])))
    grid = width.grid(total.ions.size, origin)
    peaks = measure_peaks(total, find_peaks(total, grid, unit), grid, unit)
    return fit_width(peaks, origin, np.ones(peaks.centre.size)) or width


def _trust(peaks: Measured, pattern: IonPattern, axis: MassAxis | None, fwhm: Floats) -> Floats:
    """A peak that the list says may be two ions counts for less, even where it looks like one."""
    if axis is None:
        return np.ones(peaks.centre.size)
    listed = np.unique(axis.index(pattern.mz[~pattern.summed]))
    first, stop = (np.searchsorted(listed, peaks.centre + side * 1.6 * fwhm) for side in (-1.0, 1.0))
    return np.where(stop - first > 1, _DOUBTFUL_TRUST, 1.0)
