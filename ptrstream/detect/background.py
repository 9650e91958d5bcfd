"""Follow an ion's background: its level in the air between plumes, with a trend.

This is not the instrument's background, which a zero measures.

Constants without a stated reason are empirical. `tests/benchmarks/plume_day.py` shows what a change does.
A name that ends in SIGMAS is a multiple of the ion's noise.
"""

import math

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.detect.ion_state import DIP, FIRST_SPECTRA, QUIET, CusumSettings, IonState, IonStates
from ptrstream.detect.noise import (
    MATURE_SPECTRA,
    WHITE_IN_SMOOTH,
    noise_smoothing,
    scale_noise,
    update_scatter,
    update_slow_noise,
)
from ptrstream.model import Floats, Ints

# The median of five normal values has about a third of the variance of one value.
_FIRST_MEDIAN_GAIN = 3.0

# Above this cumulative sum a rise may be starting, and the background does not follow the signal.
_SUSPICIOUS_CUSUM = 2.0
# A fall from above this height is the end of a spike, and no noise.
_SPIKE_SIGMAS = 5.0
# A disturbance that lowers the signal by more than this is no slow noise.
_DISTURBED_SIGMAS = 2.0
# The slow noise is measured only while the background's extra variance is below this share of the white one.
_CERTAIN_SHARE = 0.5
# Residuals are clipped here before they move the background.
_CLIP_SIGMAS = 2.5
_CLIP_COUNTING_FACTOR = 3.0
# The trend's weight is this times the square of the background's. That makes the filter critically damped.
_TREND_DAMPING = 0.25
_SLOW_TREND_SHARE = 0.1
# While an uncertain background takes steps of more than this weight, they say nothing about the trend.
_CATCHING_UP_WEIGHT = 0.2
_NEGLIGIBLE_WEIGHT = 1e-4
# The variance of the smoothed background is about this times the smoothing weight times the white variance.
_SMOOTHED_VARIANCE_FACTOR = 0.6

# Only the start of a dip can be slow noise.
_NOISY_DIP_SPECTRA = 30.0
# A dip is over when the signal is back and has stopped climbing by more than this.
_STILL_CLIMBING_SIGMAS = 0.5
# A background that rests on few spectra gives way to a dip sooner: once the dip is this many times older.
_DIP_AGE_FACTOR = 3.0
_SHORTEST_DIP_SHARE = 0.1

_TAIL_SMOOTHING = 0.2
_TAIL_DROP_SIGMAS = 3.0
_TAIL_END_SIGMAS = 0.3
_TAIL_VARIANCE_SHARE = 0.1

# After a step, the estimates count as new again.
_SPECTRA_AFTER_STEP = 30.0
# During a pause, the background may change by this share per second.
_UNSEEN_DRIFT_PER_S = 5e-5
# The air of the last inlet differs from this one's if it is further than this from the background.
_OTHER_GAS_SIGMAS = 4.0


@kernel
def start_background(ion: IonState, signal: float, variance: float) -> None:
    """Collect the first spectra, and start from their median, because a first spectrum is often odd."""
    values = ion.first_signals
    values[int(ion.spectra)] = signal
    ion.spectra += 1.0
    ion.counting_variance = variance if ion.spectra == 1.0 else min(ion.counting_variance, variance)
    if ion.spectra < FIRST_SPECTRA:
        return
    # A bubble sort, because numba is slow to compile np.sort.
    for stop in range(FIRST_SPECTRA - 1, 0, -1):
        for k in range(stop):
            values[k], values[k + 1] = min(values[k], values[k + 1]), max(values[k], values[k + 1])
    # The range of the middle three of five normal values is one standard deviation.
    ion.scatter_variance = ion.jump_variance = max((values[3] - values[1]) ** 2, ion.counting_variance)
    ion.background = ion.saved_background = ion.older_background = ion.recent_signal = values[2]
    ion.extra_variance = ion.scatter_variance / _FIRST_MEDIAN_GAIN
    ion.noise = math.sqrt(ion.scatter_variance)
    ion.last_signal = signal


@inlined_kernel
def update_background(
    ion: IonState, signal: float, variance: float, white: float, ordinary: bool, settings: CusumSettings
) -> None:
    """Update the background and the noise of a quiet ion, by Holt's linear smoothing of clipped residuals.

    Args:
        variance: The counting variance of this signal.
        white: The variance of the white noise.
        ordinary: False for an outlier. The background then only goes on along its trend.
    """
    residual, noise, smoothing = signal - ion.background, ion.noise, settings.smoothing
    noise_weight = max(noise_smoothing(settings), 1.0 / (ion.spectra + 1.0))
    after_spike = not ion.last_signal < ion.background + _SPIKE_SIGMAS * noise
    if ion.spectra >= MATURE_SPECTRA and not settings.disturbed and not after_spike:
        update_scatter(ion, signal, white, noise_weight)
    ion.background += ion.trend
    if settings.frozen or not ordinary or ion.cusum_up > _SUSPICIOUS_CUSUM:
        return
    ion.spectra += 1.0
    pulled_down = settings.disturbed and residual < -_DISTURBED_SIGMAS * noise
    if ion.cusum_up == 0.0 and ion.extra_variance < _CERTAIN_SHARE * white and not pulled_down:
        update_slow_noise(ion, residual, noise_weight)

    # An uncertain background takes larger steps, as in a Kalman filter, and becomes more certain with each.
    gain, limit = 0.0, _CLIP_SIGMAS * noise
    if ion.extra_variance > 0.0:
        gain = ion.extra_variance / (ion.extra_variance + white)
        limit = _CLIP_SIGMAS * math.sqrt(noise**2 + ion.extra_variance)
        ion.extra_variance *= (1.0 - max(gain, 2.0 * smoothing)) * (gain > _NEGLIGIBLE_WEIGHT)
    weight, step = max(gain, smoothing), min(max(residual, -limit), limit)
    ion.background += weight * step
    clipped_variance = min(variance, _CLIP_COUNTING_FACTOR * ion.counting_variance or variance)
    ion.counting_variance += weight * (clipped_variance - ion.counting_variance)
    if gain < _CATCHING_UP_WEIGHT:
        ion.trend += _TREND_DAMPING * smoothing**2 * step
    ion.slow_trend += _SLOW_TREND_SHARE * smoothing * (ion.trend - ion.slow_trend)
    if settings.save_background:
        # At the end of a fall, the trend carries the background below the signal.
        scale_noise(ion, max(ion.background, ion.recent_signal - _CLIP_SIGMAS * noise))
        ion.older_background, ion.saved_background = ion.saved_background, ion.background


@kernel
def follow_dip(ion: IonState, signal: float, white: float, settings: CusumSettings) -> None:
    """Hold the background during a dip, so that the way back up is not taken for a plume."""
    ion.age += 1.0
    if ion.dip_is_noise and ion.age < _NOISY_DIP_SPECTRA and not settings.disturbed:
        weight = max(noise_smoothing(settings), 1.0 / ion.spectra)
        update_slow_noise(ion, signal - ion.background, weight)
    # The held background gets less certain. Else a real trend would keep the signal from coming back to it.
    ion.extra_variance = (math.sqrt(ion.extra_variance) + abs(ion.trend)) ** 2
    is_back = min(signal, ion.recent_signal) > ion.background - ion.noise - 2.0 * math.sqrt(
        ion.extra_variance
    )
    longest = max(_DIP_AGE_FACTOR * ion.spectra, _SHORTEST_DIP_SHARE * settings.step_spectra)
    if is_back and signal < ion.recent_signal + _STILL_CLIMBING_SIGMAS * ion.noise:
        ion.phase, ion.cusum_down = QUIET, 0.0
    elif ion.age > min(settings.step_spectra, longest):
        reset_background(ion, ion.recent_signal, white)


@kernel
def follow_tail(ion: IonState, residual: float, z: float, settings: CusumSettings) -> None:
    """Follow a tail down quickly, so that the test can go on above it.

    Args:
        residual: The signal less the background and the tail.
        z: The same in standard deviations.
    """
    ion.age += 1.0
    if z < -_TAIL_DROP_SIGMAS:
        ion.tail += residual + ion.noise
    elif ion.cusum_up < _SUSPICIOUS_CUSUM:
        ion.tail += _TAIL_SMOOTHING * residual
        # The tail takes up an error of the background, which then must not hide the next plume.
        left = (ion.extra_variance - ion.variance_in_tail) * (1.0 - _TAIL_SMOOTHING) ** 2
        ion.variance_in_tail = ion.extra_variance - left
    if ion.tail < _TAIL_END_SIGMAS * ion.noise:
        ion.tail = 0.0
    elif ion.age > settings.step_spectra:
        reset_background(ion, ion.background + ion.tail, _TAIL_VARIANCE_SHARE * ion.noise**2)


@kernel
def reset_background(ion: IonState, level: float, level_variance: float) -> None:
    """Take `level` as the new background, after a lasting step."""
    # Variances grow with the counts. After a step down they stay until measured anew, which is the safe side.
    growth = 1.0
    if ion.counting_variance > 0.0:
        growth = max(level / max(ion.background, math.sqrt(ion.counting_variance), 1e-30), 1.0)
    ion.counting_variance *= growth
    if level > ion.background:
        ion.scatter_variance *= growth
    ion.spectra = min(ion.spectra, _SPECTRA_AFTER_STEP)
    ion.background = ion.saved_background = ion.older_background = ion.recent_signal = level
    ion.extra_variance = level_variance * growth
    ion.phase = QUIET
    ion.tail = ion.trend = ion.cusum_up = ion.cusum_down = ion.smooth_residual = ion.noise_level = 0.0


@kernel
def catch_up(states: IonStates, ions: Ints, levels: Floats, trends: Floats) -> None:
    """End the rises of the ions with these indices, because their backgrounds have moved.

    `levels` and `trends` are the new backgrounds and their changes per spectrum, in the order of `ions`.
    """
    for k in range(ions.size):
        ion, level = states[ions[k]], levels[k]
        if level > ion.background > ion.noise:
            ion.counting_variance *= level / ion.background
        scale_noise(ion, level)
        ion.background = ion.saved_background = ion.older_background = ion.recent_signal = level
        ion.trend, ion.extra_variance, ion.phase = trends[k], ion.noise**2, QUIET
        ion.tail = ion.cusum_up = ion.cusum_down = ion.up_run = 0.0
        ion.smooth_residual = ion.background_correction = 0.0


def allow_for_pause(states: IonStates, pause_s: float, duration_s: float, smoothing: float) -> None:
    """Make the backgrounds less certain after a pause, and start the cumulative sums again."""
    missed = pause_s / duration_s
    slow = np.maximum(states["smooth_variance"] - WHITE_IN_SMOOTH * states["scatter_variance"], 0.0)
    trend = np.abs(states["trend"]) + np.abs(states["slow_trend"])
    unseen = _UNSEEN_DRIFT_PER_S * pause_s * states["background"]
    states["extra_variance"] += (trend * missed) ** 2 + unseen**2 + slow * missed * smoothing
    for field in ("trend", "slow_trend"):
        states[field] *= math.exp(-_SLOW_TREND_SHARE * smoothing * missed)
    for field in ("cusum_up", "up_run", "cusum_down", "down_run"):
        states[field] = 0.0


def allow_for_other_gas(states: IonStates, last_signal: Floats) -> None:
    """Expect each ion to come gradually from `last_signal`, its value in the gas that was sampled before.

    From above, that is a tail. From below, it is a dip.
    """
    excess = last_signal - states["background"]
    differs = (np.abs(excess) > _OTHER_GAS_SIGMAS * states["noise"]) & (states["spectra"] >= FIRST_SPECTRA)
    states["tail"][differs] = np.maximum(excess[differs], 0.0)
    states["recent_signal"][differs] = last_signal[differs]
    states["phase"][differs] = np.where(excess[differs] > 0.0, QUIET, DIP)
    states["age"][differs] = states["dip_is_noise"][differs] = states["variance_in_tail"][differs] = 0.0


def background_variance(states: IonStates, smoothing: float) -> Floats:
    """Return the variance of each ion's background, shape (ions,)."""
    white = np.maximum(states["scatter_variance"], states["counting_variance"])
    slow = np.maximum(states["smooth_variance"] - WHITE_IN_SMOOTH * white, 0.0)
    variance: Floats = _SMOOTHED_VARIANCE_FACTOR * smoothing * white + slow + states["extra_variance"]
    return variance
