"""Identify the peaks of a spectrum whose mass axis is unknown or wrong (after Holzinger 2015, Sect. 2.1.3).

As in CalCrude, each guess names two peaks. As in CalFine, the axis is then varied to match a library,
and the best guess wins. Here a guess is followed from low to high m/z: every match narrows the axis
and adds its log-likelihood ratio to the guess's evidence.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ptrstream._support.compiling import first_at_least, kernel
from ptrstream.extract.tof.mass_axis.ion_library import IonLibrary
from ptrstream.extract.tof.peaks.finder import Measured
from ptrstream.model import Floats, Ints, Mask, MassAxis

# Errors of a peak's centre beyond counting, in widths.
_CLEAN_ERROR, _OVERLAPPED_ERROR, _SATURATED_ERROR = 0.04, 0.15, 0.7
_EXPONENT_ERROR = 4e-4
_UNEXPLAINED = 0.4
# Peaks of any spectrum gather in about this much of each unit of m/z, so lying there proves nothing.
_CHANCE_BAND_MZ = 0.2
_NEAR_STRETCH = 3e-3
_CLOSE_STRETCH = 3e-4
_CLOSE_BONUS = 9.0
# A spectrum of very few peaks cannot gather much evidence, but it counts that none is left unexplained.
_ALL_NAMED_BONUS = 4.5
_ENOUGH_EVIDENCE = 11.0
_CERTAIN_EVIDENCE = 25.0


@dataclass(frozen=True, slots=True, eq=False)
class Identified:
    axis: MassAxis
    """Through the identified peaks, with the exponent that the search began with."""
    ion: Ints
    """For each peak its place in the library, or -1."""
    evidence: float


def identify(
    peaks: Measured,
    fwhm: Floats,
    clean: Mask,
    library: IonLibrary,
    length: int,
    *,
    tracked: MassAxis | None,
    hints: Sequence[MassAxis],
) -> Identified | None:
    """Try the `tracked` axis; unless that is certain, search near the `hints` and everywhere."""
    if peaks.centre.size < 2:
        return None
    floor = np.where(peaks.spoilt, _SATURATED_ERROR, np.where(clean, _CLEAN_ERROR, _OVERLAPPED_ERROR))
    error = np.hypot(peaks.centre_err, floor * fwhm)
    hints = [tracked, *hints] if tracked else hints
    exponent = hints[0].exponent if hints else 0.5
    root = library.mz**exponent

    def best_of(guesses: Floats) -> Identified | None:
        scores = np.empty((guesses.shape[0], 3))
        matches = np.empty((guesses.shape[0], peaks.centre.size), np.int64)
        _follow(guesses, peaks.centre, error, library, root, exponent, scores, matches)
        named = (matches >= 0).sum(axis=1)
        close = np.zeros(named.size, np.bool_)
        for hint in hints:
            ends = peaks.centre[[0, -1]]
            moved = scores[:, 1:2] * hint.mz(ends) ** exponent + scores[:, 2:3] - ends
            close |= (np.abs(moved) < _CLOSE_STRETCH * np.abs(ends - hint.b)).all(axis=1)
        bonus = _CLOSE_BONUS * close + _ALL_NAMED_BONUS * (named == peaks.centre.size)
        evidence = np.where(named >= np.where(close, 2, 4), scores[:, 0] + bonus, -np.inf)
        if not (evidence >= _ENOUGH_EVIDENCE).any():
            return None
        best = int(evidence.argmax())
        axis = MassAxis(float(scores[best, 1]), float(scores[best, 2]), exponent)
        return Identified(axis, matches[best].copy(), float(evidence[best]))

    guesses = [_as_it_is(hint, peaks, fwhm, exponent) for hint in hints]
    if tracked and (found := best_of(guesses[0])) and found.evidence >= _CERTAIN_EVIDENCE:
        return found
    strongest = np.argsort(-peaks.area, kind="stable")
    guesses += [_near(hint, peaks.centre, error, strongest[:12], library, exponent) for hint in hints]
    seeds = np.union1d(strongest[:12], np.arange(min(6, strongest.size)))
    guesses.append(
        _anywhere(peaks.centre[seeds], error[seeds], library.landmarks**exponent, length, exponent)
    )
    return best_of(np.concatenate(guesses))


# A guess is a row of two points, each (mz**exponent, position, error of the position).


def _as_it_is(axis: MassAxis, peaks: Measured, fwhm: Floats, exponent: float) -> Floats:
    ends = peaks.centre[[0, -1]]
    return np.stack([axis.mz(ends) ** exponent, ends, 0.15 * fwhm[[0, -1]]], axis=1).reshape(1, 6)


def _near(
    axis: MassAxis, centre: Floats, error: Floats, seeds: Ints, library: IonLibrary, exponent: float
) -> Floats:
    """Keep the start of the flight, and name one peak as a known ion nearby or as any landmark."""
    rows = []
    known = library.mz[library.known]
    for seed in seeds:
        mz = float(axis.mz(float(centre[seed])))
        for candidate in np.union1d(known[np.abs(known - mz) < _NEAR_STRETCH * mz], library.landmarks):
            if abs(candidate - mz) < 0.1 * mz:
                start_error = 1.0 + 5e-5 * abs(centre[seed] - axis.b)
                rows.append((0.0, axis.b, start_error, candidate**exponent, centre[seed], error[seed]))
    return np.array(rows).reshape(-1, 6)


def _anywhere(centre: Floats, error: Floats, landmarks: Floats, length: int, exponent: float) -> Floats:
    """Name any two seeds as any two landmarks, if that gives a range that an instrument might have."""
    p, q = (index[:, None] for index in np.triu_indices(centre.size, 1))
    m, n = np.triu_indices(landmarks.size, 1)
    columns = (landmarks[m], centre[p], error[p], landmarks[n], centre[q], error[q])
    rows: Floats = np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 6)
    a = (rows[:, 4] - rows[:, 1]) / (rows[:, 3] - rows[:, 0])
    b = rows[:, 1] - a * rows[:, 0]
    top = (length - b) / a
    sound = (rows[:, 3] > 1.1 * rows[:, 0]) & (top < 10_000**exponent) & (-b / a < 30**exponent)
    return np.compress(sound & (b < 0.3 * length), rows, axis=0)


@kernel
def _follow(
    guesses: Floats,
    centre: Floats,
    error: Floats,
    library: IonLibrary,
    root: Floats,
    exponent: float,
    scores: Floats,
    matches: Ints,
) -> None:
    """A Kalman filter on ``position = a x + b + c x ln x``, where c stands for a change of exponent."""
    state, covariance, gain = np.empty(3), np.empty((3, 3)), np.empty(3)
    for guess in range(guesses.shape[0]):
        points = guesses[guess]
        a = (points[4] - points[1]) / (points[3] - points[0])
        state[0], state[1], state[2] = a, points[1] - a * points[0], 0.0
        covariance[:] = 0.0
        covariance[0, 0], covariance[1, 1] = (0.05 * a) ** 2, (0.2 * a) ** 2
        covariance[2, 2] = (_EXPONENT_ERROR / exponent * a) ** 2
        for k in (0, 3):
            _update(state, covariance, gain, points[k], points[k + 1], points[k + 2])
        evidence = 0.0
        lowest, highest = math.inf, 0.0
        for peak in range(centre.size):
            matches[guess, peak] = -1
            x = (centre[peak] - state[1]) / state[0]
            if not x > 1.0:
                evidence += math.log(_UNEXPLAINED)
                continue
            x -= state[2] / state[0] * x * math.log(x)
            variance = (_spread(covariance, gain, x) + error[peak] ** 2) / state[0] ** 2
            band = _CHANCE_BAND_MZ * exponent / x
            if not variance < band * band:
                continue
            reach = 4.0 * math.sqrt(variance) + 2e-5 * x
            first = first_at_least(root, x - reach)
            likelihood, best, best_ion = _UNEXPLAINED, 0.0, -1
            for ion in range(first, root.size):
                if root[ion] > x + reach:
                    break
                total = variance + (library.mz_rel_err[ion] * exponent * x) ** 2
                density = math.exp(-0.5 * (root[ion] - x) ** 2 / total) / math.sqrt(2.0 * math.pi * total)
                share = library.prior[ion] * density * band
                likelihood += share
                if share > best:
                    best, best_ion = share, ion
            # A peak that made the guess matches by construction, and is in the filter already.
            seed = centre[peak] == points[1] or centre[peak] == points[4]
            if not seed:
                evidence += math.log(likelihood)
            if best > 0.7 * likelihood and library.known[best_ion]:
                matches[guess, peak] = best_ion
                lowest, highest = min(lowest, x), max(highest, x)
                mass_error = library.mz_rel_err[best_ion] * exponent * x * state[0]
                if not seed:
                    _update(
                        state,
                        covariance,
                        gain,
                        root[best_ion],
                        centre[peak],
                        math.hypot(error[peak], mass_error),
                    )
        a, b = state[0], state[1]
        if highest > lowest:
            slope = (highest * math.log(highest) - lowest * math.log(lowest)) / (highest - lowest)
            a += state[2] * slope
            b += state[2] * lowest * (math.log(lowest) - slope)
        scores[guess, 0], scores[guess, 1], scores[guess, 2] = evidence, a, b


@kernel
def _spread(covariance: Floats, gain: Floats, x: float) -> float:
    """The variance of the position predicted at `x`. Leaves its covariance with the state in `gain`."""
    curve = x * math.log(x) if x > 0.0 else 0.0
    for row in range(3):
        gain[row] = covariance[row, 0] * x + covariance[row, 1] + covariance[row, 2] * curve
    return max(float(gain[0] * x + gain[1] + gain[2] * curve), 0.0)


@kernel
def _update(state: Floats, covariance: Floats, gain: Floats, x: float, position: float, error: float) -> None:
    variance = _spread(covariance, gain, x) + error * error
    surprise = position - state[0] * x - state[1] - (state[2] * x * math.log(x) if x > 0.0 else 0.0)
    for row in range(3):
        state[row] += gain[row] * surprise / variance
        for column in range(3):
            covariance[row, column] -= gain[row] * gain[column] / variance
