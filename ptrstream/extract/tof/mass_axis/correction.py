"""A smooth correction for a mass axis that is no pure power law."""

from dataclasses import dataclass

import numpy as np

from ptrstream.model import Floats


@dataclass(frozen=True, slots=True, eq=False)
class AxisCorrection:
    """How far from the power law the ions arrive. Between the knots it is linear, and beyond them level."""

    mz: Floats
    """(knots,) rising."""
    shift_ppm: Floats
    """(knots,) positive where an ion looks heavier than it is."""
    error_ppm: Floats
    """(knots,) how far a listed ion may still lie from its corrected place, as one standard deviation."""

    @classmethod
    def none(cls, error_ppm: float) -> AxisCorrection:
        """Return the correction of an axis that is taken to be a pure power law."""
        return cls(np.ones(1), np.zeros(1), np.array([error_ppm]))

    def apparent_mz(self, mz: Floats) -> Floats:
        """Return the m/z that the power law gives for ions whose true m/z is `mz`."""
        return mz * (1.0 + 1e-6 * np.interp(mz, self.mz, self.shift_ppm))

    def true_mz(self, apparent_mz: Floats) -> Floats:
        """Return the true m/z of peaks that the power law puts at `apparent_mz`."""
        return apparent_mz / (1.0 + 1e-6 * np.interp(apparent_mz, self.mz, self.shift_ppm))

    def error_ppm_at(self, mz: Floats) -> Floats:
        """Return the error of the corrected axis at each m/z."""
        return np.interp(mz, self.mz, self.error_ppm)
