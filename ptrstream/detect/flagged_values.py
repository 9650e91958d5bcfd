"""What the flags of an ion mean for a plume.

Every flagged value is reported, with its flags. But a value that may be far off enters no ratio, and one that
may belong to another ion starts no plume.
"""

import numpy as np

from ptrstream.detect.cusum import end_rises
from ptrstream.detect.ion_state import RISE, IonStates
from ptrstream.model import Flag, FlagBits, Floats, Ints, Mask

OUT_OF_RANGE = (Flag.SATURATED | Flag.NONLINEAR).value
FAR_OFF = OUT_OF_RANGE | Flag.INTERFERENCE.value
"""With these flags, the stated error says nothing about how wrong a value is."""

# A saturated peak passes its flag on to the small peaks that it overlaps, and those may be too high. An ion
# is saturated itself if it has at least this share of the largest saturated count rate.
_SATURATED_SHARE = 0.2
# Near its limit the test of the peak shape flickers, so an interference counts for this many more spectra.
_INTERFERENCE_LINGERS_SPECTRA = 2
# For this many spectra after an interference, the ion's earlier values are no guide to its background.
_UNRELIABLE_HISTORY_SPECTRA = 16


def lower_limits(cps: Floats, flags: FlagBits) -> Mask:
    """Return which count rates are only lower limits. All arrays have the shape (columns,)."""
    saturated = (flags & Flag.SATURATED.value > 0) & np.isfinite(cps)
    limits: Mask = saturated & (cps >= _SATURATED_SHARE * cps.max(where=saturated, initial=0.0))
    return limits


def has_interference(flags: FlagBits) -> Mask:
    """Return which values may belong to another ion.

    A peak beyond the detector's range has a wrong shape too, but it is certainly large.
    """
    found: Mask = flags & FAR_OFF == Flag.INTERFERENCE.value
    return found


class InterferenceHold:
    """Keeps the rise of an ion with an interference from starting a plume, for the `size` ions of one inlet.

    Such a rise becomes the ion's tail. When the flag has gone, that tail is taken away again, so whatever is
    left of the rise is tested as usual.
    """

    def __init__(self, size: int) -> None:
        self._spectra = self._last_flagged = _UNRELIABLE_HISTORY_SPECTRA
        self._flagged_at = np.full(size, -1, np.int64)
        """The number of the last spectrum in which each ion had an interference."""
        self._tail_before = np.full(size, np.nan)
        """The tail that an ion had before its rise was held. NaN for an ion that is not held."""

    def prepare(self, states: IonStates, signal: Floats, flags: FlagBits | None) -> Floats:
        """Take up a spectrum before it is tested, and return the signals to test, shape (ions,).

        `flags` is None if no ion has one of the flags `FAR_OFF`.
        """
        self._spectra += 1
        if flags is not None and (flagged := has_interference(flags)).any():
            self._flagged_at[flagged] = self._last_flagged = self._spectra
            # The height of a rise decides when it ends, so another ion must not add to it.
            highest = states["background"] + states["tail"] + states["rise_peak"]
            signal = np.where(flagged & (states["phase"] == RISE), np.minimum(signal, highest), signal)
        if self._spectra - self._last_flagged <= _INTERFERENCE_LINGERS_SPECTRA + 1:
            freed = self._spectra - self._flagged_at == _INTERFERENCE_LINGERS_SPECTRA + 1
            states["tail"][freed] = np.fmin(states["tail"], self._tail_before)[freed]
            self._tail_before[freed] = np.nan
        return signal

    def doubts(self, ions: Ints) -> Mask:
        """Return for each of these ions whether its present signal may belong to another ion."""
        doubted: Mask = self._spectra - self._flagged_at[ions] <= _INTERFERENCE_LINGERS_SPECTRA
        return doubted

    def doubts_history(self, ions: Ints) -> Mask:
        """Return for each of these ions whether it had an interference in the last few spectra."""
        doubted: Mask = self._spectra - self._flagged_at[ions] <= _UNRELIABLE_HISTORY_SPECTRA
        return doubted

    def hold(self, states: IonStates, ions: Ints) -> None:
        """Turn the new rises of these ions into tails."""
        self._tail_before[ions] = np.fmin(self._tail_before[ions], states["tail"][ions])
        end_rises(states, ions, False)
