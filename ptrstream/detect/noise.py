"""Estimate the noise of an ion's background.

The noise has two parts. White noise is independent from one spectrum to the next, as counting noise is.
Slow noise is the real variation of the air over several spectra.

Constants without a stated reason are empirical. `tests/benchmarks/plume_day.py` shows what a change does.
"""

import math

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.detect.ion_state import FIRST_SPECTRA, RISE, CusumSettings, IonState

MATURE_SPECTRA = 100.0
"""Until the estimates rest on this many spectra, they count as new, and are treated with more care."""
WHITE_IN_SMOOTH = 0.175
"""The share of the white variance that is left in `smooth_variance`, with a margin for its error."""
WHITE_JUMP_VARIANCE = 1.4
"""White noise alone gives jumps of about this many times its variance."""

# The estimates remember this many times longer than the background does, and at least so many spectra.
_NOISE_MEMORY, _FEWEST_NOISE_SPECTRA = 25.0, 1000.0
_RESIDUAL_SMOOTHING = 0.25
# The measured scatter replaces the counting variance when it is larger by this many standard errors.
_SCATTER_SIGMAS = 2.0
# It does so too when, even with more standard errors added, it is below this share of the stated variance.
_STEADY_SIGMAS, _STEADY_SHARE = 3.0, 0.7
# The relative variance of the measured scatter is this number over the number of spectra.
_SCATTER_RELATIVE_VARIANCE = 5.0
_LEAST_RELATIVE_NOISE = 1e-4
_LEAST_VARIANCE = 1e-30
# Air counts as variable if its scatter exceeds the counting variance by this share.
_VARIABLE_AIR_SHARE = 0.5
# At the start, the slow variance of such air is taken to be this many times its excess scatter.
_FIRST_SLOW_FACTOR = 3.0

# One outlier must not spoil an estimate, so what goes into it is clipped.
_CLIP_VARIANCES = 30.0
_CLIP_SIGMAS = 4.0

# While the estimates are new, these limits separate steps of noise from the flanks of plumes.
_SURE_PLUME_SIGMAS = 15.0
_STILL_RAISED_SIGMAS = 2.0
_SPIKE_SIGMAS = 3.0


@inlined_kernel
def noise_smoothing(settings: CusumSettings) -> float:
    """Return the weight of a new value in noise estimates that are no longer new."""
    return min(settings.smoothing / _NOISE_MEMORY, 1.0 / _FEWEST_NOISE_SPECTRA)


@inlined_kernel
def counting_floor(signal: float, settings: CusumSettings) -> float:
    """Return the variance of the ions counted in this signal, and at least that of one ion.

    A stated error may be far below one ion. But the next ion that comes is a whole one, and is no plume.
    """
    return max(signal, settings.one_ion) * settings.one_ion


@inlined_kernel
def noise_variances(ion: IonState, settings: CusumSettings) -> tuple[float, float]:
    """Return the variances of the white noise and of the slow noise.

    The white noise is the stated error, unless the measured scatter clearly differs from it.
    """
    spectra = min(ion.spectra, 2.0 / noise_smoothing(settings))
    white = ion.counting_variance
    excess = max(ion.scatter_variance - white, 0.0)
    if excess**2 * spectra > _SCATTER_SIGMAS**2 * _SCATTER_RELATIVE_VARIANCE * white**2:
        white = ion.scatter_variance
    elif (
        ion.scatter_variance < _STEADY_SHARE * white and spectra >= MATURE_SPECTRA and settings.one_ion > 0.0
    ):
        # Beside a large peak, a part of the stated error is a steady offset, which hides no rise.
        floor = counting_floor(ion.background, settings)
        if floor < _STEADY_SHARE * white:
            margin = 1.0 + _STEADY_SIGMAS * math.sqrt(_SCATTER_RELATIVE_VARIANCE / spectra)
            white = min(max(margin * ion.scatter_variance, floor), white)
    beyond_counting = white - ion.counting_variance
    least_noise = max(settings.reagent_error, _LEAST_RELATIVE_NOISE) * ion.background
    white = max(white, least_noise**2, _LEAST_VARIANCE)
    slow = max(ion.smooth_variance - WHITE_IN_SMOOTH * white, 0.0)
    if beyond_counting > _VARIABLE_AIR_SHARE * ion.counting_variance:
        # Variable air shows its full range only after some time, so an early estimate is too low.
        early = max(1.0 - spectra / (2.0 * MATURE_SPECTRA), 0.0)
        slow = slow * (1.0 + MATURE_SPECTRA / spectra) + _FIRST_SLOW_FACTOR * early**3 * beyond_counting
    return white, slow


@kernel
def scale_noise(ion: IonState, level: float) -> None:
    """Let the noise estimates follow a change of the background, which they would take hours to learn.

    The variance of counting grows with the level, and that of turbulent air with its square.
    `counting_variance` must already be that of the new level.
    """
    # The counting error keeps a level near zero from making the ratio wild.
    level = max(level, 0.0) + math.sqrt(max(ion.counting_variance, _LEAST_VARIANCE))
    growth = level / ion.noise_level if ion.noise_level > 0.0 else 1.0
    ion.noise_level = level
    counting = ion.counting_variance / growth
    ion.scatter_variance = _scaled(ion.scatter_variance, counting, growth)
    ion.jump_variance = _scaled(ion.jump_variance, WHITE_JUMP_VARIANCE * counting, growth)
    ion.smooth_variance = _scaled(ion.smooth_variance, WHITE_IN_SMOOTH * counting, growth)


@inlined_kernel
def _scaled(variance: float, from_counting: float, growth: float) -> float:
    return growth * min(variance, from_counting) + growth**2 * max(variance - from_counting, 0.0)


@inlined_kernel
def update_early_scatter(ion: IonState, signal: float, white: float) -> None:
    """Update the white noise while the estimates are new, even during a rise or a dip.

    A first guess that is too low keeps an ion in false rises and dips, where it would never be corrected.
    """
    now_sigmas = (signal - ion.background) / ion.noise
    last_sigmas = (ion.last_signal - ion.background) / ion.noise
    if ion.phase == RISE:
        is_noise = now_sigmas > _STILL_RAISED_SIGMAS and ion.cusum_down == 0.0
    else:
        is_noise = last_sigmas < _SPIKE_SIGMAS or ion.age > 0.0 or ion.cusum_up > 0.0
    if is_noise and last_sigmas < _SURE_PLUME_SIGMAS:
        ion.early_steps += 1.0
        update_scatter(ion, signal, white, 1.0 / min(ion.early_steps + FIRST_SPECTRA, MATURE_SPECTRA))


@inlined_kernel
def update_scatter(ion: IonState, signal: float, white: float, weight: float) -> None:
    """Add one spectrum, with `weight`, to the running means of the white noise and of the usual jump.

    Only falls are counted, and they count twice. Noise falls as often as it rises, but a starting plume
    only rises, so it does not inflate the estimates.
    """
    step = min(min(signal - ion.last_signal, 0.0) ** 2, _CLIP_VARIANCES * white)
    ion.scatter_variance += weight * (step - ion.scatter_variance)
    jump = min(
        2.0 * min(signal - ion.recent_signal, 0.0) ** 2, _CLIP_VARIANCES * max(ion.jump_variance, white)
    )
    ion.jump_variance += weight * (jump - ion.jump_variance)


@inlined_kernel
def update_slow_noise(ion: IonState, residual: float, weight: float) -> None:
    """Add one residual (the signal less the background), with `weight`, to the estimate of the slow noise."""
    limit = _CLIP_SIGMAS * ion.noise
    ion.smooth_residual += _RESIDUAL_SMOOTHING * (min(max(residual, -limit), limit) - ion.smooth_residual)
    ion.smooth_variance += weight * (ion.smooth_residual**2 - ion.smooth_variance)
