"""Names that the survey imports from here."""

from ptrstream.extract.orbitrap.average import PeakSum as Total
from ptrstream.extract.orbitrap.average import add_scan, mean_peaks
from ptrstream.extract.orbitrap.noise import noise_levels
from ptrstream.extract.orbitrap.peak_shape import fwhm_mz, local_maxima
from ptrstream.extract.orbitrap.sparse_peaks import SparsePeaks, match, nearest

__all__ = [
    "SparsePeaks",
    "Total",
    "add_scan",
    "fwhm_mz",
    "local_maxima",
    "match",
    "mean_peaks",
    "nearest",
    "noise_levels",
]
