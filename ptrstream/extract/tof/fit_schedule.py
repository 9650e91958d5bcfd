"""Decide which spectra go into the running sum, and when the peak model is fitted to it again.

A fit is due whenever the ions in the sum have doubled, and at fixed times of the clock in the data. So runs
that start at different spectra come to fit the very same ones. The constants are empirical.
"""

import math

from ptrstream.model import Spectrum

# The fixed times are about as far apart as the longer of these two.
_PERIOD_SPECTRA = 200
_PERIOD_S = 60.0
# A period that would end after fewer spectra goes on to the next fixed time.
_LEAST_SPECTRA_IN_PERIOD = 16
# A little under 2, so that twice as many spectra count as doubled in spite of noise.
_DOUBLED = 1.9
# With this many ions in the peak shape, only one spectrum in so many is added to the sum. That saves time.
_ENOUGH_SHAPE_IONS = 3e5
_ONE_SPECTRUM_IN = 8
_SPECTRA_BEFORE_SKIPPING = 32
# A change of the peak widths restarts the sum at most this often.
_SPECTRA_BETWEEN_RESTARTS = 8


class FitSchedule:
    """Counts spectra and ions since the last fit, and since the running sum was last restarted."""

    def __init__(self) -> None:
        self.has_enough_ions = False
        """Whether the peak shape is so well known that the sum can do with fewer spectra."""
        self._ions_at_last_fit = 0.0
        self._period_number = math.nan
        self._spectra_in_period = 0
        self._spectra_since_restart = 0

    def count_spectrum(self) -> None:
        """Call this once for each spectrum, before the questions about it."""
        self._spectra_in_period += 1
        self._spectra_since_restart += 1

    def may_skip_spectrum(self) -> bool:
        """Return whether the sum can do without this spectrum."""
        is_settled = self.has_enough_ions and self._spectra_since_restart > _SPECTRA_BEFORE_SKIPPING
        return is_settled and self._spectra_in_period % _ONE_SPECTRUM_IN != 0

    def period_ends(self, spectrum: Spectrum) -> bool:
        """Return whether a fixed time has passed with this spectrum. If so, the next period starts."""
        # A power of two, so that jitter in the duration does not change it.
        period_s = 2.0 ** round(math.log2(max(_PERIOD_SPECTRA * spectrum.duration_s, _PERIOD_S)))
        last, self._period_number = self._period_number, spectrum.time_ns * 1e-9 // period_s
        time_has_passed = last != self._period_number and self._spectra_in_period >= _LEAST_SPECTRA_IN_PERIOD
        clock_is_stuck = self._spectra_in_period * spectrum.duration_s > 2.0 * period_s
        if time_has_passed or clock_is_stuck:
            self._spectra_in_period = 0
            return True
        return False

    def has_doubled(self, ions_in_sum: float) -> bool:
        """Return whether the sum holds twice the ions that it held at the last fit."""
        return ions_in_sum > _DOUBLED * self._ions_at_last_fit

    def may_restart(self) -> bool:
        """Return whether the sum is old enough to be restarted for a change of the peak widths."""
        return self._spectra_since_restart >= _SPECTRA_BETWEEN_RESTARTS

    def note_restart(self) -> None:
        """Call this when the sum has been emptied because its spectra no longer fit together."""
        self._ions_at_last_fit = 0.0
        self._spectra_since_restart = 0

    def note_fit(self, ions_in_sum: float) -> None:
        """Call this after each fit, whether or not it gave a model."""
        self._ions_at_last_fit = ions_in_sum

    def note_shape(self, ions_in_shape: float) -> None:
        """Call this when a peak shape is taken into use."""
        self.has_enough_ions = ions_in_shape >= _ENOUGH_SHAPE_IONS

    def ask_for_fit(self) -> None:
        """Make a fit due at the next spectrum, even if the sum is empty."""
        self._ions_at_last_fit = -1.0
