"""Match the peaks of a sum with ions of the library, while a curve is fitted through the matches.

A peak can be any of the ions near it, or none. If it is an ion, it lies in that ion's place, or is pulled a
little by a hidden neighbour, or lies far off. Each of these explanations has a probability, given the curve
through all *other* peaks. So no peak can confirm itself.

The explanations of a peak are then replaced by the one measurement that gives the curve the same mean and
variance at that place. A doubtful peak gets little weight in this way, and a stray one none. The curve and
the matches are renewed in turn. In statistics this is called expectation propagation.

All distances are in ppm of m/z. Limits for which no reason is given are empirical.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof.mass_axis.curve import Curve, Measurements, fit_curve, leave_one_out, weigh_priors
from ptrstream.extract.tof.mass_axis.ion_library import CHANCE_BAND_MZ, UNEXPLAINED_CHANCE, IonLibrary
from ptrstream.model import Floats, Ints

_NEARBY_IONS = np.arange(-4, 4)
# The error of a peak that lies far off, and the chance of that: if it looks like one ion, and if not.
_FAR_FWHM, _FAR_CHANCE_OF_ONE_ION, _FAR_CHANCE_OF_BLEND = 0.3, 0.04, 0.3

# An explanation with a larger chi-squared than this is neglected.
_LARGEST_CHI_SQUARED = 40.0

USUAL_SCATTER_FWHM = 0.012
"""Clean ions scatter about any smooth curve by about this much: 2.5 ppm in the real files."""
# That expectation counts as so many ions.
_USUAL_SCATTER_IONS = 3.0
_LEAST_SCATTER_FWHM, _LARGEST_SCATTER_FWHM = 0.004, 0.06
# The priors of the curve are weighed after so many rounds, and in the last. Their mean serves at first.
_ROUNDS_PER_WEIGHING = 4
# All peaks are renewed at once. They keep this share of the last round, so that two cannot push each other.
_DAMPING = 0.3


class PeakPlaces(NamedTuple):
    """The peaks of a sum on a rough axis. All arrays are (peaks,)."""

    mz: Floats
    """Rising."""
    error_ppm: Floats
    """The error of the centre of a single ion."""
    fwhm_ppm: Floats
    one_ion: Floats
    """The probability that the peak is a single ion."""
    pull_ppm: Floats
    """How far a hidden neighbour has typically moved it, if it is not."""


class Candidates(NamedTuple):
    """The ions that each peak may be, and the three kinds of explanation: in place, pulled, and far off."""

    ion: Ints
    """(peaks, ions) the index in the library."""
    deviation_ppm: Floats
    """(peaks, ions) how much heavier than this ion the peak looks."""
    mass_variance: Floats
    """(peaks, ions) of the ion's m/z."""
    odds: Floats
    """(peaks, ions) the ion's odds against chance, times the width of the band in which chance peaks lie."""
    kind_chance: Floats
    """(peaks, kinds)"""
    kind_variance: Floats
    """(peaks, kinds) of the peak's place, without the scatter."""


class _Explanations(NamedTuple):
    """What all explanations of each peak say together. The arrays are (peaks,)."""

    likelihood: Floats
    """Relative to that of a chance peak."""
    slope: Floats
    """Of the log likelihood, against the curve at the peak."""
    curvature: Floats
    """The same, counted downward."""
    excess_chi_squared: Floats
    """Over 1, of the ions in place, times their probability and the scatter's share of their variance."""
    squared_share: Floats
    """That share squared, times the probability."""
    best: Floats
    """The place of the likeliest ion among the candidates."""
    probability: Floats
    weight: Floats


class Matches(NamedTuple):
    """A curve, and the matches that agree with it. The arrays are (peaks,)."""

    curve: Curve
    measured: Measurements
    """What the curve was fitted to."""
    evidence: float
    scatter_fwhm: float
    """Of clean ions about the curve, beyond the errors of their centres."""
    left_out_ppm: Floats
    """The curve at each peak, as fitted without that peak."""
    ion: Ints
    """The likeliest ion of each peak, as its index in the library."""
    deviation_ppm: Floats
    """From that ion."""
    probability: Floats
    """That the peak is that ion, and not far off."""
    weight: Floats
    """One over the variance of the deviation, times that probability."""


def find_candidates(peaks: PeakPlaces, library: IonLibrary) -> Candidates:
    """Return the nearest ions of the library. Those that may not serve as calibrants have no odds."""
    unclipped = np.searchsorted(library.mz, peaks.mz)[:, None] + _NEARBY_IONS
    ion = np.clip(unclipped, 0, library.mz.size - 1)
    prior = library.prior[ion] * library.calibrant[ion] * (ion == unclipped)
    in_place = peaks.one_ion * (1.0 - _FAR_CHANCE_OF_ONE_ION)
    pulled = (1.0 - peaks.one_ion) * (1.0 - _FAR_CHANCE_OF_BLEND)
    moved_ppm = [np.zeros(peaks.mz.size), peaks.pull_ppm, _FAR_FWHM * peaks.fwhm_ppm + peaks.pull_ppm]
    return Candidates(
        ion=ion,
        deviation_ppm=1e6 * np.log(peaks.mz[:, None] / library.mz[ion]),
        mass_variance=(1e6 * library.mz_rel_err[ion]) ** 2,
        odds=prior / UNEXPLAINED_CHANCE * 1e6 * CHANCE_BAND_MZ / peaks.mz[:, None],
        kind_chance=np.column_stack([in_place, pulled, 1.0 - in_place - pulled]),
        kind_variance=np.column_stack(moved_ppm) ** 2 + peaks.error_ppm[:, None] ** 2,
    )


def match_ions(
    peaks: PeakPlaces,
    candidates: Candidates,
    terms: Floats,
    priors: Floats,
    start: Measurements,
    tolerances_ppm: Sequence[float],
    scatter_fwhm: float = USUAL_SCATTER_FWHM,
) -> Matches:
    """Fit a curve and match the ions, in turn.

    Args:
        peaks: of a sum.
        candidates: the ions that they may be.
        terms: (peaks, terms) of the curve.
        priors: (priors, terms) one of the families in `curve`.
        start: the measurements to fit first.
        tolerances_ppm: a further error of every peak, for each round before the last. While it is large, a
            curve that has started through wrong matches can still find the right ones.
        scatter_fwhm: the scatter to start from.
    """
    measured, prior, evidence = start, priors.mean(axis=0), 0.0
    for number, tolerance_ppm in enumerate([*tolerances_ppm, 0.0]):
        is_last = number == len(tolerances_ppm)
        if is_last or (number and number % _ROUNDS_PER_WEIGHING == 0):
            prior, evidence = weigh_priors(terms, measured, priors)
        curve = fit_curve(terms, measured, prior)
        expected, expected_var = leave_one_out(curve, terms, measured)
        scatter_var = (scatter_fwhm * peaks.fwhm_ppm) ** 2
        found = _Explanations(*_explain(*candidates[1:], expected, expected_var, scatter_var, tolerance_ppm))
        if not is_last:
            scatter_fwhm = _renew_scatter(scatter_fwhm, found)
            measured = _renew_measurements(measured, found, expected, expected_var)

    # The evidence so far is that of the equivalent measurements. The true likelihoods take their place.
    evidence += float(np.log(found.likelihood).sum()) - _evidence_of_each(measured, expected, expected_var)
    # A scatter above the usual one counts against the curve.
    ratio = min((USUAL_SCATTER_FWHM / scatter_fwhm) ** 2, 1.0)
    evidence += 0.5 * _USUAL_SCATTER_IONS * (math.log(ratio) + 1.0 - ratio)
    best = np.arange(peaks.mz.size), found.best.astype(np.int64)
    ion, deviation = candidates.ion[best], candidates.deviation_ppm[best]
    return Matches(
        curve, measured, evidence, scatter_fwhm, expected, ion, deviation, found.probability, found.weight
    )


@kernel
def _explain(
    deviation_ppm: Floats,
    mass_variance: Floats,
    odds: Floats,
    kind_chance: Floats,
    kind_variance: Floats,
    expected: Floats,
    expected_var: Floats,
    scatter_var: Floats,
    tolerance_ppm: float,
) -> Floats:
    """Return a row for each field of `_Explanations`, and a column for each peak.

    The first five arguments are those of `Candidates`. `expected` and `expected_var` give the curve at each
    peak, as fitted without that peak.
    """
    table = np.empty((8, expected.size))
    for peak in range(expected.size):
        # Every sum is weighted with the odds of the explanations. Chance has odds of 1.
        total, slope, curvature, excess, squared_share = 1.0, 0.0, 0.0, 0.0, 0.0
        best, best_odds, best_weight = 0, 0.0, 0.0
        for ion in range(odds.shape[1]):
            residual = deviation_ppm[peak, ion] - expected[peak]
            near_odds = weight = 0.0
            for kind in range(3):
                own_var = kind_variance[peak, kind] + mass_variance[peak, ion] + scatter_var[peak]
                precision = 1.0 / (own_var + expected_var[peak] + tolerance_ppm * tolerance_ppm)
                chi_squared = residual * residual * precision
                if not chi_squared < _LARGEST_CHI_SQUARED:
                    continue
                density = math.sqrt(precision / (2.0 * math.pi)) * math.exp(-0.5 * chi_squared)
                these_odds = odds[peak, ion] * kind_chance[peak, kind] * density
                total += these_odds
                slope += these_odds * residual * precision
                curvature += these_odds * precision * (1.0 - chi_squared)
                if kind == 0:
                    share = scatter_var[peak] * precision
                    excess += these_odds * share * (chi_squared - 1.0)
                    squared_share += these_odds * share * share
                if kind < 2:
                    near_odds += these_odds
                    weight += these_odds / own_var
            if near_odds > best_odds:
                best, best_odds, best_weight = ion, near_odds, weight
        slope /= total
        table[0, peak], table[1, peak], table[2, peak] = total, slope, curvature / total + slope * slope
        table[3, peak], table[4, peak] = excess / total, squared_share / total
        table[5, peak], table[6, peak], table[7, peak] = best, best_odds / total, best_weight / total
    return table


def _renew_measurements(
    old: Measurements, found: _Explanations, expected: Floats, expected_var: Floats
) -> Measurements:
    """Step towards the measurements that move and narrow the curve as the explanations of each peak do."""
    # A peak that would make the curve less certain is left without weight.
    weight = np.maximum(found.curvature, 0.0) / np.maximum(1.0 - found.curvature * expected_var, 1e-12)
    weighted_ppm = weight * expected + found.slope * (1.0 + weight * expected_var) * (weight > 0.0)
    return Measurements(
        weight + _DAMPING * (old.weight - weight), weighted_ppm + _DAMPING * (old.weighted_ppm - weighted_ppm)
    )


def _renew_scatter(scatter_fwhm: float, found: _Explanations) -> float:
    """Step towards the scatter at which the ions in place have a chi-squared of 1 each."""
    usual = _USUAL_SCATTER_IONS * ((USUAL_SCATTER_FWHM / scatter_fwhm) ** 2 - 1.0)
    step = (found.excess_chi_squared.sum() + usual) / (found.squared_share.sum() + _USUAL_SCATTER_IONS)
    return min(
        max(scatter_fwhm * math.sqrt(max(1.0 + step, 0.1)), _LEAST_SCATTER_FWHM), _LARGEST_SCATTER_FWHM
    )


def _evidence_of_each(measured: Measurements, expected: Floats, expected_var: Floats) -> float:
    """Return the sum of what each measurement adds to the evidence, given all the others."""
    weight, weighted_ppm = measured
    narrowing = 1.0 + weight * expected_var
    fit = (2.0 * weighted_ppm * expected + weighted_ppm**2 * expected_var - weight * expected**2) / narrowing
    return 0.5 * float((fit - np.log(narrowing)).sum())
