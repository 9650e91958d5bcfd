"""The reagent signal of an instrument that gives intensities and not counts."""

import math

from ptrstream.quantify.reagent import LARGEST_ERROR

_MEMORY_SPECTRA = 50
_FIRST_STEPS = 5
_CLIPPING_SIGMAS = 4.0
_LEAST_VARIANCE = 1e-8


class IntensityReagent:
    """Estimates the error of a reagent intensity from its scatter between spectra.

    The intensity is not averaged. Its noise is mostly that of the ion source, which the other ions share.
    """

    def __init__(self) -> None:
        self._last = math.nan
        self._steps = 0
        self._variance = 0.0

    def add(self, intensity: float, error: float) -> tuple[float, float]:
        """Return the intensity and its relative error, or NaN where there is no signal to speak of."""
        if not 0.0 < intensity < math.inf or error > LARGEST_ERROR * intensity:
            self._last = math.nan
            return math.nan, math.nan
        stated = error / intensity if error > 0.0 else 0.0
        if self._last > 0.0:
            variance = 0.5 * math.log(intensity / self._last) ** 2
            if self._steps >= _FIRST_STEPS:
                # A step of the source is no noise.
                variance = min(
                    variance, _CLIPPING_SIGMAS**2 * max(self._variance, stated**2, _LEAST_VARIANCE)
                )
            self._steps += 1
            self._variance += (variance - self._variance) / min(self._steps, _MEMORY_SPECTRA)
        self._last = intensity
        return intensity, max(stated, math.sqrt(self._variance))
