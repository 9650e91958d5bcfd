"""Tell a gentle plume from the daily cycle of a compound such as isoprene.

At sunrise the signal may climb faster than the background follows, and at first that looks like a plume. So a
rise that is slow enough for a daily cycle is recorded, but announced only when it does what no daily cycle
does: it gets fast, or it soon stops climbing.

A height is the signal above the level before the rise, where that level goes on along its earlier trend. A
rate of climb is a share of that level per second. Constants without a stated reason are empirical.
"""

from typing import NamedTuple

import numpy as np

from ptrstream.detect.ion_state import IonStates
from ptrstream.model import Floats, Ints, Mask

# A half sine wave of 12 hours that rises from a flat night to 70 times its level begins at this rate.
_FASTEST_CYCLE_PER_S = 5e-3
# A cycle that climbs faster than this is hours from its top, so it does not stop climbing within minutes.
_FAR_FROM_TOP_PER_S = 3e-4
# A rise has stopped climbing if its mean slope has fallen to this share of the largest one so far.
_STOPPED_SHARE = 0.7
# The largest slope is the largest of many noisy ones, so it counts less this many errors.
_STEEPEST_SIGMAS = 3.5
# The test for a rise does not respond below this height.
_LOWEST_RISE_SIGMAS = 2.0
# The level before a rise is the mean of this many spectra.
_BASE_SPECTRA = 3
# Noise may add the first step to a cycle's climb. It may add the second if the climb is large, or if the mean
# of the spectra that lead up to the rise was already above the background.
_SMALL_STEP_SIGMAS, _STEP_SIGMAS = 1.5, 3.0
_LEAD_SPECTRA, _RAISED_SIGMAS = 8, 0.8
# A step is told from the corner at sunrise within this many spectra, by this difference in chi squared.
_STEP_SPECTRA, _STEP_CHI_SQUARED = 8, 7.0
# A plume on top of the rise begins with a step of this many times the mean slope, plus so many sigmas.
_JUMP_SLOPES, _JUMP_SIGMAS = 3.0, 6.0


class RiseStart(NamedTuple):
    """How the rises of some ions began. The arrays have one entry for each of these ions."""

    base: Floats
    base_ns: Ints
    trend_per_s: Floats
    """The level before the rise, its time, and its trend."""
    signal: Floats
    step_sums: Floats
    """Shape (3, ions): the number of spectra in the rise, and the sums of h and k * h for the height h in the
    k-th of them. NaN if the rise did not begin from the background."""
    is_gentle: Mask
    """Whether a daily cycle may have caused the rise."""
    is_end_of_fall: Mask
    """Whether the signal has only stopped falling, as at dusk, while the background has gone on."""


def rise_start(
    states: IonStates, signals: Floats, times_ns: Ints, runs: Ints, duration_s: float, memory_s: float
) -> RiseStart:
    """Describe the rises that have just been detected.

    Args:
        states: The records of the risen ions.
        signals: Their latest signals, shape (spectra, ions).
        times_ns: The time of each of those spectra.
        runs: The number of spectra that each rise has lasted.
        duration_s: The usual duration of a spectrum.
        memory_s: How long the background remembers.
    """
    spectra, signal = len(signals), states["last_signal"]
    # Row k holds the spectrum that lies k before each rise. The oldest one stands in for any missing.
    before = np.maximum(spectra - runs - 1 - np.arange(_LEAD_SPECTRA)[:, None], 0)
    base = np.take_along_axis(signals, before[:_BASE_SPECTRA], axis=0).mean(axis=0)
    base_ns = times_ns[before[_BASE_SPECTRA // 2]]
    trend_per_s = np.maximum(states["trend"], 0.0) / duration_s
    heights = signals - base - trend_per_s * (times_ns[:, None] - base_ns) * 1e-9
    in_run = np.arange(spectra)[:, None] >= spectra - runs
    run_heights, run_spectra = np.where(in_run, heights, 0.0), in_run.sum(axis=0)
    step = run_heights.sum(axis=0) / run_spectra

    level = states["background"] + states["tail"] + states["background_correction"]
    level_at_base = level - trend_per_s * (times_ns[-1] - base_ns) * 1e-9
    lead = base + np.take_along_axis(heights, before, axis=0).mean(axis=0)
    noise = states["noise"]
    was_raised = lead > level_at_base + _RAISED_SIGMAS * noise
    fastest = _FASTEST_CYCLE_PER_S * np.maximum(level, 0.0)
    climb = fastest * (in_run * (times_ns[:, None] - times_ns[before[0]])).sum(axis=0) * 1e-9 / run_spectra
    is_steep = climb > _LOWEST_RISE_SIGMAS * noise
    from_noise = np.where(was_raised | is_steep, _STEP_SIGMAS, _SMALL_STEP_SIGMAS) * noise
    growth = np.where(is_steep, np.clip(signal / np.maximum(base, noise), 1.0, 2.0), 1.0)
    # The background lags behind a cycle by less than the climb in twice its memory.
    within_reach = np.maximum(signal - level, _LOWEST_RISE_SIGMAS * noise) <= 2.0 * fastest * memory_s
    is_gentle = (step <= climb + growth * from_noise) & within_reach & (base > 0.0)
    is_no_higher = (step < 0.0) | ((step < from_noise) & (base < states["older_background"]))
    is_end_of_fall = (states["trend"] < 0.0) & is_no_higher
    sums = np.array([run_spectra, run_heights.sum(axis=0), (run_heights * in_run.cumsum(axis=0)).sum(axis=0)])
    sums[:, was_raised] = np.nan
    return RiseStart(base, base_ns, trend_per_s, signal, sums, is_gentle, is_end_of_fall)


class GentleRise:
    """The ions of a plume that is not yet announced. The arrays have one entry for each watched ion."""

    def __init__(self, size: int) -> None:
        self.is_sudden = False
        """Whether an ion has shown that it is in no daily cycle. It may still be the ion source."""
        self.last_signal = np.full(size, np.nan)
        self.slope_per_s = np.zeros(size)
        """The mean slope of the signal, from before the rise up to `last_signal`."""
        self._base, self._base_ns = np.full(size, np.nan), np.zeros(size, np.int64)
        self._trend_per_s, self._step_sums = np.zeros(size), np.full((3, size), np.nan)
        """These four are as in `RiseStart`."""
        self._highest_signal = np.zeros(size)
        self._steepest = np.zeros(size)
        """The largest mean slope of the height that noise cannot explain, in signal per second."""

    def add(self, ions: Ints, start: RiseStart) -> None:
        """Begin to follow these ions, for which `start` was measured."""
        self._base[ions], self._base_ns[ions] = start.base, start.base_ns
        self._trend_per_s[ions] = self.slope_per_s[ions] = start.trend_per_s
        self.last_signal[ions] = self._highest_signal[ions] = start.signal
        self._step_sums[:, ions], self._steepest[ions] = start.step_sums, 0.0

    def jumped(self, states: IonStates, ions: Ints, duration_s: float) -> Ints:
        """Return those of the ions on whose rise a plume has begun in the latest spectrum."""
        step = states["last_signal"][ions] - self.last_signal[ions]
        usual_step = _JUMP_SLOPES * np.abs(self.slope_per_s[ions]) * duration_s
        has_jumped: Mask = step > usual_step + _JUMP_SIGMAS * self._noise(states, ions)
        return ions[has_jumped]

    def update(self, states: IonStates, ions: Ints, now_ns: int) -> None:
        """Take up the latest spectrum of these ions, and set `is_sudden` if one is in no daily cycle."""
        signal, base = states["last_signal"][ions], self._base[ions]
        seconds = np.maximum(now_ns - self._base_ns[ions], 1) * 1e-9
        self.last_signal[ions], self.slope_per_s[ions] = signal, (signal - base) / seconds
        self._highest_signal[ions] = np.maximum(self._highest_signal[ions], signal)
        noise, slope = self._noise(states, ions), self.slope_per_s[ions] - self._trend_per_s[ions]
        steepest = np.maximum(self._steepest[ions], slope - _STEEPEST_SIGMAS * noise / seconds)
        self._steepest[ions] = steepest
        has_stopped = slope + noise / seconds < _STOPPED_SHARE * steepest
        has_stopped &= steepest > _FAR_FROM_TOP_PER_S * base
        is_fast = steepest > _FASTEST_CYCLE_PER_S * base
        self.is_sudden |= bool((has_stopped | is_fast | self._is_step(ions, slope * seconds, noise)).any())

    def _is_step(self, ions: Ints, height: Floats, noise: Floats) -> Mask:
        """Return whether a step fits the first spectra of each rise clearly better than a ramp does."""
        spectra, height_sum, height_moment = self._step_sums[:, ions]
        sums = spectra + 1.0, height_sum + height, height_moment + (spectra + 1.0) * height
        spectra, height_sum, height_moment = self._step_sums[:, ions] = sums
        # What each least-squares fit takes off the sum of the squared heights. The ramp starts in the middle
        # of the base, so it is proportional to k + 1.
        ramp_squares = (spectra + 1.0) * (spectra + 2.0) * (2.0 * spectra + 3.0) / 6.0 - 1.0
        by_step, by_ramp = height_sum**2 / spectra, (height_moment + height_sum) ** 2 / ramp_squares
        is_step: Mask = (by_step - by_ramp > _STEP_CHI_SQUARED * noise**2) & (spectra <= _STEP_SPECTRA)
        return is_step

    def _noise(self, states: IonStates, ions: Ints) -> Floats:
        """Return the noise at the level that the rise has reached. That of turbulent air is proportional."""
        noise = states["noise"][ions]
        grown: Floats = noise * np.maximum(self._highest_signal[ions] / np.fmax(self._base[ions], noise), 1.0)
        return grown
