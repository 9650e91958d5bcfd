"""Test each ion for a rise above its background, with a cumulative sum (CUSUM; Page 1954).

With z the signal less the background, in standard deviations, each spectrum does::

    cusum = max(cusum + z - allowance, 0)

and a rise begins when the sum exceeds a threshold. A second sum, of -z, finds dips in the same way.

Constants without a stated reason are empirical. `tests/benchmarks/plume_day.py` shows what a change does.
A name that ends in SIGMAS is a multiple of the ion's noise.
"""

import math

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.detect.background import (
    follow_dip,
    follow_tail,
    reset_background,
    start_background,
    update_background,
)
from ptrstream.detect.ion_state import DIP, FIRST_SPECTRA, QUIET, RISE, CusumSettings, IonState, IonStates
from ptrstream.detect.noise import (
    MATURE_SPECTRA,
    WHITE_JUMP_VARIANCE,
    counting_floor,
    noise_variances,
    update_early_scatter,
)
from ptrstream.model import Floats, Ints, Singles

ALLOWANCE = 1.8
"""In standard deviations of the white noise."""
THRESHOLD = 3.8
"""For ten ions and one spectrum a second."""
_THRESHOLD_IONS = 10.0

# The allowance also covers these multiples of the slow noise, of the background's extra error and of a tail.
_SLOW_ALLOWANCE = 4.8
_EXTRA_ALLOWANCE = 3.0
_TAIL_ALLOWANCE = 0.15
_TAIL_THRESHOLD_FACTOR = 1.15
# Air that varies by more than the first share begins to count as log-normal, and from the second it does so
# fully. Noise above the third share is no turbulence: the background is about zero.
_LEAST_SKEWED, _FULLY_SKEWED, _MOST_SKEWED = 0.03, 0.1, 0.6
# With n spectra behind the estimates, all limits are higher by the factor 1 + a / n + b / n**2.
_CAUTION_A, _CAUTION_B = 3.0, 20.0
# The limits suit a background with this smoothing. One with a shorter memory is noisier itself: its variance
# is about this factor times the smoothing times the white variance.
_USUAL_SMOOTHING, _SHORT_MEMORY_VARIANCE = 0.025, 1.5
# With few counts a plume has a smaller z, which calls for less allowance and a higher threshold.
# Both change with the relative counting error, up to a limit.
_FEW_COUNTS_ALLOWANCE, _FEW_COUNTS_THRESHOLD, _FEW_COUNTS_LIMIT = 0.6, 5.0, 0.3
# A counting variance that has grown this much more than the signal comes from a neighbouring peak.
_NEIGHBOUR_MARGIN = 1.5
# An offset does not average out as noise does, so it counts this many times.
_OFFSET_MARGIN = 2.0

# Within this, a value cannot start either sum. It must stay below the smallest possible allowance.
_ORDINARY_SIGMAS = 1.6
# Beyond the allowance: from here a value is an outlier, and from here a rise or a dip is sudden.
_OUTLIER_SIGMAS, _SUDDEN_SIGMAS = 1.5, 2.0
_RECENT_SMOOTHING = 0.5

# A jump of this many times the usual one starts a rise at once, if it also ends above the background.
_JUMP_FACTOR = 7.0
_JUMP_HEIGHT_SIGMAS = 2.0

# A gradual rise has taken more than this many spectra to reach the threshold.
_GRADUAL_SPECTRA = 2.0
_LARGEST_CORRECTION_SIGMAS = 4.0

# A rise ends below a share of its mean height, kept within a range, or below a small share of its peak.
_END_MEAN_SHARE = 0.4
_END_LOWEST_SIGMAS, _END_HIGHEST_SIGMAS = 0.8, 2.0
_END_PEAK_SHARE = 0.03
_END_THRESHOLD = 4.0
_LEAST_TAIL_SIGMAS = 0.7


def threshold_for(ions: int, duration_s: float) -> float:
    """Return the threshold that keeps false plumes as rare as they are with ten ions at 1 Hz.

    By Siegmund's approximation, the time between false alarms grows as exp(2 * allowance * threshold).
    """
    more_tests = max(ions / _THRESHOLD_IONS, 1.0) * max(1.0 / duration_s, 1.0)
    return THRESHOLD + math.log(more_tests) / (2.0 * ALLOWANCE)


@kernel
def update_ions(
    states: IonStates,
    signals: Floats,
    errors: Floats,
    settings: CusumSettings,
    tested_signals: Singles,
    variances: Singles,
    backgrounds: Singles,
    new_rise_spectra: Floats,
) -> int:
    """Update every ion's state with one spectrum, and return how many ions begin a rise.

    All arrays have the shape (ions,). The last four are outputs. For an ion that cannot be tested in this
    spectrum, the first three of them are NaN.

    Args:
        signals: The normalised count rates. NaN is skipped.
        errors: Their stated errors.
        tested_signals: A copy of `signals`.
        variances: The white variance of each signal.
        backgrounds: The background plus any tail. NaN during a rise.
        new_rise_spectra: For a rise that is detected now, the number of spectra it has lasted. Else 0.
    """
    rises = 0
    for k in range(signals.size):
        ion, signal = states[k], signals[k]
        new_rise_spectra[k] = 0.0
        tested_signals[k] = variances[k] = backgrounds[k] = np.nan
        if not math.isfinite(signal):
            continue
        variance = errors[k] ** 2 if math.isfinite(errors[k]) else ion.counting_variance
        variance = max(variance, counting_floor(signal, settings))
        if ion.spectra < FIRST_SPECTRA:
            start_background(ion, signal, variance)
            continue
        white, slow = noise_variances(ion, settings)
        ion.noise = math.sqrt(white + slow)
        tested_signals[k] = signal
        variances[k] = white
        if variance > ion.counting_variance > 0.0:
            variances[k] += (variance - ion.counting_variance) * max(white / ion.counting_variance, 1.0)
        if ion.spectra < MATURE_SPECTRA:
            update_early_scatter(ion, signal, white)
        if ion.phase == RISE:
            _follow_rise(ion, signal, settings)
            ion.last_signal = signal
            continue
        backgrounds[k] = ion.background + ion.tail
        # None of the four is ever negative.
        at_rest = ion.phase + ion.tail + ion.cusum_up + ion.cusum_down == 0.0
        if at_rest and (signal - ion.background) ** 2 < _ORDINARY_SIGMAS**2 * white:
            # A short cut for nearly all values: the test would find nothing.
            ion.up_run = ion.down_run = 0.0
            update_background(ion, signal, variance, white, True, settings)
            ion.recent_signal += _RECENT_SMOOTHING * (signal - ion.recent_signal)
        else:
            new_rise_spectra[k] = _test(ion, signal, variance, white, slow, settings)
            rises += new_rise_spectra[k] > 0.0
        ion.last_signal = signal
    return rises


@kernel
def _test(
    ion: IonState, signal: float, variance: float, white: float, slow: float, settings: CusumSettings
) -> float:
    """Test one ion that is not in a rise. Return the number of spectra that a new rise has lasted, or 0."""
    expected = ion.background + ion.tail
    residual, white_sigma = signal - expected, math.sqrt(white)
    sigma, counting_error = _residual_error(ion, signal, variance, white)
    z = residual / sigma
    if residual > 0.0:
        z = min(z, _without_skew(ion, residual, expected) / white_sigma)
    extra_variance = ion.extra_variance
    if ion.tail > 0.0:
        extra_variance = max(extra_variance - ion.variance_in_tail, 0.0)

    caution = 1.0 + _CAUTION_A / ion.spectra + _CAUTION_B / ion.spectra**2
    caution *= math.sqrt(1.0 + _SHORT_MEMORY_VARIANCE * max(settings.smoothing - _USUAL_SMOOTHING, 0.0))
    other_variance = (
        _SLOW_ALLOWANCE**2 * slow + _EXTRA_ALLOWANCE**2 * extra_variance + (_TAIL_ALLOWANCE * ion.tail) ** 2
    )
    white_allowance = ALLOWANCE - _FEW_COUNTS_ALLOWANCE * counting_error
    allowance = caution * math.sqrt(white_allowance**2 + other_variance / white)
    threshold = caution * (settings.threshold + _FEW_COUNTS_THRESHOLD * counting_error**2)
    if ion.tail > 0.0:
        threshold *= _TAIL_THRESHOLD_FACTOR

    # In air with much slow noise, a jump from one spectrum to the next stands out long before the level does.
    jump = (signal - ion.recent_signal - max(ion.trend, 0.0) / _RECENT_SMOOTHING) * white_sigma / sigma
    usual_jump = math.sqrt(max(ion.jump_variance, WHITE_JUMP_VARIANCE * white) + extra_variance)
    jumped = (
        jump > caution * _JUMP_FACTOR * usual_jump
        and residual > _JUMP_HEIGHT_SIGMAS * ion.noise
        and ion.phase == QUIET
    )
    if not 0.0 < residual < settings.source_surge * expected:
        ion.cusum_up = max(ion.cusum_up + z - allowance, 0.0)
        ion.up_run = ion.up_run + 1.0 if ion.cusum_up > 0.0 else 0.0
        if ion.cusum_up > threshold or jumped:
            return _start_rise(ion, signal, z < allowance + _SUDDEN_SIGMAS and not jumped)

    if ion.tail > 0.0:
        follow_tail(ion, residual, z, settings)
    else:
        ion.cusum_down = max(ion.cusum_down - z - allowance, 0.0)
        ion.down_run = ion.down_run + 1.0 if ion.cusum_down > 0.0 else 0.0
        if ion.phase == QUIET and ion.cusum_down > threshold:
            ion.phase, ion.age = DIP, 0.0
            ion.dip_is_noise = z > -allowance - _SUDDEN_SIGMAS and not settings.disturbed
        if ion.phase == DIP:
            follow_dip(ion, signal, white, settings)
        else:
            update_background(ion, signal, variance, white, abs(z) < allowance + _OUTLIER_SIGMAS, settings)
    ion.recent_signal += _RECENT_SMOOTHING * (signal - ion.recent_signal)
    return 0.0


@inlined_kernel
def _without_skew(ion: IonState, residual: float, expected: float) -> float:
    """Return a positive residual on a scale on which the noise is symmetric.

    The highs of turbulent air lie further from the mean than its lows, but not so in the logarithm.
    """
    air_variance = ion.noise**2 - ion.counting_variance
    if not (
        expected > 0.0 and (_LEAST_SKEWED * expected) ** 2 < air_variance < (_MOST_SKEWED * expected) ** 2
    ):
        return residual
    weight = min((math.sqrt(air_variance) / expected - _LEAST_SKEWED) / (_FULLY_SKEWED - _LEAST_SKEWED), 1.0)
    weight *= air_variance / ion.noise**2
    return residual + weight * (expected * math.log1p(residual / expected) - residual)


@inlined_kernel
def _residual_error(ion: IonState, signal: float, variance: float, white: float) -> tuple[float, float]:
    """Return the standard deviation of the residual, and the background's relative counting error."""
    own_growth, from_neighbour, counting_error = 1.0, 0.0, 0.0
    if ion.counting_variance > 0.0:
        counting_sigma = math.sqrt(min(ion.counting_variance, white))
        level = max(ion.background, counting_sigma)
        signal_growth = 1.0 + max(signal - ion.background, 0.0) / level
        variance_growth = max(variance / ion.counting_variance, 1.0)
        own_growth = min(variance_growth, signal_growth)
        from_neighbour = max(variance_growth - _NEIGHBOUR_MARGIN * signal_growth, 0.0)
        if white < ion.counting_variance:
            # The rest of the stated error is an offset. It is steady only as long as the neighbour is.
            offset = math.sqrt(ion.counting_variance) * (math.sqrt(variance_growth) - 1.0)
            from_neighbour += (_OFFSET_MARGIN * offset) ** 2 / white
        counting_error = min(counting_sigma / level, _FEW_COUNTS_LIMIT)
    # Going a third of the way from the error at the background to the error at the new level makes z
    # the root of Poisson's deviance, which is nearly normal even for a few counts.
    sigma = (2.0 + math.sqrt(own_growth)) / 3.0 * math.sqrt(white * (1.0 + from_neighbour))
    return sigma, counting_error


@kernel
def _start_rise(ion: IonState, signal: float, gradual: bool) -> float:
    """Begin a rise, and return the number of spectra that it has already lasted."""
    run = max(ion.up_run, 1.0)
    ion.background_correction = 0.0
    if gradual and run > _GRADUAL_SPECTRA and ion.tail == 0.0:
        # The start of a slow plume has lifted the background before the test could see it.
        lifted = max(ion.background - ion.older_background, 0.0)
        ion.background_correction = min(lifted, _LARGEST_CORRECTION_SIGMAS * ion.noise)
        ion.background -= ion.background_correction
        ion.trend = ion.slow_trend
    ion.phase, ion.age = RISE, 1.0
    ion.rise_peak = ion.rise_sum = signal - ion.background - ion.tail
    ion.cusum_up = ion.up_run = ion.cusum_down = ion.down_run = 0.0
    ion.recent_signal = signal
    return run


@kernel
def _follow_rise(ion: IonState, signal: float, settings: CusumSettings) -> None:
    """Follow a rise. A cumulative sum of how far the signal is below the end level decides its end."""
    excess, noise, correction = signal - ion.background - ion.tail, ion.noise, ion.background_correction
    ion.age += 1.0
    ion.rise_sum += excess
    ion.rise_peak = max(ion.rise_peak, excess)
    ion.recent_signal += _RECENT_SMOOTHING * (signal - ion.recent_signal)
    ion.extra_variance = (math.sqrt(ion.extra_variance) + abs(ion.slow_trend)) ** 2

    end_level = _END_MEAN_SHARE * (ion.rise_sum / ion.age - correction)
    end_level = min(max(end_level, _END_LOWEST_SIGMAS * noise), _END_HIGHEST_SIGMAS * noise)
    end_level = max(
        end_level + correction + max(ion.slow_trend, ion.trend, 0.0) * ion.age,
        _END_PEAK_SHARE * ion.rise_peak,
    )
    # With steps of this size, the sum just passes the threshold after `end_spectra` spectra.
    largest_step = _END_THRESHOLD / settings.end_spectra * 1.001
    ion.cusum_down = max(ion.cusum_down + min((end_level - excess) / noise, largest_step), 0.0)
    ion.down_run = ion.down_run + 1.0 if ion.cusum_down > 0.0 else 0.0
    if ion.cusum_down > _END_THRESHOLD:
        _end_rise(ion, min(ion.recent_signal, signal + noise))


@kernel
def _end_rise(ion: IonState, level: float) -> None:
    """End a rise. What `level` still has above the background becomes the tail."""
    excess = level - ion.background
    ion.phase, ion.age, ion.cusum_down, ion.recent_signal = QUIET, 0.0, 0.0, level
    ion.variance_in_tail = 0.0
    ion.tail = excess if excess > _LEAST_TAIL_SIGMAS * ion.noise else 0.0


@kernel
def end_rises(states: IonStates, ions: Ints, is_step: bool) -> None:
    """End the rises of the ions with these indices.

    Their present signal becomes the new background if `is_step`, and else a tail.
    """
    for k in ions:
        ion = states[k]
        if ion.phase == RISE and is_step:
            reset_background(ion, ion.recent_signal, ion.noise**2)
        elif ion.phase == RISE:
            _end_rise(ion, max(ion.recent_signal, ion.last_signal))
