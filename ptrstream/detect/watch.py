"""Each ion's background and noise, and a CUSUM test for a rise above them (Page 1954).

The state is one row for each ion. Levels are in the units of the signal, and spans in spectra.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.model import Floats

FIRST_SPECTRA = 5
"""The background starts from the median of so many."""

(
    PHASE,
    KNOWN,  # spectra that the background has learnt from
    STEPS,  # differences that SCATTER has learnt from while the background was young
    LEVEL,  # the background
    TREND,  # its change per spectrum
    DRIFT,  # the same, over ten times as long
    DOUBT,  # the variance of the background beyond its usual one, as after a gap
    COUNTING,  # the counting variance at the background
    SCATTER,  # half the mean square of successive differences
    WANDER,  # the mean square of SMOOTH
    SMOOTH,  # the residual, smoothed over a few spectra
    RECENT,  # the signal, smoothed over two
    SURPRISE,  # the mean square of the signal's falls below RECENT
    LAST,
    NOISE,  # white and restless together
    TAIL,  # what is left above the background of a plume or of another inlet
    UP,  # the CUSUM of rises
    UP_RUN,
    DOWN,  # the CUSUM of dips, or of a rise's end
    DOWN_RUN,
    AGE,  # of a rise, dip or tail
    PEAK,
    SUM,
    SLACK,  # how far the background had climbed into a gradual rise
    TELLING,  # the dip tells of restless air
    NEWER,  # the background a little while ago
    OLDER,  # and the one before
    FIRST,
) = range(28)
COLUMNS = FIRST + FIRST_SPECTRA
QUIET, RISE, DIP = 0.0, 1.0, 2.0

ALLOWANCE = 1.8
THRESHOLD = 3.8
_YOUNG = 100.0
_PLAIN = 1.6
_RESTLESS_ALLOWANCE = 4.8
_DOUBT_ALLOWANCE = 3.0
_JUMP_SIGMAS = 7.0
_SMOOTHING = 0.25
# What white noise leaves in WANDER, with a tenth to spare for the error of the estimate.
WHITE_WANDER = 0.175
_NOISE_MEMORY = 25.0
_END_SHARE = 0.03
_END_THRESHOLD = 4.0


class Terms(NamedTuple):
    """What holds for all ions in one spectrum."""

    rate: float
    """The background's share of a new value."""
    threshold: float
    least_noise: float
    """Relative to the background: the error of the reagent signal."""
    excused: float
    """A rise by up to this share of the background may be the ion source's."""
    disturbed: bool
    """Dips have a known cause, and tell nothing of the air."""
    frozen: bool
    """A large plume pulls other ions up or down, which their backgrounds must not follow."""
    lasting: float
    """After so many spectra a dip or a tail is the new background."""
    ending: float
    """A rise is over only after so many spectra."""
    noting: bool
    """The background is noted now and then, to go back to at a gradual rise."""


@kernel
def advance(
    state: Floats, signal: Floats, error: Floats, terms: Terms, seen: NDArray[np.float32], began: Floats
) -> int:
    """Take one spectrum. Returns how many ions begin a rise.

    `began` gets the spectra that each new rise has lasted, else 0. `seen` gets three rows: the signal, its
    variance, and the background, which is NaN in a rise.
    """
    count = 0
    for ion in range(signal.size):
        row, x = state[ion], signal[ion]
        began[ion] = 0.0
        seen[0, ion] = seen[1, ion] = seen[2, ion] = np.nan
        if not math.isfinite(x):
            continue
        variance = error[ion] ** 2 if math.isfinite(error[ion]) else row[COUNTING]
        if row[KNOWN] < FIRST_SPECTRA:
            _begin(row, x, variance)
            continue
        white, restless = _noise(row, terms)
        row[NOISE] = math.sqrt(white + restless)
        seen[0, ion] = x
        seen[1, ion] = white * max(variance / row[COUNTING], 1.0) if row[COUNTING] > 0.0 else white
        if row[KNOWN] < _YOUNG and _is_noise(row, x):
            row[STEPS] += 1.0
            _learn_scatter(row, x, white, 1.0 / min(row[STEPS] + FIRST_SPECTRA, _YOUNG))
        if row[PHASE] == RISE:
            _follow_rise(row, x, terms)
            row[LAST] = x
            continue
        seen[2, ion] = row[LEVEL] + row[TAIL]
        if (x - row[LEVEL]) ** 2 < _PLAIN**2 * white and row[PHASE] + row[TAIL] + row[UP] + row[DOWN] == 0.0:
            # Nearly all values are so ordinary that the test's outcome is known.
            row[UP_RUN] = row[DOWN_RUN] = 0.0
            _learn(row, x, variance, white, True, terms)
            row[RECENT] += 0.5 * (x - row[RECENT])
        else:
            began[ion] = _test(row, x, variance, white, restless, terms)
            count += began[ion] > 0.0
        row[LAST] = x
    return count


@inlined_kernel
def _is_noise(row: Floats, x: float) -> bool:
    """A first guess of the noise that is too low keeps an ion in rises and dips, so it learns there too."""
    above, was = (x - row[LEVEL]) / row[NOISE], (row[LAST] - row[LEVEL]) / row[NOISE]
    if row[PHASE] == RISE:
        return bool(above > 2.0 and was < 15.0 and row[DOWN] == 0.0)
    return bool(was < 15.0 and (was < 3.0 or row[AGE] > 0.0 or row[UP] > 0.0))


@kernel
def _begin(row: Floats, x: float, variance: float) -> None:
    """Medians, because a first spectrum is often odd."""
    row[FIRST + int(row[KNOWN])] = x
    row[KNOWN] += 1.0
    row[COUNTING] = variance if row[KNOWN] == 1.0 else min(row[COUNTING], variance)
    if row[KNOWN] < FIRST_SPECTRA:
        return
    values = row[FIRST:]
    for stop in range(FIRST_SPECTRA - 1, 0, -1):
        for k in range(stop):
            values[k], values[k + 1] = min(values[k], values[k + 1]), max(values[k], values[k + 1])
    # The range of the middle three of five normal values is one standard deviation.
    row[SCATTER] = row[SURPRISE] = max((values[3] - values[1]) ** 2, row[COUNTING])
    row[LEVEL] = row[NEWER] = row[OLDER] = row[RECENT] = values[2]
    row[DOUBT], row[NOISE], row[LAST] = row[SCATTER] / 3.0, math.sqrt(row[SCATTER]), x


@inlined_kernel
def _noise(row: Floats, terms: Terms) -> tuple[float, float]:
    """The white and the restless variance. The counting error holds until the scatter clearly exceeds it."""
    known = min(row[KNOWN], 2.0 * _NOISE_MEMORY / terms.rate)
    white = row[COUNTING]
    # Two standard errors of the estimate, whose relative variance is 5 for each spectrum.
    if max(row[SCATTER] - white, 0.0) ** 2 * known > 4.0 * 5.0 * white**2:
        white = row[SCATTER]
    beyond = white - row[COUNTING]
    white = max(white, (max(terms.least_noise, 1e-4) * row[LEVEL]) ** 2, 1e-30)
    restless = max(row[WANDER] - WHITE_WANDER * white, 0.0)
    if beyond > 0.5 * row[COUNTING]:
        # Air that scatters more than counts do is restless, and shows its full range only in time.
        early = max(1.0 - known / (2.0 * _YOUNG), 0.0)
        restless = restless * (1.0 + _YOUNG / known) + 3.0 * early**3 * beyond
    return white, restless


@kernel
def _test(row: Floats, x: float, variance: float, white: float, restless: float, terms: Terms) -> float:
    base = row[LEVEL] + row[TAIL]
    residual, sigma = x - base, math.sqrt(white)
    own, foreign, few = 1.0, 0.0, 0.0
    if row[COUNTING] > 0.0:
        # Variance that the ion's own counts cannot explain comes from a peak beside it.
        counted = max(row[LEVEL], math.sqrt(row[COUNTING]))
        possible = 1.0 + max(x - row[LEVEL], 0.0) / counted
        ratio = max(variance / row[COUNTING], 1.0)
        own, foreign = min(ratio, possible), max(ratio - 1.5 * possible, 0.0)
        few = min(math.sqrt(row[COUNTING]) / counted, 0.3)
    # A third of the way to the error at the new level gives the root of Poisson's deviance, which is
    # nearly normal even for a few counts.
    spread = sigma * (2.0 + math.sqrt(own)) / 3.0 * math.sqrt(1.0 + foreign)
    z = residual / spread
    unsure = _RESTLESS_ALLOWANCE**2 * restless + _DOUBT_ALLOWANCE**2 * row[DOUBT] + (0.15 * row[TAIL]) ** 2
    young = 1.0 + 3.0 / row[KNOWN] + 20.0 / row[KNOWN] ** 2
    # With few counts a plume is less in these units, which calls for less allowance and more threshold.
    allowance = young * math.sqrt((ALLOWANCE - 0.6 * few) ** 2 + unsure / white)
    threshold = young * (terms.threshold + 5.0 * few**2) * (1.15 if row[TAIL] > 0.0 else 1.0)

    # In restless air, a jump from one spectrum to the next stands out long before the level does.
    jump = (x - row[RECENT]) * sigma / spread
    least_jump = young * _JUMP_SIGMAS * math.sqrt(max(row[SURPRISE], 1.4 * white) + row[DOUBT])
    jumped = jump > least_jump and residual > 2.0 * row[NOISE] and row[PHASE] == QUIET
    if not 0.0 < residual < terms.excused * base:
        row[UP] = max(row[UP] + z - allowance, 0.0)
        row[UP_RUN] = row[UP_RUN] + 1.0 if row[UP] > 0.0 else 0.0
        if row[UP] > threshold or jumped:
            return _start_rise(row, x, z < allowance + 2.0 and not jumped)

    if row[TAIL] > 0.0:
        _follow_tail(row, residual, z, terms)
    else:
        row[DOWN] = max(row[DOWN] - z - allowance, 0.0)
        row[DOWN_RUN] = row[DOWN_RUN] + 1.0 if row[DOWN] > 0.0 else 0.0
        if row[PHASE] == QUIET and row[DOWN] > threshold:
            row[PHASE], row[AGE] = DIP, 0.0
            row[TELLING] = z > -allowance - 2.0 and not terms.disturbed
        if row[PHASE] == DIP:
            _follow_dip(row, x, white, terms)
        else:
            _learn(row, x, variance, white, abs(z) < allowance + 1.5, terms)
    row[RECENT] += 0.5 * (x - row[RECENT])
    return 0.0


@inlined_kernel
def _learn(row: Floats, x: float, variance: float, white: float, ordinary: bool, terms: Terms) -> None:
    """Holt's linear smoothing of clipped residuals, critically damped."""
    residual, noise = x - row[LEVEL], row[NOISE]
    slow = max(terms.rate / _NOISE_MEMORY, 1.0 / (row[KNOWN] + 1.0))
    if not terms.disturbed and row[LAST] < row[LEVEL] + 5.0 * noise and row[KNOWN] >= _YOUNG:
        _learn_scatter(row, x, white, slow)
    row[LEVEL] += row[TREND]
    if terms.frozen or not ordinary or row[UP] > 2.0:
        return
    row[KNOWN] += 1.0
    if row[UP] == 0.0 and row[DOUBT] < 0.5 * white and not (terms.disturbed and residual < -2.0 * noise):
        _learn_wander(row, residual, slow)
    share, reach = 0.0, 2.5 * noise
    if row[DOUBT] > 0.0:
        share, reach = row[DOUBT] / (row[DOUBT] + white), 2.5 * math.sqrt(noise**2 + row[DOUBT])
        row[DOUBT] *= (1.0 - max(share, 2.0 * terms.rate)) * (share > 1e-4)
    step = min(max(residual, -reach), reach)
    row[LEVEL] += max(share, terms.rate) * step
    row[COUNTING] += max(share, terms.rate) * (min(variance, 3.0 * row[COUNTING] or variance) - row[COUNTING])
    if share < 0.2:
        row[TREND] += 0.25 * terms.rate**2 * step
    row[DRIFT] += 0.1 * terms.rate * (row[TREND] - row[DRIFT])
    if terms.noting:
        row[OLDER], row[NEWER] = row[NEWER], row[LEVEL]


@inlined_kernel
def _learn_scatter(row: Floats, x: float, white: float, slow: float) -> None:
    """Only falls are counted, twice: noise has as many of them, and the start of a plume has none."""
    row[SCATTER] += slow * (min(min(x - row[LAST], 0.0) ** 2, 30.0 * white) - row[SCATTER])
    fall = min(2.0 * min(x - row[RECENT], 0.0) ** 2, 30.0 * max(row[SURPRISE], white))
    row[SURPRISE] += slow * (fall - row[SURPRISE])


@inlined_kernel
def _learn_wander(row: Floats, residual: float, slow: float) -> None:
    reach = 4.0 * row[NOISE]
    row[SMOOTH] += _SMOOTHING * (min(max(residual, -reach), reach) - row[SMOOTH])
    row[WANDER] += slow * (row[SMOOTH] ** 2 - row[WANDER])


@kernel
def _follow_dip(row: Floats, x: float, white: float, terms: Terms) -> None:
    """The background waits, so that the way back up is no plume."""
    row[AGE] += 1.0
    if row[TELLING] and row[AGE] < 30.0 and not terms.disturbed:
        _learn_wander(row, x - row[LEVEL], max(terms.rate / _NOISE_MEMORY, 1.0 / row[KNOWN]))
    # An error of the trend must not keep the signal from coming back.
    row[DOUBT] = (math.sqrt(row[DOUBT]) + abs(row[TREND])) ** 2
    back = min(x, row[RECENT]) > row[LEVEL] - row[NOISE] - 2.0 * math.sqrt(row[DOUBT])
    if back and x < row[RECENT] + 0.5 * row[NOISE]:
        row[PHASE], row[DOWN] = QUIET, 0.0
    elif row[AGE] > min(terms.lasting, max(3.0 * row[KNOWN], 0.1 * terms.lasting)):
        _rebase(row, row[RECENT], white)


@kernel
def _follow_tail(row: Floats, residual: float, z: float, terms: Terms) -> None:
    """The test goes on above a tail, which is followed down quickly."""
    row[AGE] += 1.0
    if z < -3.0:
        row[TAIL] += residual + row[NOISE]
    elif row[UP] < 2.0:
        row[TAIL] += 0.2 * residual
    if row[TAIL] < 0.3 * row[NOISE]:
        row[TAIL] = 0.0
    elif row[AGE] > terms.lasting:
        _rebase(row, row[LEVEL] + row[TAIL], 0.1 * row[NOISE] ** 2)


@kernel
def _rebase(row: Floats, level: float, doubt: float) -> None:
    # The variances go with the counts. On the way down they are left to be learnt anew: the safe side.
    gain = max(level / max(row[LEVEL], math.sqrt(row[COUNTING]), 1e-30), 1.0) if row[COUNTING] > 0.0 else 1.0
    row[COUNTING] *= gain
    row[SCATTER] = row[SCATTER] * gain if level > row[LEVEL] else row[SCATTER]
    row[KNOWN] = min(row[KNOWN], 30.0)
    row[LEVEL] = row[NEWER] = row[OLDER] = row[RECENT] = level
    row[DOUBT] = doubt * gain
    row[PHASE] = QUIET
    row[TAIL] = row[TREND] = row[UP] = row[DOWN] = row[SMOOTH] = 0.0


@kernel
def _start_rise(row: Floats, x: float, gradual: bool) -> float:
    run = max(row[UP_RUN], 1.0)
    row[SLACK] = 0.0
    if gradual and run > 2.0 and row[TAIL] == 0.0:
        # The foot of a slow plume has lifted the background before the test could see it.
        row[SLACK] = min(max(row[LEVEL] - row[OLDER], 0.0), 4.0 * row[NOISE])
        row[LEVEL] -= row[SLACK]
        row[TREND] = row[DRIFT]
    row[PHASE], row[AGE] = RISE, 1.0
    row[PEAK] = row[SUM] = x - row[LEVEL] - row[TAIL]
    row[UP] = row[UP_RUN] = row[DOWN] = row[DOWN_RUN] = 0.0
    row[RECENT] = x
    return run


@kernel
def _follow_rise(row: Floats, x: float, terms: Terms) -> None:
    """It ends well below the level that starts one, or at a small share of its own peak."""
    residual, noise = x - row[LEVEL] - row[TAIL], row[NOISE]
    row[AGE] += 1.0
    row[SUM] += residual
    row[PEAK] = max(row[PEAK], residual)
    row[RECENT] += 0.5 * (x - row[RECENT])
    row[DOUBT] = (math.sqrt(row[DOUBT]) + abs(row[DRIFT])) ** 2
    floor = min(max(0.4 * (row[SUM] / row[AGE] - row[SLACK]), 0.8 * noise), 2.0 * noise)
    floor = max(floor + row[SLACK] + max(row[DRIFT], 0.0) * row[AGE], _END_SHARE * row[PEAK])
    row[DOWN] = max(row[DOWN] + min((floor - residual) / noise, _END_THRESHOLD / terms.ending * 1.001), 0.0)
    row[DOWN_RUN] = row[DOWN_RUN] + 1.0 if row[DOWN] > 0.0 else 0.0
    if row[DOWN] > _END_THRESHOLD:
        _leave_rise(row, min(row[RECENT], x + noise))


@kernel
def _leave_rise(row: Floats, level: float) -> None:
    left = level - row[LEVEL]
    row[PHASE], row[AGE], row[DOWN], row[RECENT] = QUIET, 0.0, 0.0, level
    row[TAIL] = left if left > 0.7 * row[NOISE] else 0.0


@kernel
def release(state: Floats, ions: NDArray[np.int64], lasting: bool) -> None:
    """End the rises of `ions`. What is left is a tail or, if `lasting`, the new background."""
    for ion in ions:
        row = state[ion]
        if row[PHASE] == RISE and lasting:
            _rebase(row, row[RECENT], row[NOISE] ** 2)
        elif row[PHASE] == RISE:
            _leave_rise(row, max(row[RECENT], row[LAST]))
