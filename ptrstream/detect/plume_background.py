"""Choose the level of each ion that a new plume is measured against."""

from collections.abc import Sequence

import numpy as np

from ptrstream.detect.background import background_variance
from ptrstream.detect.ion_state import DIP, FIRST_SPECTRA, RISE, IonStates
from ptrstream.detect.plume import PlumeBackground, WatchedSpectrum
from ptrstream.model import Ints

# The backgrounds are from before the plume's start, by the time that its detection took plus this.
_MARGIN_SPECTRA = 4
# An earlier background that is this far above the present one had a tail on it, which has gone.
_GONE_TAIL_SIGMAS = 3.0
# An ion that is away from its background is measured against its last signals, if there are so many.
_FEWEST_LAST_SPECTRA = 3
# Such a level is less steady than a background. It may change by this share without the new plume.
_UNSTEADY_SHARE = 0.05
# An ion has settled in a dip if the dip is this many times deeper than the scatter of those signals.
_SETTLED_DIP_SIGMAS = 10.0


def background_before(
    states: IonStates,
    spectra: Sequence[WatchedSpectrum],
    run: int,
    risen: Ints,
    smoothing: float,
    tracer: float,
) -> PlumeBackground:
    """Return the backgrounds for a plume that began `run` spectra before the end of `spectra`.

    They are from a little before that, because the plume's first traces have already lifted them.

    Args:
        risen: The ions whose rise has been detected in the last spectrum.
        smoothing: The weight of a new value in the backgrounds.
        tracer: The background of the tracer channel.
    """
    now, has_tail = states["background"] + states["tail"], states["tail"] > 0.0
    earlier = spectra[max(len(spectra) - 2 * run - _MARGIN_SPECTRA, 0)].background
    is_new = np.zeros(now.size, np.bool_)
    is_new[risen] = True
    now_is_better = np.isnan(earlier) | (earlier > now + _GONE_TAIL_SIGMAS * states["noise"])
    now_is_better |= is_new & (states["background_correction"] > 0.0)
    level = np.where(now_is_better, now, earlier)
    # A tail falls, so a later value is better. But that of the last spectrum may have followed the plume.
    level[has_tail] = np.fmin(now, spectra[-run].background)[has_tail]
    already_raised = (states["phase"] == RISE) & ~is_new
    level[(states["spectra"] < FIRST_SPECTRA) | already_raised] = np.nan
    variance = background_variance(states, smoothing)

    if len(spectra) - run >= _FEWEST_LAST_SPECTRA:
        signals = np.array([spectrum.signal for spectrum in spectra[:-run]], np.float64)
        last_level, last_variance = signals.mean(axis=0), signals.var(axis=0)
        depth = states["background"] - last_level
        in_dip = ((states["phase"] == DIP) | is_new) & (depth > _SETTLED_DIP_SIGMAS * np.sqrt(last_variance))
        away = already_raised | (in_dip & (depth > _GONE_TAIL_SIGMAS * states["noise"]))
        level[away] = last_level[away]
        variance[away] = (last_variance + (_UNSTEADY_SHARE * last_level) ** 2)[away]

    drift_per_s = np.maximum(np.abs(states["slow_trend"]), np.abs(states["trend"])) / spectra[-1].duration_s
    white = np.fmin(spectra[-run].variance, states["noise"] ** 2)
    return PlumeBackground(level, variance, drift_per_s, tracer, white, already_raised)
