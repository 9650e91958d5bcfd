"""Choose the regions of the running sum in which a peak could change a listed value.

These are the surroundings of each listed ion, each large peak whose tail reaches one, and each peak whose
13C isotopologue falls on one. Limits for which no reason is given are empirical.
"""

import numpy as np

from ptrstream.extract.nearest import nearest
from ptrstream.extract.tof.baseline import Baseline, measure_baseline
from ptrstream.extract.tof.counts import CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.neighbours.known import KnownPeaks, is_near, width_at
from ptrstream.extract.tof.neighbours.local_fit import BIN_FWHM, BINS, REACH_FWHM
from ptrstream.extract.tof.neighbours.peak_table import (
    CARBON_13_MZ,
    CARBON_13_RATIO,
    LISTED,
    UNUSED,
    PeakTable,
)
from ptrstream.extract.tof.neighbours.regions import VARIANCE_TO_MEAN, bin_regions
from ptrstream.extract.tof.neighbours.search import DECIDED_WITHIN_FWHM, SummedRegions
from ptrstream.extract.tof.neighbours.shape_table import FIRST_U
from ptrstream.extract.tof.noise import DetectorNoise
from ptrstream.extract.tof.running_sum import RunningSum
from ptrstream.extract.tof.window_sum import sum_windows
from ptrstream.model import Floats, Mask, MassAxis

# About this share of a peak lies within half a width of its centre.
_CORE_SHARE = 0.72
# A tail puts at most this share of its peak into a window beyond the region.
_TAIL_SHARE = 0.01
# What another peak adds matters if it is this share of a listed ion, or of its noise.
_NOTABLE_SHARE, _NOTABLE_SIGMAS = 0.01, 0.5
# An isotopologue matters within this distance.
_ISOTOPOLOGUE_REACH_FWHM = 2.0
# A detector out of range distorts a peak up to this distance from its centre.
_DISTORTED_FWHM = 1.25


def regions_of_sum(
    known: KnownPeaks, table: PeakTable, running_sum: RunningSum, noise: DetectorNoise, is_distorted: Mask
) -> SummedRegions:
    """Return the regions of a sum.

    Args:
        table: the known peaks, and the nuisance peaks so far.
        is_distorted: (listed peaks,) the top of such a peak is left out, as it would look like several ions.
    """
    model, axis, order = known.model, known.model.axis, known.rising
    total, variance_to_mean = running_sum.total(), noise.in_peaks
    raw = RawSpectrum.of_sum(total)
    baseline = measure_baseline(
        total, model.peak_free_regions, float(axis.a), float(axis.b), variance_to_mean, 0.0
    )
    areas = _rough_areas(raw, total, baseline, axis, table.x, width_at(model, table.x))
    x = listed_x = table.x[order]
    if order.size:
        found_x = (model.found.centre - axis.b) / axis.a
        found_x = found_x[found_x > 0.0]
        found_areas = _rough_areas(raw, total, baseline, axis, found_x, width_at(model, found_x))
        least = _NOTABLE_SHARE * areas[order] + _NOTABLE_SIGMAS * np.sqrt(variance_to_mean * areas[order])
        found_x = found_x[_reaches_listed_ion(known, found_x, found_areas, least + variance_to_mean)]
        others = np.sort(np.concatenate([found_x, table.x[(table.kind != UNUSED) & (table.kind != LISTED)]]))
        # Their tails and isotopologues must be known when the listed ions are fitted, so these come first.
        x = np.concatenate([_not_yet_covered(known, others, listed_x), listed_x])
    target = np.concatenate([order[nearest(listed_x, x[: x.size - order.size])], order])
    fwhm = width_at(model, x)
    bins = bin_regions(
        raw,
        total,
        baseline,
        axis.a * x + axis.b,
        axis.a * fwhm,
        variance_to_mean,
        noise.electronic_variance * running_sum.spectra,
    )
    middles = x[:, None] + fwhm[:, None] * ((np.arange(BINS) + 0.5) * BIN_FWHM - REACH_FWHM)
    bins[:, VARIANCE_TO_MEAN] *= running_sum.dead_time_factors(axis.a * middles + axis.b)
    distorted_x = listed_x[(is_distorted | known.is_light)[order]]
    is_left_out = is_near(model, middles.ravel(), distorted_x, _DISTORTED_FWHM).reshape(middles.shape)
    bins[:, VARIANCE_TO_MEAN][is_left_out] = np.inf
    return SummedRegions(x, fwhm, target, bins, np.full(x.size, running_sum.seconds), areas[None])


def _rough_areas(
    raw: RawSpectrum, total: CorrectedSpectrum, baseline: Baseline, axis: MassAxis, x: Floats, fwhm: Floats
) -> Floats:
    net = sum_windows(raw, total, baseline, x - 0.5 * fwhm, x + 0.5 * fwhm, float(axis.a), float(axis.b)).net
    return np.maximum(net, 0.0) / _CORE_SHARE


def _reaches_listed_ion(known: KnownPeaks, x: Floats, areas: Floats, least: Floats) -> Mask:
    """Return whether each peak may add more than the `least` ions of a listed one to it."""
    listed_x, exponent, fwhm = (
        known.table.x[known.rising],
        known.model.axis.exponent,
        width_at(known.model, x),
    )
    mz = x ** (1.0 / exponent)
    carbon_13 = CARBON_13_RATIO * mz / 13.0  # As much as a hydrocarbon has.
    matters = np.zeros(x.size, np.bool_)
    for place, added, reach in (
        (x, _TAIL_SHARE * areas, -FIRST_U),
        ((mz + CARBON_13_MZ) ** exponent, carbon_13 * areas, _ISOTOPOLOGUE_REACH_FWHM),
    ):
        after = np.searchsorted(listed_x, place)
        for side in (np.maximum(after - 1, 0), np.minimum(after, listed_x.size - 1)):
            matters |= (np.abs(listed_x[side] - place) < reach * fwhm) & (added > least[side])
    return matters


def _not_yet_covered(known: KnownPeaks, x: Floats, listed_x: Floats) -> Floats:
    """Return those of the rising places `x` that need a region of their own."""
    reach = 0.8 * DECIDED_WITHIN_FWHM * width_at(known.model, x)
    is_far = np.abs(listed_x[nearest(listed_x, x)] - x) > reach
    centres = [-np.inf]
    for place, covered in zip(x[is_far].tolist(), reach[is_far].tolist(), strict=True):
        if place - centres[-1] > covered:
            centres.append(place)
    return np.array(centres[1:])
