"""Tell small ions from what a larger peak leaves around itself: its hump, tail, flanks and echoes.

One peak shape cannot describe all of these, so the fit takes some of them for peaks. A peak is a suspect if
its place and its size fit such an artefact of a larger peak, its parent. Three things decide about it:

1. An artefact is a function of its parent. A suspect that goes its own way in time is an ion.
2. An ion is as sharp as any peak. A suspect that a smooth curve can replace is a part of a hump or a tail.
3. An echo comes at the same delay after each of the largest peaks.

A suspect that none of these decides is doubtful. It gets a row only if a formula lies exactly there.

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
# It is doubtful if it keeps less than this significance.
_SHARP_SIGMAS = 4.5
# Other peaks within so many times that reach get a free area too.
_NEIGHBOUR_REACHES = 2.0

# The test in time needs so many parts of the sum, and uses so many of a suspect's largest parents.
_MIN_PARTS, _MAX_PARENTS = 8, 3
# Parts in which the parent differs by less than this share must have the same artefact.
_SAME_LEVEL = 0.1
# An artefact follows its parent to within this share of all counts at its place.
_FOLLOWING_ERROR = 0.15
# The chi-squared of an ion exceeds the degrees of freedom by so many of its standard deviations.
_INDEPENDENT_SIGMAS = 6.0

# An echo is sought up to this far after its parent, and after so many of the largest peaks.
_ECHO_REACH_MZ, _ECHO_PARENTS, _MAX_ECHO_SHARE = 3.0, 5, 0.08
# Its delay is the same within this distance, and its share within this factor.
_ECHO_DELAY_FWHM, _ECHO_SHARE_FACTOR = 0.3, 4.0
# So many of the largest peaks must all have it. Beyond `_REACH_MZ` lie other ions, so more are needed.
_NEAR_WITNESSES, _FAR_WITNESSES = 2, 3
# After any other peak, what lies at that delay is the echo if its share is under this many times the
# share after the weakest of those.
_SAME_ECHO_FACTOR = 1.5


class PeakVerdicts(NamedTuple):
    """What the peaks of a fit are taken to be. Both are (peaks,)."""

    artefact: Mask
    doubtful: Mask


def judge_peaks(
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
    verdicts = PeakVerdicts(*np.zeros((2, mz.size), np.bool_))
    for k in range(mz.size):
        near = np.arange(*np.searchsorted(mz, (mz[k] - _REACH_MZ, mz[k] + _REACH_MZ)))
        share = size[k] / size[near]
        zone = np.searchsorted(_DISTANCES_FWHM, np.abs(fit.centre[k] - fit.centre[near]) / fwhm[k])
        too_small = share < np.where(intense[near], _DOUBTFUL_SHARES_IF_INTENSE[zone], _DOUBTFUL_SHARES[zone])
        parents = near[too_small | (share < _MAX_SHARE)]
        if echo_of[k] >= 0:
            parents = np.union1d(parents, echo_of[k : k + 1])
        if saturated[k] or not parents.size:
            continue
        parents = parents[np.argsort(-size[parents])[:_MAX_PARENTS]]
        if _is_independent(traces[:, k], trace_err[:, k], traces[:, parents]):
            continue
        area, area_err = _area_above_parabola(fit, k)
        verdicts.artefact[k] = echo_of[k] >= 0 or area < (1.0 - _MAX_LOST_SHARE) * fit.area[k]
        verdicts.doubtful[k] = too_small.any() or area < _SHARP_SIGMAS * area_err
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
    design = np.column_stack([*(fit.profile(k, bins) for k in neighbours), parabola]) * root_weight[:, None]
    scale = 1.0 / (np.linalg.norm(design, axis=0) + 1e-30)
    design *= scale
    covariance = np.linalg.inv(design.T @ design + 1e-9 * np.eye(scale.size))
    area = scale[own] * covariance[own] @ design.T @ (fit.counts[bins] * root_weight)
    return float(area), float(scale[own] * math.sqrt(covariance[own, own]))


def _find_echoes(fit: SpectrumFit, mz: Floats, size: Floats, saturated: Mask) -> Ints:
    """Return for each peak the one that it is an echo of, or -1."""
    centre, fwhm, echo_of = fit.centre, fit.fwhm(fit.centre), np.full(mz.size, -1)
    # The parts of one distorted peak are no witnesses for each other.
    largest: list[int] = []
    for k in np.argsort(-size).tolist():
        if len(largest) < _ECHO_PARENTS and all(abs(mz[k] - mz[other]) > _REACH_MZ for other in largest):
            largest.append(k)
    # The very largest may lack an echo that can be seen, as its range is often saturated or cut out.
    for first, parent in enumerate(largest[:2]):
        after = (
            (mz > mz[parent]) & (mz < mz[parent] + _ECHO_REACH_MZ) & (size < _MAX_ECHO_SHARE * size[parent])
        )
        for echo in np.flatnonzero(after):
            delay = centre[echo] - centre[parent]
            # (peaks,) the peak that lies nearest to that delay after each peak.
            follower = np.rint(np.interp(centre + delay, centre, np.arange(mz.size))).astype(np.int64)
            in_place = np.abs(centre[follower] - centre - delay) < _ECHO_DELAY_FWHM * fwhm
            share = size[follower] / size
            in_place &= share < _MAX_ECHO_SHARE
            measured = [k for k in largest[first:] if in_place[k] and not saturated[k]]
            usual = share[measured[0] if measured else parent]
            alike = saturated | (np.abs(np.log(share / usual)) < math.log(_ECHO_SHARE_FACTOR))
            needed = _NEAR_WITNESSES if mz[echo] - mz[parent] < _REACH_MZ else _FAR_WITNESSES
            witnesses = largest[first : first + needed + first]
            if (in_place & alike)[witnesses].sum() == needed + first:
                is_echo = saturated | (share < _SAME_ECHO_FACTOR * share[witnesses[-1]])
                is_echo[witnesses] = True
                parents = np.flatnonzero(in_place & is_echo)
                echo_of[follower[parents]] = parents
    return echo_of
