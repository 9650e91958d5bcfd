"""Tell small ions from what a larger peak leaves around itself: its hump, tail, flanks and echoes.

One peak shape cannot describe all of these, so the fit takes some of them for peaks. A peak is a suspect if
its place and its size fit such an artefact of a larger peak, its parent. Three things decide about it:

1. An artefact is a function of its parent. A suspect that goes its own way in time is an ion.
2. An ion is as sharp as any peak. A suspect that a smooth curve can replace is a part of a hump or a tail.
3. An echo comes at the same delay after each of the largest peaks.

A suspect that is left is doubtful if it is very small beside its parent, or only barely sharp. It then gets
a row only if a formula lies exactly there (see `attribution`).

Limits for which no reason is given are empirical.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from ptrstream.campaign.survey.tof.spectrum_fit import SpectrumFit
from ptrstream.model import Floats, Ints, Mask, MassAxis

# From this rate on, a detector may change the width of a peak, or ring after it.
_INTENSE_COUNTS_PER_S = 1e4
# A saturated peak is taken to be this much larger than it reads.
_SATURATED_FACTOR = 30.0
# A suspect lies within this distance of its parent, and has at most this share of its area.
_REACH_MZ, _MAX_SHARE = 0.6, 0.3
# Even a sharp suspect is doubtful under a share that depends on its distance from the parent. The shares are
# for a usual parent, and for an intense one: that may be cut into equal parts, and may ring.
_DISTANCES_FWHM = (0.8, 1.8)
_DOUBTFUL_SHARES, _DOUBTFUL_SHARES_IF_INTENSE = np.array([0.15, 0.05, 0.005]), np.array([1.0, 0.3, 0.05])

# A suspect is fitted again above a free parabola that reaches this far. It is an artefact if it loses more
# than this share of its area by that.
_PARABOLA_REACH_FWHM, _MAX_LOST_SHARE = 2.0, 0.5
# Other peaks within so many times that reach get a free area too.
_NEIGHBOUR_REACHES = 2.0

# The test in time needs so many parts of the sum, and uses so many of a suspect's largest parents.
_MIN_PARTS, _MAX_PARENTS = 8, 3
# Parts in which the parent differs by less than this share must have the same artefact.
_SAME_LEVEL = 0.1
# An artefact follows its parent to within this share of all counts at its place.
_FOLLOWING_ERROR = 0.15
# An undershoot may hide those counts, so the error is at least this share of the parent.
_LEAST_SHARE = 1e-5
# The chi-squared of an ion exceeds the degrees of freedom by so many of its standard deviations.
_INDEPENDENT_SIGMAS = 6.0

# An echo is sought up to this far after its parent, and up to this share of it.
_ECHO_REACH_MZ, _MAX_ECHO_SHARE = 3.0, 0.08
# Its delay is the same after each parent, within these distances. So is its share, within this factor.
_ECHO_DELAY_FWHM, _SATURATED_DELAY_FWHM, _SAME_ECHO_FACTOR = 0.3, 1.2, 1.4
# It is sought after so many of the largest peaks, and so many of them must have it.
_WITNESSES, _ENOUGH_WITNESSES = 10, 4
# An amplifier rings only after the very largest peaks, and more after a larger one. So for an echo within
# `_REACH_MZ` the two largest are enough, and their shares may differ by this factor.
_RINGING_FACTOR = 4.0


class PeakVerdicts(NamedTuple):
    """What the peaks of a fit are taken to be. Both are (peaks,)."""

    artefact: Mask
    sharp_sigmas: Floats
    """As in `SurveyedSum`."""


def find_artefacts(
    fit: SpectrumFit, axis: MassAxis, saturated: Mask, part_counts: Floats, part_seconds: Floats
) -> PeakVerdicts:
    """Find the peaks that are, or may be, only the artefacts of larger ones.

    Args:
        fit: the finished fit of a sum.
        axis: its mass axis. A rough one will do.
        saturated: (peaks,).
        part_counts: (parts, bins) the counts of the fit, divided into parts that follow each other in time.
        part_seconds: (parts,) their durations.
    """
    mz, fwhm = axis.mz(fit.centre), fit.fwhm(fit.centre)
    size = fit.area * np.where(saturated, _SATURATED_FACTOR, 1.0)
    traces, trace_err = fit.areas_in_parts(part_counts, _FOLLOWING_ERROR)
    highest_rate = (traces / np.maximum(part_seconds, 1e-9)[:, None]).max(axis=0)
    intense = saturated | fit.narrowed | (highest_rate > _INTENSE_COUNTS_PER_S)
    echo_of = _find_echoes(fit, mz, size, saturated)
    saturated_range = np.cumsum(~fit.saturated)[np.searchsorted(fit.bin_edges[1:-1], fit.centre)]
    verdicts = PeakVerdicts(np.zeros(mz.size, np.bool_), np.full(mz.size, np.inf))
    for k in range(mz.size):
        near = np.arange(*np.searchsorted(mz, (mz[k] - _REACH_MZ, mz[k] + _REACH_MZ)))
        share = size[k] / size[near]
        zone = np.searchsorted(_DISTANCES_FWHM, np.abs(fit.centre[k] - fit.centre[near]) / fwhm[k])
        too_small = share < np.where(intense[near], _DOUBTFUL_SHARES_IF_INTENSE[zone], _DOUBTFUL_SHARES[zone])
        parents = near[too_small | (share < _MAX_SHARE)]
        if echo_of[k] >= 0:
            parents = np.union1d(parents, echo_of[k : k + 1])
        # A saturated range has no shape left that could show a second peak.
        in_one_range = near[saturated[k] & (saturated_range[near] == saturated_range[k]) & (share < 1.0)]
        parents = in_one_range if saturated[k] else parents
        if not parents.size:
            continue
        parents = parents[np.argsort(-size[parents])[:_MAX_PARENTS]]
        error = np.hypot(trace_err[:, k], _LEAST_SHARE * traces[:, parents[0]])
        if _is_independent(traces[:, k], error, traces[:, parents]):
            continue
        area, area_err = _area_above_parabola(fit, k)
        verdicts.artefact[k] = saturated[k] or echo_of[k] >= 0 or area < (1.0 - _MAX_LOST_SHARE) * fit.area[k]
        verdicts.sharp_sigmas[k] = 0.0 if too_small.any() else area / area_err
    return verdicts


def _is_independent(trace: Floats, error: Floats, parent_traces: Floats) -> bool:
    """Return whether the (parts,) `trace` follows none of the (parts, parents), nor their sum."""
    if trace.size < _MIN_PARTS:
        return False
    limit = trace.size + _INDEPENDENT_SIGMAS * math.sqrt(2.0 * trace.size)
    followed = (*parent_traces.T, parent_traces.sum(axis=1))
    return all(_misfit_as_artefact(trace, error, parent) > limit for parent in followed)


def _misfit_as_artefact(trace: Floats, error: Floats, parent: Floats) -> float:
    """Return the chi-squared of `trace` as a share of `parent` that is steady, or grows with the parent.

    An echo may set in at any height, so no form is assumed for the growth. A steady ion beside a parent that
    comes and goes does not fit, since its share falls as the parent grows.
    """
    parent = np.maximum(parent, 1.0)
    level = np.unique(np.rint(np.log(parent / parent.max()) / _SAME_LEVEL), return_inverse=True)[1]
    weight = np.bincount(level, (parent / error) ** 2)
    share = isotonic_regression(np.bincount(level, trace * parent / error**2) / weight, weights=weight).x
    return float(np.sum(((trace - share[level] * parent) / error) ** 2))


def _area_above_parabola(fit: SpectrumFit, peak: int) -> tuple[float, float]:
    """Return the area of the peak, and its error, if a parabola and its neighbours may take its place."""
    reach = _PARABOLA_REACH_FWHM * fit.fwhm(fit.centre[peak : peak + 1])[0]
    bins = slice(*np.searchsorted(fit.bin_middle, fit.centre[peak] + np.array([-reach, reach])))
    neighbours = np.flatnonzero(np.abs(fit.centre - fit.centre[peak]) < _NEIGHBOUR_REACHES * reach)
    own, root_weight = int(np.searchsorted(neighbours, peak)), np.sqrt(fit.weight[bins])
    parabola = np.vander((fit.bin_middle[bins] - fit.centre[peak]) / reach, 3) * fit.bin_samples[bins, None]
    design = (
        np.column_stack([*(fit.profile(k, bins) for k in neighbours.tolist()), parabola])
        * root_weight[:, None]
    )
    scale = 1.0 / (np.linalg.norm(design, axis=0) + 1e-30)
    design *= scale
    covariance = np.linalg.inv(design.T @ design + 1e-9 * np.eye(scale.size))
    area = scale[own] * covariance[own] @ design.T @ (fit.counts[bins] * root_weight)
    return float(area), float(scale[own] * math.sqrt(covariance[own, own]))


def _find_echoes(fit: SpectrumFit, mz: Floats, size: Floats, saturated: Mask) -> Ints:
    """Return for each peak the one that it is an echo of, or -1."""
    centre, echo_of = fit.centre, np.full(mz.size, -1)
    # Neither the place nor the size of a saturated peak is known well.
    tolerance = np.where(saturated, _SATURATED_DELAY_FWHM, _ECHO_DELAY_FWHM) * fit.fwhm(centre)
    # The parts of one distorted peak are no witnesses for each other.
    largest: list[int] = []
    for k in np.argsort(-size * ~saturated).tolist():
        if len(largest) < _WITNESSES and all(abs(mz[k] - mz[other]) > _REACH_MZ for other in largest):
            largest.append(k)
    for parent in largest:
        after = (mz > mz[parent]) & (mz < mz[parent] + _ECHO_REACH_MZ)
        for echo in np.flatnonzero(after & (size < _MAX_ECHO_SHARE * size[parent])):
            delay = centre[echo] - centre[parent]
            # (peaks,) the peak that lies nearest to that delay after each peak.
            follower = np.rint(np.interp(centre + delay, centre, np.arange(mz.size))).astype(np.int64)
            share = size[follower] / size
            in_place = (np.abs(centre[follower] - centre - delay) < tolerance) & (share < _MAX_ECHO_SHARE)
            factor = np.where(in_place, np.maximum(share / share[parent], share[parent] / share), np.inf)
            witnesses = [k for k in largest if factor[k] < _SAME_ECHO_FACTOR]
            if len(witnesses) < _ENOUGH_WITNESSES:
                witnesses = largest[:2]
                is_near = mz[echo] - mz[parent] < _REACH_MZ
                if not (is_near and witnesses[1:] == [parent] and factor[largest[0]] < _RINGING_FACTOR):
                    continue
            is_echo = saturated | (share < _SAME_ECHO_FACTOR * share[parent])
            is_echo[witnesses] = True
            parents = np.flatnonzero(in_place & is_echo)
            echo_of[follower[parents]] = parents
    return echo_of
