"""Identify the peaks of a spectrum whose mass axis is unknown or wrong (after Holzinger 2015, Sect. 2.1.3).

As in PTRwid's CalCrude, each guess names two strong peaks as two landmark ions. Further guesses keep the b
of a known axis and name one peak. As in CalFine, each guess is then matched against a library.

A guess is followed from low to high m/z. Each peak adds to the evidence for the guess:

    evidence += log(0.4 + sum over ions of prior[ion] * density(peak | ion) / density(peak | chance))

where 0.4 is the chance that a peak is no ion of the library. Each clear match narrows the axis for the
peaks above it, through a Kalman filter on

    position = a * x + b + c * x * log(x)        with x = mz**exponent

in which c stands for a small change of the exponent. The guess with the most evidence wins, if that is
enough. An axis may be no power law, so each guess is followed a second time, with an a that wanders from
peak to peak. Limits for which no reason is given are empirical.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ptrstream._support.compiling import first_at_least, kernel
from ptrstream.extract.tof.mass_axis.ion_library import CHANCE_BAND_MZ, UNEXPLAINED_CHANCE, IonLibrary
from ptrstream.extract.tof.peaks.finder import FoundPeaks, MeasuredPeaks, choose_strongest
from ptrstream.model import Floats, Ints, Mask, MassAxis

# Errors of a peak's centre beyond counting.
_CLEAN_ERROR_FWHM, _OVERLAPPED_ERROR_FWHM, _SATURATED_ERROR_FWHM = 0.04, 0.15, 0.7

# On an axis with a wiggle, the points of a guess may be this far off. From one peak to the next, the error of
# the m/z grows like a random walk, by so much per unit of x.
_WIGGLE_PPM, _WANDER_PPM = 40.0, 30.0
# That freedom costs evidence, since it makes chance matches easier to find.
_WIGGLE_COST = 4.0

# Guesses name the strongest peaks, and those of lowest m/z.
_STRONGEST_SEEDS, _LIGHTEST_SEEDS = 12, 6
_HINT_ERROR_FWHM = 0.15
# Near a hint, a peak is tried as any known ion, or any landmark, within these shares of its m/z.
_KNOWN_ION_REACH, _LANDMARK_REACH = 3e-3, 0.1
# The b of a hint is good to this many samples, plus this share of the flight time.
_HINT_ORIGIN_ERROR_SAMPLES, _HINT_ORIGIN_REL_ERROR = 1.0, 5e-5
# The two landmarks of a guess differ by this factor in x, at least.
_MIN_ROOT_RATIO = 1.1
# An instrument's spectrum starts and ends below these m/z, and its flight starts in this first share of it.
_MAX_FIRST_MZ, _MAX_LAST_MZ, _MAX_ORIGIN_SHARE = 30, 10_000, 0.3

# Before the two points of a guess enter the filter, a and b are this uncertain, both as shares of a.
_START_ERROR_A, _START_ERROR_B = 0.05, 0.2
_EXPONENT_ERROR = 4e-4
# Ions are tried within so many errors of a peak, plus this share of x.
_REACH_SIGMAS, _REACH_SHARE = 4.0, 2e-5
# A peak is identified if one known ion has this share of its likelihood.
_MIN_MATCH_SHARE = 0.7

# A guess is close to a hint if they differ by less than this share of the flight time: 600 ppm in m/z.
_CLOSE_SHARE = 3e-4
_CLOSE_BONUS = 9.0
_MIN_IDENTIFIED, _MIN_IDENTIFIED_IF_CLOSE = 4, 2
# A spectrum of very few peaks cannot gather much evidence, but it counts that none is left unexplained.
_ALL_IDENTIFIED_BONUS = 4.5
_ENOUGH_EVIDENCE, _CERTAIN_EVIDENCE, _SETTLED_PER_PEAK = 11.0, 25.0, 1.0


@dataclass(frozen=True, slots=True, eq=False)
class IdentifiedPeaks:
    """The outcome of the best guess."""

    axis: MassAxis
    """The axis through the identified peaks, with the exponent that the search began with."""
    ion: Ints
    """(peaks,) the index of each peak's ion in the library, or -1."""
    ion_if_wiggle: Ints
    """(peaks,) the same, if the axis is allowed a wiggle."""
    evidence: float


def identify_peaks(
    peaks: MeasuredPeaks,
    fwhm: Floats,
    clean: Mask,
    library: IonLibrary,
    length: int,
    *,
    tracked: MassAxis | None,
    hints: Sequence[MassAxis],
) -> IdentifiedPeaks | None:
    """Find the axis under which the peaks match the library best. Return None if none is convincing.

    Args:
        peaks: of a sum spectrum.
        fwhm: (peaks,) the width that one ion has at each peak, in samples.
        clean: (peaks,) which peaks look like one undisturbed ion.
        library: the candidate ions.
        length: of the spectrum, in samples.
        tracked: the axis that is probably right. If it proves certain, nothing else is tried.
        hints: other axes to search near. They may be wrong by any amount.
    """
    if peaks.centre.size < 2:
        return None
    # The strongest peaks are enough to tell the right guess, and there can be thousands of guesses.
    strong = choose_strongest(FoundPeaks(peaks.centre, peaks.area))
    outcome = _identify(peaks.take(strong), fwhm[strong], clean[strong], library, length, tracked, hints)
    if outcome is None:
        return None
    ions = np.full((2, peaks.centre.size), -1)
    ions[:, strong] = outcome.ion, outcome.ion_if_wiggle
    return replace(outcome, ion=ions[0], ion_if_wiggle=ions[1])


def _identify(
    peaks: MeasuredPeaks,
    fwhm: Floats,
    clean: Mask,
    library: IonLibrary,
    length: int,
    tracked: MassAxis | None,
    hints: Sequence[MassAxis],
) -> IdentifiedPeaks | None:
    error_fwhm = np.where(clean, _CLEAN_ERROR_FWHM, _OVERLAPPED_ERROR_FWHM)
    error_fwhm = np.where(peaks.damaged, _SATURATED_ERROR_FWHM, error_fwhm)
    centre, error = peaks.centre, np.hypot(peaks.centre_err, error_fwhm * fwhm)
    hints = [tracked, *hints] if tracked else hints
    exponent = hints[0].exponent if hints else 0.5

    strongest = np.argsort(-peaks.area, kind="stable")[:_STRONGEST_SEEDS]
    seeds = np.union1d(strongest, np.arange(min(_LIGHTEST_SEEDS, centre.size)))

    def search(starts: Sequence[MassAxis], *, anywhere: bool, wiggle: bool) -> IdentifiedPeaks | None:
        flight = np.maximum(centre - (starts[0].b if starts else 0.0), 0.0)
        wiggle_err = wiggle * 1e-6 * _WIGGLE_PPM * exponent * flight
        start_err, seed_err = np.hypot(_HINT_ERROR_FWHM * fwhm, wiggle_err), np.hypot(error, wiggle_err)
        guesses = [_guess_unchanged(axis, centre, start_err, exponent) for axis in starts]
        if anywhere:
            tall, tall_err = centre[strongest], seed_err[strongest]
            guesses += [_guesses_near(axis, tall, tall_err, library, exponent) for axis in starts]
            guesses.append(_guesses_anywhere(centre[seeds], seed_err[seeds], library, length, exponent))
        return _best_guess(np.concatenate(guesses), centre, error, library, exponent, hints, wiggle)

    def better(*outcomes: IdentifiedPeaks | None) -> IdentifiedPeaks | None:
        return max(filter(None, outcomes), key=lambda outcome: outcome.evidence, default=None)

    rigid = wiggly = None
    if tracked:
        rigid, wiggly = (search([tracked], anywhere=False, wiggle=wiggle) for wiggle in (False, True))
    best = better(rigid, wiggly)
    if not (best and best.evidence >= _CERTAIN_EVIDENCE):
        rigid = search(hints, anywhere=True, wiggle=False)
        # With this much evidence, the axis can only be near the one that was found.
        is_settled = rigid and rigid.evidence >= max(_CERTAIN_EVIDENCE, _SETTLED_PER_PEAK * centre.size)
        wiggly = search([rigid.axis, *hints] if rigid else hints, anywhere=not is_settled, wiggle=True)
        best = better(rigid, wiggly)
    return replace(best, ion_if_wiggle=wiggly.ion) if best and wiggly else best


# A guess is a row of six numbers: x, position and the error of the position, for each of two points.


def _guess_unchanged(hint: MassAxis, centre: Floats, error: Floats, exponent: float) -> Floats:
    """Guess that `hint` is right at the first and the last peak."""
    ends = centre[[0, -1]]
    return np.stack([hint.mz(ends) ** exponent, ends, error[[0, -1]]], axis=1).reshape(1, 6)


def _guesses_near(
    hint: MassAxis, centre: Floats, error: Floats, library: IonLibrary, exponent: float
) -> Floats:
    """Keep the b of `hint`, and name one peak as a known ion or a landmark nearby."""
    rows = []
    known = library.mz[library.known]
    for position, position_err in zip(centre, error, strict=True):
        mz = float(hint.mz(float(position)))
        origin_err = _HINT_ORIGIN_ERROR_SAMPLES + _HINT_ORIGIN_REL_ERROR * abs(position - hint.b)
        for candidate in np.union1d(known[np.abs(known - mz) < _KNOWN_ION_REACH * mz], library.landmarks):
            if abs(candidate - mz) < _LANDMARK_REACH * mz:
                rows.append((0.0, hint.b, origin_err, candidate**exponent, position, position_err))
    return np.array(rows).reshape(-1, 6)


def _guesses_anywhere(
    centre: Floats, error: Floats, library: IonLibrary, length: int, exponent: float
) -> Floats:
    """Name any two peaks as any two landmarks, if that gives a mass range that an instrument might have."""
    landmarks = library.landmarks**exponent
    p, q = (index[:, None] for index in np.triu_indices(centre.size, 1))
    m, n = np.triu_indices(landmarks.size, 1)
    columns = (landmarks[m], centre[p], error[p], landmarks[n], centre[q], error[q])
    rows: Floats = np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 6)
    low_x, low_position, _, high_x, high_position, _ = rows.T
    a = (high_position - low_position) / (high_x - low_x)
    b = low_position - a * low_x
    plausible = (high_x > _MIN_ROOT_RATIO * low_x) & (b < _MAX_ORIGIN_SHARE * length)
    plausible &= (-b / a < _MAX_FIRST_MZ**exponent) & ((length - b) / a < _MAX_LAST_MZ**exponent)
    return np.compress(plausible, rows, axis=0)


def _best_guess(
    guesses: Floats,
    centre: Floats,
    error: Floats,
    library: IonLibrary,
    exponent: float,
    hints: Sequence[MassAxis],
    wiggle: bool,
) -> IdentifiedPeaks | None:
    """Return the guess with the most evidence, if that is enough."""
    scores = np.empty((guesses.shape[0], 3))
    ions = np.full((guesses.shape[0], centre.size), -1, np.int64)
    root, wander = library.mz**exponent, wiggle * 1e-6 * _WANDER_PPM * exponent
    _match_guesses(guesses, centre, error, library, root, exponent, wander, scores, ions)
    evidence, a, b = scores.T
    if wiggle:
        _refit_lines(scores, ions, root, centre)
    identified = (ions >= 0).sum(axis=1)
    close = np.zeros(identified.size, np.bool_)
    ends = centre[[0, -1]]
    for hint in hints:
        moved = a[:, None] * hint.mz(ends) ** exponent + b[:, None] - ends
        close |= (np.abs(moved) < _CLOSE_SHARE * np.abs(ends - hint.b)).all(axis=1)
    bonus = _CLOSE_BONUS * close + _ALL_IDENTIFIED_BONUS * (identified == centre.size)
    enough_ions = identified >= np.where(close, _MIN_IDENTIFIED_IF_CLOSE, _MIN_IDENTIFIED)
    evidence = np.where(enough_ions, evidence + bonus - wiggle * _WIGGLE_COST, -np.inf)
    if not (evidence >= _ENOUGH_EVIDENCE).any():
        return None
    best = int(evidence.argmax())
    axis = MassAxis(float(a[best]), float(b[best]), exponent)
    return IdentifiedPeaks(axis, ions[best].copy(), ions[best].copy(), float(evidence[best]))


def _refit_lines(scores: Floats, ions: Ints, root: Floats, centre: Floats) -> None:
    """Give each guess the line through its matches, since a wandering a suits only the last of them."""
    rows = np.flatnonzero((ions >= 0).sum(axis=1) >= _MIN_IDENTIFIED_IF_CLOSE)
    x = root[ions[rows]]
    weight = (ions[rows] >= 0) / x**2
    weight /= weight.sum(axis=1, keepdims=True)
    mean_x = (weight * x).sum(axis=1)
    dx = x - mean_x[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):  # Two peaks can be matched with the same ion.
        a = (weight * dx) @ centre / (weight * dx**2).sum(axis=1)
    scores[rows, 1], scores[rows, 2] = a, weight @ centre - a * mean_x
    scores[rows[~(a > 0.0) | np.isinf(a)]] = (-np.inf, 1.0, 0.0)


@kernel
def _match_guesses(
    guesses: Floats,
    centre: Floats,
    error: Floats,
    library: IonLibrary,
    root: Floats,
    exponent: float,
    wander: float,
    scores: Floats,
    ions: Ints,
) -> None:
    """Follow each guess through the peaks. `root` is the x of each ion in the library.

    `wander` is the relative error that a gains over one unit of x.

    The evidence, a and b of each guess go to `scores` (guesses, 3), and the ion of each identified peak
    goes to `ions` (guesses, peaks).
    """
    mz_rel_err, prior, known = library.mz_rel_err, library.prior, library.known
    state, covariance, gain = np.empty(3), np.empty((3, 3)), np.empty(3)
    for guess in range(guesses.shape[0]):
        points = guesses[guess]
        a = (points[4] - points[1]) / (points[3] - points[0])
        state[0], state[1], state[2] = a, points[1] - a * points[0], 0.0
        covariance[:] = 0.0
        covariance[0, 0], covariance[1, 1] = (_START_ERROR_A * a) ** 2, (_START_ERROR_B * a) ** 2
        covariance[2, 2] = (_EXPONENT_ERROR / exponent * a) ** 2
        for k in (0, 3):
            _update_filter(state, covariance, gain, points[k], points[k + 1], points[k + 2])

        evidence = 0.0
        last_x = 0.0
        lowest_x, highest_x = math.inf, 0.0
        for peak in range(centre.size):
            x = (centre[peak] - state[1]) / state[0]
            if not x > 1.0:
                evidence += math.log(UNEXPLAINED_CHANCE)
                continue
            x -= state[2] / state[0] * x * math.log(x)
            if last_x:
                covariance[0, 0] += (wander * a) ** 2 * abs(x - last_x)
            last_x = x
            x_var = (_predict_variance(covariance, gain, x) + error[peak] ** 2) / state[0] ** 2
            chance_band = CHANCE_BAND_MZ * exponent / x
            if not x_var < chance_band * chance_band:
                continue  # The axis is too uncertain here for the peak to count for it or against it.

            reach = _REACH_SIGMAS * math.sqrt(x_var) + _REACH_SHARE * x
            likelihood, best_share, best_ion = UNEXPLAINED_CHANCE, 0.0, -1
            for ion in range(first_at_least(root, x - reach), root.size):
                if root[ion] > x + reach:
                    break
                var = x_var + (mz_rel_err[ion] * exponent * x) ** 2
                density = math.exp(-0.5 * (root[ion] - x) ** 2 / var) / math.sqrt(2.0 * math.pi * var)
                share = prior[ion] * density * chance_band
                likelihood += share
                if share > best_share:
                    best_share, best_ion = share, ion

            # A peak that made the guess matches by construction, and is in the filter already.
            is_seed = centre[peak] == points[1] or centre[peak] == points[4]
            if not is_seed:
                evidence += math.log(likelihood)
            if best_share > _MIN_MATCH_SHARE * likelihood and known[best_ion]:
                ions[guess, peak] = best_ion
                lowest_x, highest_x = min(lowest_x, x), max(highest_x, x)
                # A guess with a wiggle has taken its points only loosely.
                if wander or not is_seed:
                    total_err = math.hypot(error[peak], mz_rel_err[best_ion] * exponent * x * state[0])
                    _update_filter(state, covariance, gain, root[best_ion], centre[peak], total_err)

        # The term in c is replaced by its chord between the outer identified peaks.
        a, b, c = state[0], state[1], state[2]
        if highest_x > lowest_x:
            slope = (highest_x * math.log(highest_x) - lowest_x * math.log(lowest_x)) / (highest_x - lowest_x)
            a += c * slope
            b += c * lowest_x * (math.log(lowest_x) - slope)
        scores[guess, 0], scores[guess, 1], scores[guess, 2] = evidence, a, b


@kernel
def _predict_variance(covariance: Floats, gain: Floats, x: float) -> float:
    """Return the variance of the position predicted at `x`. Its covariance with a, b and c goes to `gain`."""
    x_log_x = x * math.log(x) if x > 0.0 else 0.0
    for row in range(3):
        gain[row] = covariance[row, 0] * x + covariance[row, 1] + covariance[row, 2] * x_log_x
    return max(float(gain[0] * x + gain[1] + gain[2] * x_log_x), 0.0)


@kernel
def _update_filter(
    state: Floats, covariance: Floats, gain: Floats, x: float, position: float, error: float
) -> None:
    """Update `state`, which is a, b and c, and its `covariance` with one measured point."""
    variance = _predict_variance(covariance, gain, x) + error * error
    residual = position - state[0] * x - state[1] - (state[2] * x * math.log(x) if x > 0.0 else 0.0)
    for row in range(3):
        state[row] += gain[row] * residual / variance
        for column in range(3):
            covariance[row, column] -= gain[row] * gain[column] / variance
