"""Find the peaks that remain in a sum of spectra once the listed ions and their isotopologues are subtracted.

One shape never fits every peak, so what remains beside a large peak counts only if it is large itself.
The ions within half a width of a residual peak must stand 7 standard deviations above

    listed ions + baseline + allowance

where the allowance covers errors of the model, and the tails and humps of nearby peaks. The peak must also
be too large to be an echo or an isotopologue of another one.

Limits for which no reason is given are empirical.
"""

import functools
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import first_at_least, kernel
from ptrstream.chem.formula import parse_ion
from ptrstream.chem.isotopes import isotopologues
from ptrstream.extract.tof.counts import BLOCK, SATURATED, CorrectedSpectrum
from ptrstream.extract.tof.peaks.finder import find_peaks
from ptrstream.extract.tof.peaks.model import baseline_at
from ptrstream.extract.tof.peaks.shape import ions_in_bins
from ptrstream.extract.unlisted.listed_model import MODEL_MARGIN_FWHM, ExtractionModel, subtract_listed_ions
from ptrstream.model import Floats, Ints, Mask, MassAxis, Singles

SAME_PEAK_FWHM = 0.5
"""A peak that is closer than this to a listed ion is that ion."""

_MIN_SIGMAS = 7.0
_LOWEST_MZ = 12.0
_SOURCE_IONS = ("H3O+", "H5O2+", "H7O3+", "H9O4+", "H2O+", "O2+", "NO+", "NO2+", "H2NO2+", "N2+", "HN2+")
# Their isotopologues are never reported below this m/z. Heavier ones are judged by their parent's size, like
# any other: H7O3+ with two 18O lies on acetone.
_SOURCE_ISOTOPOLOGUES_BELOW_MZ, _MIN_SOURCE_ABUNDANCE = 40.0, 1e-4

# The surroundings of a peak are summed in bins of one width. The middle bin is the peak's own.
_BIN_EDGES_FWHM: Floats = np.arange(-MODEL_MARGIN_FWHM, MODEL_MARGIN_FWHM + 0.5)
_OWN_BIN = int(MODEL_MARGIN_FWHM)
_WIDTHS_AWAY = np.abs(np.arange(-_OWN_BIN, _OWN_BIN + 1))
_CLOSE_BINS = _WIDTHS_AWAY <= 2
# The local baseline is read from 2 to 7 widths away, on either side.
_SIDES = (slice(_OWN_BIN - 7, _OWN_BIN - 1), slice(_OWN_BIN + 2, _OWN_BIN + 8))

# The allowance has three parts. One is a share of the model in the peak's own bin, and one of its highest
# close bin. The third is the share of itself that any peak may leave so many widths away, as a tail, a hump
# or ringing.
_MODEL_ERROR, _NEIGHBOUR_ERROR = 0.5, 0.03
_TAIL_SHARE = np.select([_WIDTHS_AWAY < 2, _WIDTHS_AWAY < 3, _WIDTHS_AWAY < 7], [0.0, 0.04, 0.02], 0.005)
# An echo may be this share of the largest block within this distance.
_ECHO_SHARE, _ECHO_REACH_MZ = 1e-3, 0.5

# The mean steps in m/z to the first two isotope peaks, and how far from those a real one may lie.
_M1_STEP_MZ, _M2_STEP_MZ, _STEP_TOLERANCE_MZ = 1.0025, 2.001, 0.003
# M+1 is at most the first share of its parent, plus the second per unit of m/z: more than pure carbon or a
# siloxane gives. M+2 is at most the square of that, plus a share for 18O, 34S and 30Si.
_M1_SHARE, _M1_SHARE_PER_MZ, _M2_SHARE = 0.01, 0.0012, 0.06
_PARENT_BIN_FWHM, _ISOTOPOLOGUE_SIGMAS = 1.5, 5.0


class ResidualCandidates(NamedTuple):
    """A sum, the model of its listed ions, and the peaks that remain, strongest first."""

    spectrum: CorrectedSpectrum
    axis: MassAxis
    model: CorrectedSpectrum
    """It is defined only around the peaks."""
    listed_areas: Singles
    """The ions of each listed peak."""
    centre: Floats
    """(peaks,) in samples, as is `fwhm`."""
    fwhm: Floats
    ions: Floats
    """(peaks,) the peak's own ions within half a width of its centre."""
    background: Floats
    """(peaks,) the baseline and the listed ions in that same bin."""


def find_residual_peaks(
    spectrum: CorrectedSpectrum, axis: MassAxis, extraction: ExtractionModel, ranges: Ints | None = None
) -> ResidualCandidates:
    """Find the significant peaks of a sum that the list does not explain.

    Args:
        spectrum: the sum.
        axis: its mass axis.
        extraction: the list, the peak model and the integration windows.
        ranges: (ranges, 2) the first and the stop sample of each range to search, rising. None searches all.
    """
    peak_model, variance_to_mean = extraction.peak_model, extraction.variance_to_mean
    if ranges is None:
        ranges = whole_range(axis, spectrum.ions.size)
    listed_areas, model, residual = subtract_listed_ions(spectrum, axis, extraction, ranges)
    centre = find_peaks(residual, peak_model.fwhm_grid, variance_to_mean, ranges).centre
    fwhm = peak_model.width.fwhm(centre - axis.b)
    if centre.size:
        keep = (axis.mz(centre) > _LOWEST_MZ) & ~is_explained(centre, fwhm, axis, extraction)
        centre, fwhm = centre[keep], fwhm[keep]
    if not centre.size:
        return ResidualCandidates(spectrum, axis, model, listed_areas, centre, fwhm, centre, centre)

    bins, listed = (ions_in_bins(one, _BIN_EDGES_FWHM, centre, fwhm) for one in (spectrum, model))
    is_intact = np.isfinite(bins[:, _CLOSE_BINS]).all(axis=1)
    bins, listed = np.nan_to_num(bins), np.nan_to_num(listed)
    rest = bins - listed
    # The baseline steps up behind a strong peak, and the peak-free regions are too far apart to follow it.
    # So the lower median of each side counts too.
    local = np.maximum(*(np.sort(rest[:, side], axis=1)[:, 2] for side in _SIDES))
    measured = baseline_at(centre, spectrum, peak_model.peak_free_regions, axis, variance_to_mean) * fwhm
    baseline = np.maximum(np.maximum(local, measured), 0.0)
    ions, background = rest[:, _OWN_BIN] - baseline, listed[:, _OWN_BIN] + baseline
    allowance = (
        _MODEL_ERROR * np.abs(listed[:, _OWN_BIN])
        + _NEIGHBOUR_ERROR * listed[:, _CLOSE_BINS].max(axis=1)
        + (bins * _TAIL_SHARE).max(axis=1)
    )
    sigmas = poisson_sigmas(bins[:, _OWN_BIN] / variance_to_mean, (background + allowance) / variance_to_mean)
    kept = np.flatnonzero(is_intact & (sigmas > _MIN_SIGMAS))
    if kept.size:
        echo = _largest_echo(spectrum, axis, centre[kept])
        isotopologue = _largest_isotopologue(spectrum, axis, centre[kept], fwhm[kept], variance_to_mean)
        kept = kept[ions[kept] > np.maximum(echo, isotopologue)]
    kept = kept[np.argsort(-ions[kept], kind="stable")]
    per_peak = (centre[kept], fwhm[kept], ions[kept], background[kept])
    return ResidualCandidates(spectrum, axis, model, listed_areas, *per_peak)


def whole_range(axis: MassAxis, length: int) -> Ints:
    """Return the one range of samples in which an ion can be reported, as (1, 2).

    It leaves out the lowest m/z, where peaks are narrowest and the search is slowest.
    """
    return np.array([[int(min(max(axis.index(0.9 * _LOWEST_MZ), 0.0), length)), length]], np.int64)


def poisson_sigmas(seen: Floats, expected: Floats) -> Floats:
    """Return by how many standard deviations the counts `seen` exceed those `expected`; 0 for a deficit.

    This is the root of the Poisson deviance, which holds down to a few counts. One more count is expected,
    so that the result is finite where none is.
    """
    expected = np.maximum(expected, 0.0) + 1.0
    seen = np.maximum(seen, expected)
    return np.asarray(np.sqrt(np.abs(2.0 * (seen * np.log(seen / expected) - seen + expected))))


def ions_in_core(spectrum: CorrectedSpectrum, centre: Floats, fwhm: Floats) -> Floats:
    """Return the ions within half of `fwhm` of each centre; 0 where a sample is saturated or missing."""
    return np.nan_to_num(ions_in_bins(spectrum, np.array([-0.5, 0.5]), centre, fwhm)[:, 0])


def distance_to_nearest(values: Floats, others: Floats) -> Floats:
    """Return the distance from each value to the nearest of `others`; inf if there are none."""
    others = np.concatenate([[-np.inf], np.sort(others), [np.inf]])
    after = np.searchsorted(others, values)
    return np.asarray(np.minimum(others[after] - values, values - others[after - 1]))


def is_explained(centre: Floats, fwhm: Floats, axis: MassAxis, extraction: ExtractionModel) -> Mask:
    """Return which peaks are a listed ion or an ion of the source, or lie in the window of a plain sum.

    `centre` and `fwhm` are (peaks,) in samples, and `centre` rises.
    """
    windows, explained = extraction.windows, np.zeros(centre.size, np.bool_)
    plain = slice(windows.band.shape[0], None)
    line = float(axis.a), float(axis.b), float(axis.exponent)
    known_mz = np.concatenate([extraction.pattern.mz, _source_mz()])
    _mark_explained(centre, fwhm, line, known_mz, windows.low[plain], windows.high[plain], explained)
    return explained


@kernel
def _mark_explained(
    centre: Floats,
    fwhm: Floats,
    axis: tuple[float, float, float],
    known_mz: Floats,
    low: Floats,
    high: Floats,
    explained: Mask,
) -> None:
    """Set `explained`. `low` and `high` are the edges of the plain sums, as ``mz**exponent``."""
    a, b, exponent = axis
    for k in range(low.size):
        for peak in range(first_at_least(centre, a * low[k] + b), first_at_least(centre, a * high[k] + b)):
            explained[peak] = True
    for mz in known_mz:
        position = a * mz**exponent + b
        after = first_at_least(centre, position)
        for peak, step in ((after - 1, -1), (after, 1)):
            while 0 <= peak < centre.size and abs(centre[peak] - position) < SAME_PEAK_FWHM * fwhm[peak]:
                explained[peak] = True
                peak += step


@functools.cache
def _source_mz() -> Floats:
    minor = [
        mz
        for ion in _SOURCE_IONS
        for mz, abundance in isotopologues(ion)
        if mz < _SOURCE_ISOTOPOLOGUES_BELOW_MZ and abundance > _MIN_SOURCE_ABUNDANCE
    ]
    return np.array([*(parse_ion(ion).mz for ion in _SOURCE_IONS), *minor])


def _largest_echo(spectrum: CorrectedSpectrum, axis: MassAxis, centre: Floats) -> Floats:
    """Return the most ions that an echo of a larger peak can put at each centre."""
    ends = axis.index(axis.mz(centre)[:, None] + [-_ECHO_REACH_MZ, _ECHO_REACH_MZ])
    blocks = np.clip(ends // BLOCK, 0, spectrum.bad_bits.size - 1).astype(np.int64)
    # A saturated peak may be of any size.
    sums = np.where(spectrum.bad_bits & SATURATED != 0, np.inf, spectrum.block_sums)
    return np.asarray(_ECHO_SHARE * np.maximum.reduceat(sums, blocks.ravel())[::2], np.float64)


def _largest_isotopologue(
    spectrum: CorrectedSpectrum, axis: MassAxis, centre: Floats, fwhm: Floats, variance_to_mean: float
) -> Floats:
    """Return the most ions that whatever lies 1 or 2 lower in m/z can put at each centre."""
    mz = axis.mz(centre)
    m1_share = _M1_SHARE + _M1_SHARE_PER_MZ * mz
    saturated = (np.flatnonzero(spectrum.bad_bits & SATURATED != 0) + 0.5) * BLOCK
    largest = np.zeros(centre.size)
    for step_mz, share in ((_M1_STEP_MZ, m1_share), (_M2_STEP_MZ, _M2_SHARE + m1_share**2)):
        parent = axis.index(mz - step_mz)
        span = _PARENT_BIN_FWHM * fwhm + 2.0 * (parent - axis.index(mz - step_mz - _STEP_TOLERANCE_MZ))
        expected = share * np.abs(ions_in_core(spectrum, parent, span))
        largest = np.maximum(largest, expected + _ISOTOPOLOGUE_SIGMAS * np.sqrt(variance_to_mean * expected))
        largest[distance_to_nearest(parent, saturated) < span + BLOCK] = np.inf
    return largest
