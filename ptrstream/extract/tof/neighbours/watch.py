"""Sum the regions around peaks that do not have the expected shape, over the spectra that follow.

Limits for which no reason is given are empirical.
"""

import numpy as np

from ptrstream.extract.tof.neighbours.local_fit import BINS
from ptrstream.extract.tof.neighbours.regions import VARIANCE_TO_MEAN
from ptrstream.model import Floats, Ints, Mask

# A sum is searched whenever it has doubled, and for the last time with this many spectra.
_MOST_SPECTRA = 32
# A misfit that took several spectra to show is first searched after so many. A search after at least so many
# that finds nothing is the last.
_FEW_SPECTRA, _FRUITLESS_SPECTRA = 12, 8
_MOST_REGIONS = 400


class WatchedRegions:
    """The regions that are being summed. All arrays have one row for each.

    Each suspect peak has two: its own, and the one a 13C lower. A new ion there adds its isotopologue to the
    suspect peak, often too close to be seen by its shape.
    """

    def __init__(self, peaks: int) -> None:
        self.peak: Ints = np.zeros(0, np.int64)
        self.x: Floats = np.zeros(0)
        self.fwhm: Floats = np.zeros(0)
        self.spectra: Ints = np.zeros(0, np.int64)
        self.due_at: Ints = np.zeros(0, np.int64)
        """The number of `spectra` at which the next search is due."""
        self.seconds: Floats = np.zeros(0)
        self.bins: Floats = np.zeros((0, 4, BINS))
        self.areas: Floats = np.zeros((0, peaks))
        """The ions of every peak in the same spectra."""

    def without_watch(self, suspects: Ints) -> Ints:
        """Return those `suspects` that are not watched yet, as far as there is room for them."""
        new: Ints = suspects[(suspects[:, None] != self.peak).all(axis=1)]
        return new[: (_MOST_REGIONS - self.peak.size) // 2]

    def open(self, peak: Ints, x: Floats, fwhm: Floats, is_urgent: Mask) -> None:
        """Begin to sum the regions around `x`, which like `fwhm` is in ``mz**exponent``."""
        new = slice(self.peak.size, None)
        for name, old in vars(self).items():
            setattr(self, name, np.concatenate([old, np.zeros((peak.size, *old.shape[1:]), old.dtype)]))
        self.peak[new], self.x[new], self.fwhm[new] = peak, x, fwhm
        self.due_at[new] = np.where(is_urgent, 1, _FEW_SPECTRA)

    def add(self, bins: Floats, ions: Floats, duration_s: float) -> None:
        """Add one spectrum: the `bins` of each region, and the `ions` of every peak."""
        largest = np.maximum(self.bins[:, VARIANCE_TO_MEAN], bins[:, VARIANCE_TO_MEAN])
        self.bins += bins
        self.bins[:, VARIANCE_TO_MEAN] = largest
        self.areas += ions
        self.spectra += 1
        self.seconds += duration_s

    def due(self) -> Ints:
        """Return the regions that are due for a search."""
        return np.flatnonzero(self.spectra >= self.due_at)

    def note_search(self, regions: Ints, has_nuisance: Mask) -> None:
        """Call this after a search of `regions`. It closes those that have had their last."""
        spectra = self.spectra[regions]
        self.due_at[regions] = np.minimum(2 * spectra, _MOST_SPECTRA)
        keep = np.ones(self.peak.size, np.bool_)
        keep[regions] = spectra < np.where(has_nuisance, _MOST_SPECTRA, _FRUITLESS_SPECTRA)
        self._keep(keep)

    def close_all(self) -> None:
        """Stop watching."""
        self._keep(np.zeros(self.peak.size, np.bool_))

    def keep_peaks(self, peaks: Ints, added: int) -> None:
        """Follow a change of the nuisance peaks: these stay, and so many are added after them."""
        if added or peaks.size < self.areas.shape[1]:
            self.areas = np.concatenate([self.areas[:, peaks], np.zeros((self.peak.size, added))], axis=1)

    def _keep(self, regions: Mask) -> None:
        if not regions.all():
            for name, old in vars(self).items():
                setattr(self, name, old[regions])
