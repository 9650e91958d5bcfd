"""Find the peaks of a sum spectrum, and measure the strongest (after Holzinger 2015, Sect. 2.1.2).

The spectrum is cut into bins of about a quarter of the expected width. At each bin, the ions in a core of
three bins are compared with those in the two flanks, of three bins each:

    curvature = core - flanks / 2        variance = variance_to_mean * (core + flanks / 4)

A peak is a local maximum of the curvature that stands out from this noise. A straight baseline has no
curvature, and a shoulder has some even where it has no apex of its own.

Positions and widths are in samples. Limits for which no reason is given are empirical.
"""

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.tof.counts import BLOCK, BadSampleMask, CorrectedSpectrum, bad_bits_between
from ptrstream.extract.tof.peaks.centroid import find_centre, width_and_area
from ptrstream.model import Floats, Ints, Mask, Singles

WIDTH_GRID_STEP = 1024
"""A `fwhm_grid` gives the expected width once per this many samples."""
INTACT_REACH_FWHM = 2.0
"""A peak is trusted only if no sample this close to its centre is saturated or missing."""

_BIN_FWHM = 0.25
_CORE_BINS = 3
_FILTER_BINS = 3 * _CORE_BINS
# The scan keeps its last 16 bins in a ring. Bin k is at ``k & _RING_MASK``, which is a fast ``k % 16``.
_RING_MASK = 15
# A peak's curvature must be this share of its core, and its square this many variances (4.5 sigma).
_MIN_CURVATURE_SHARE = 0.12
_MIN_CHI_SQUARED = 20.0

# Measured are the strongest peaks overall, and the strongest in each part of the spectrum.
_STRONGEST_OVERALL = 40
_PARTS = 12
_STRONGEST_PER_PART = 6
_SAME_PEAK_FWHM = 0.3
# A peak is crowded by one of its nearest neighbours that is within so many widths and so many times as
# strong as itself.
_CROWDING = ((1.8, 0.05), (3.0, 1.0), (6.0, 30.0))
_NEIGHBOURS_PER_SIDE = 6

# For the first widths, when nothing is known about the instrument.
_TALLEST_PEAKS = 16
_MIN_BLOCK_IONS = 8.0
_PEAK_REACH_FWHM = 4.0
_FIRST_GUESS_FWHM = 8.0
_MAX_GUESSES = 6
_GUESS_TOLERANCE = 0.2
_MAX_GUESS_REL_ERR = 0.3


class FoundPeaks(NamedTuple):
    """All peaks of a spectrum in rising order, located to about one bin."""

    centre: Floats
    strength: Floats
    """The curvature at the centre, in ions."""


class MeasuredPeaks(NamedTuple):
    """Carefully measured peaks, in rising order. Positions and widths are in samples, areas in ions."""

    centre: Floats
    centre_err: Floats
    fwhm: Floats
    fwhm_rel_err: Floats
    area: Floats
    damaged: Mask
    """The peak is saturated, or at the edge of the data."""
    crowded: Mask
    """A neighbour is near and large enough to move or widen the peak."""

    def take(self, chosen: Ints) -> MeasuredPeaks:
        """Return the peaks with these indices."""
        return MeasuredPeaks._make(np.take(field, chosen) for field in self)


def find_peaks(
    spectrum: CorrectedSpectrum, fwhm_grid: Floats, variance_to_mean: float, ranges: Ints | None = None
) -> FoundPeaks:
    """Find the peaks and shoulders of a spectrum.

    Args:
        spectrum: usually a sum of spectra.
        fwhm_grid: (samples // `WIDTH_GRID_STEP` + 1,) the expected widths, in samples.
        variance_to_mean: of a sample; 1 for counted ions.
        ranges: (ranges, 2) the first and the stop sample of each range to search, rising. None searches all.
    """
    if ranges is None:
        ranges = np.array([[0, spectrum.ions.size]], np.int64)
    centre, strength = np.empty(spectrum.ions.size // 2 + 1), np.empty(spectrum.ions.size // 2 + 1)
    count = _scan(spectrum.ions, fwhm_grid, variance_to_mean, ranges, centre, strength)
    return FoundPeaks(centre[:count].copy(), strength[:count].copy())


@inlined_kernel
def _is_significant(curvature: float, core: float, flanks: float, variance_to_mean: float) -> bool:
    return (
        curvature > _MIN_CURVATURE_SHARE * core
        and curvature * curvature > _MIN_CHI_SQUARED * variance_to_mean * (abs(core) + 0.25 * abs(flanks))
        and curvature > 0.0
    )


@inlined_kernel
def _bin_length(fwhm: float) -> int:
    return max(int(fwhm * _BIN_FWHM + 0.5), 1)


@kernel
def _scan(
    ions: Singles, fwhm_grid: Floats, variance_to_mean: float, ranges: Ints, centre: Floats, strength: Floats
) -> int:
    """Write the peaks to `centre` and `strength`, and return how many there are."""
    ring = np.zeros(_RING_MASK + 1)
    count = at = 0
    for row in range(ranges.shape[0]):
        first, stop = ranges[row, 0], ranges[row, 1]
        # The bins lie where a scan of the whole spectrum has them, so that both find the same peaks.
        while at < first:
            length = _bin_length(fwhm_grid[at // WIDTH_GRID_STEP])
            to_skip = min(first, (at // WIDTH_GRID_STEP + 1) * WIDTH_GRID_STEP) - at
            at += (to_skip + length - 1) // length * length
        bins = 0
        second_last = last = last_centre = 0.0
        last_is_significant = False
        while at < stop:
            length = _bin_length(fwhm_grid[at // WIDTH_GRID_STEP])
            if at + length >= stop:
                break
            in_bin = np.float64(0.0)
            for i in range(at, at + length):
                in_bin += ions[np.uint64(i)]  # An unsigned index spares the test for a negative one.
            ring[bins & _RING_MASK] = in_bin
            at += length
            bins += 1
            core = flanks = 0.0
            for k in range(bins - 1, bins - 1 - _CORE_BINS, -1):
                core += ring[(k - _CORE_BINS) & _RING_MASK]
                flanks += ring[k & _RING_MASK] + ring[(k - 2 * _CORE_BINS) & _RING_MASK]
            curvature = core - 0.5 * flanks
            if last_is_significant and last >= second_last and last > curvature:
                centre[count], strength[count] = last_centre, last
                count += 1
            if bins < _FILTER_BINS:  # The ring still holds bins of the range before, or none.
                curvature = math.inf
            second_last, last, last_centre = last, curvature, at - 0.5 * _FILTER_BINS * length - 0.5
            last_is_significant = bins >= _FILTER_BINS and _is_significant(
                curvature, core, flanks, variance_to_mean
            )
    return count


def measure_peaks(
    spectrum: CorrectedSpectrum, found: FoundPeaks, fwhm_grid: Floats, variance_to_mean: float, times: int = 1
) -> MeasuredPeaks:
    """Measure the strongest of the `found` peaks: about 80, or so many `times` that.

    The other arguments are those of `find_peaks`.
    """
    chosen = choose_strongest(found, times)
    table = _measure(spectrum.ions, spectrum.bad_bits, found, chosen, fwhm_grid, variance_to_mean)
    table = table[:, np.isfinite(table).all(axis=0)]
    table = table[:, np.argsort(table[0], kind="stable")]
    # Two starts can climb to the same apex.
    distinct = np.diff(table[0], prepend=-np.inf) > _SAME_PEAK_FWHM * table[2]
    centre, centre_err, fwhm, fwhm_rel_err, area, damaged, crowded = np.ascontiguousarray(table[:, distinct])
    return MeasuredPeaks(centre, centre_err, fwhm, fwhm_rel_err, area, damaged > 0, crowded > 0)


def choose_strongest(found: FoundPeaks, times: int = 1) -> Ints:
    """Return the indices of the strongest peaks overall and in each part of the spectrum, rising."""
    order = np.argsort(-found.strength, kind="stable")
    chosen = [order[: times * _STRONGEST_OVERALL]]
    if order.size:
        edges = np.geomspace(
            found.centre[0] + WIDTH_GRID_STEP, found.centre[-1] + WIDTH_GRID_STEP + 1, _PARTS + 1
        )
        part = np.searchsorted(edges[1:], found.centre[order] + WIDTH_GRID_STEP)
        chosen += [order[part == k][: times * _STRONGEST_PER_PART] for k in range(_PARTS)]
    return np.unique(np.concatenate(chosen))


@kernel
def _measure(
    ions: Singles,
    bad_samples: BadSampleMask,
    found: FoundPeaks,
    chosen: Ints,
    fwhm_grid: Floats,
    variance_to_mean: float,
) -> Floats:
    """Return a row for each field of `MeasuredPeaks`, and a column for each chosen peak."""
    rough_centre, strength = found
    table = np.empty((7, chosen.size))
    for n in range(chosen.size):
        peak = chosen[n]
        fwhm = fwhm_grid[int(rough_centre[peak]) // WIDTH_GRID_STEP]
        centre, centre_err = find_centre(ions, rough_centre[peak], fwhm, variance_to_mean)
        table[0, n], table[1, n] = centre, centre_err
        if math.isnan(centre):
            continue
        table[2, n], table[3, n], table[4, n] = width_and_area(ions, centre, fwhm, variance_to_mean)
        reach = INTACT_REACH_FWHM * fwhm
        table[5, n] = bad_bits_between(bad_samples, centre - reach, centre + reach)
        crowded = False
        first, stop = max(peak - _NEIGHBOURS_PER_SIDE, 0), min(peak + _NEIGHBOURS_PER_SIDE + 1, strength.size)
        for other in range(first, stop):
            widths_away = abs(rough_centre[other] - centre) / fwhm
            for within, times in _CROWDING:
                if other != peak and widths_away < within and strength[other] > times * strength[peak]:
                    crowded = True
        table[6, n] = crowded
    return table


def measure_tallest_peaks(spectrum: CorrectedSpectrum, variance_to_mean: float) -> tuple[Floats, Floats]:
    """Return the centres and the widths of the tallest peaks, in samples. This needs no expected width."""
    sums = np.where(spectrum.bad_bits == 0, spectrum.block_sums, -np.inf)
    centres, widths = [], []
    for _ in range(_TALLEST_PEAKS):
        block = int(sums.argmax())
        if not sums[block] > _MIN_BLOCK_IONS * variance_to_mean:
            break
        tallest = block * BLOCK + int(spectrum.ions[block * BLOCK : (block + 1) * BLOCK].argmax())
        centre, fwhm = _measure_unknown_width(spectrum.ions, float(tallest), variance_to_mean)
        blocks_taken = 2 + int(_PEAK_REACH_FWHM * fwhm / BLOCK) if math.isfinite(fwhm) else 2
        sums[max(block - blocks_taken, 0) : block + blocks_taken + 1] = -np.inf
        reach = INTACT_REACH_FWHM * fwhm
        if math.isfinite(fwhm) and not bad_bits_between(spectrum.bad_bits, centre - reach, centre + reach):
            centres.append(centre)
            widths.append(fwhm)
    return np.array(centres), np.array(widths)


def _measure_unknown_width(ions: Singles, start: float, variance_to_mean: float) -> tuple[float, float]:
    """Return the centre and the width of the peak at `start`, or NaN if no guess of its width settles."""
    guess = _FIRST_GUESS_FWHM
    for _ in range(_MAX_GUESSES):
        centre, _ = find_centre(ions, start, guess, variance_to_mean)
        if math.isnan(centre):
            guess *= 2.0
            continue
        fwhm, fwhm_rel_err, _ = width_and_area(ions, centre, guess, variance_to_mean)
        if not fwhm_rel_err < _MAX_GUESS_REL_ERR:
            break
        if abs(fwhm / guess - 1.0) < _GUESS_TOLERANCE:
            return centre, fwhm
        start, guess = centre, fwhm
    return math.nan, math.nan
