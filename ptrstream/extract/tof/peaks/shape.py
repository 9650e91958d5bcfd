"""Measure the peak shape from all clean peaks of a sum (after Holzinger 2015, Sect. 2.1.5).

Each peak is cut into bins of u = (i - centre) / FWHM, from 10 widths before its centre to 8 after it, and
is scaled by the ions in its core. The shape is the weighted mean over the peaks:

    share[peak, bin] = (ions[peak, bin] - baseline[peak, bin]) / core[peak]
    shape[bin] = sum(weight * share) / sum(weight)        weight = 1 / variance(share)

Bins that lie under a neighbour, or that stand out from the other peaks, get almost no weight. A Gaussian
joins the mean as one more small peak. Each tail ends where it sinks into the noise.

PTRwid takes a low quantile to shed neighbours. Noise biases that in short sums, so here a quantile is only
the start of the mean.

The shape is stored as the share of a peak's ions that arrive before u. Sums of samples give that function
exactly, whatever the width of a sample. Limits for which no reason is given are empirical.
"""

import math
from dataclasses import dataclass

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof.counts import CorrectedSpectrum, bad_bits_between
from ptrstream.extract.tof.peaks.centroid import SIGMA_PER_FWHM
from ptrstream.extract.tof.peaks.finder import FoundPeaks
from ptrstream.extract.tof.window_sum import window_sum
from ptrstream.model import Floats, Mask

KNOTS: Floats = np.concatenate(
    [
        np.arange(-10.0, -4.0, 1.0),
        np.arange(-4.0, -2.5, 0.5),
        np.arange(-2.5, -1.5, 0.25),
        np.arange(-15, 15) * 0.1,
        np.arange(1.5, 3.0, 0.25),
        np.arange(3.0, 5.0, 0.5),
        np.arange(5.0, 8.5, 1.0),
    ]
)
"""The edges of the bins, in widths from the centre. The bins are narrow where the shape changes fast."""

_CORE_FWHM = 0.6
_TAIL_FROM_FWHM = 1.5
_BIN_WIDTH = np.diff(KNOTS)
_BIN_MIDDLE = KNOTS[:-1] + 0.5 * _BIN_WIDTH
_IN_CORE = np.abs(_BIN_MIDDLE) < _CORE_FWHM
_GAUSSIAN = np.diff([0.5 * math.erf(u / SIGMA_PER_FWHM / math.sqrt(2.0)) for u in KNOTS])

_MIN_CORE_IONS = 100.0
# With fewer ions than this in all cores, the shape is flagged as assumed.
_MIN_SHAPE_IONS = 1000.0
# The Gaussian counts as a peak of this many ions. It has a floor per width, so that it cannot forbid tails.
_GAUSSIAN_IONS, _GAUSSIAN_FLOOR = 100.0, 0.1
# The variance of a bin is that of counting, never under that of `_EMPTY_BIN_IONS`, plus the differences
# between real peaks: a share of the bin, and a share of the core per width.
_EMPTY_BIN_IONS = 0.3
_BIN_SCATTER, _CORE_SCATTER = 0.01, 3e-4

# A neighbour as strong as the peak covers this many widths to either side, and more if it is stronger.
_NEIGHBOUR_REACH_FWHM, _REACH_FWHM_PER_DECADE = 1.6, 0.5
_NEIGHBOURS_PER_SIDE = 5
_UNDER_NEIGHBOUR_WEIGHT = 0.002

_START_QUANTILE = 0.4
_OUTLIER_ROUNDS = 3
# Outliers are judged in sums of the bins within 0.3 widths: ``bins @ _NEARBY`` gives those sums.
_NEARBY = (np.abs(_BIN_MIDDLE[:, None] - _BIN_MIDDLE) <= 0.3).astype(np.float64)
_NEARBY_SCATTER = 0.03
# A hidden neighbour only adds ions, so an excess is dropped sooner than a deficit.
_EXCESS_SIGMAS, _DEFICIT_SIGMAS = 3.0, 5.0
_OUTLIER_WEIGHT = 1e-3

# A tail goes on for as long as its bins average this many standard errors, each within these limits.
_TAIL_SIGMAS, _TAIL_SIGMA_LIMITS = 1.5, (-1.0, 5.0)

# The apex is read from a cubic through the bins above 60% of the height, as the centroid of its top 25%.
_APEX_FIT_HEIGHT, _APEX_CAP_HEIGHT = 0.6, 0.75
_MIN_APEX_BINS = 5
# The apex of a weak shape is mostly noise, so it is drawn towards the centre: halfway at this many ions.
_APEX_IONS = 20_000.0


@dataclass(frozen=True, slots=True, eq=False)
class PeakShape:
    """The shape that all peaks share, once they are scaled by their width."""

    cumulative: Floats
    """The share of a peak's ions that arrive before each of `KNOTS`, from 0 to 1."""
    ions: float
    """How many ions it was measured from."""

    @classmethod
    def gaussian(cls) -> PeakShape:
        return cls.from_bins(_GAUSSIAN, 0.0)

    @classmethod
    def from_bins(cls, bins: Floats, ions: float) -> PeakShape:
        """Make a shape from the content of each bin between `KNOTS`, on any scale."""
        return cls(np.concatenate([[0.0], np.cumsum(bins) / bins.sum()]), ions)

    @property
    def assumed(self) -> bool:
        """Whether there were too few ions to measure the shape."""
        return self.ions < _MIN_SHAPE_IONS

    @property
    def apex(self) -> float:
        """Where the top lies, in widths from the measured centre. A tail draws the centre off the top."""
        density = np.diff(self.cumulative) / _BIN_WIDTH
        top = _IN_CORE & (density > _APEX_FIT_HEIGHT * density.max())
        if top.sum() < _MIN_APEX_BINS:
            return 0.0
        u = np.linspace(_BIN_MIDDLE[top][0], _BIN_MIDDLE[top][-1], 200)
        smooth = np.polyval(np.polyfit(_BIN_MIDDLE[top], density[top], 3), u)
        cap = np.maximum(smooth - _APEX_CAP_HEIGHT * smooth.max(), 0.0)
        return float(cap @ u / cap.sum()) * self.ions / (self.ions + _APEX_IONS)

    @property
    def fwhm(self) -> float:
        """The true width at half height, in units of the fitted width."""
        density = np.diff(self.cumulative) / _BIN_WIDTH
        top = int(density.argmax())
        half = 0.5 * density[top]
        left = np.interp(half, np.maximum.accumulate(density[: top + 1]), _BIN_MIDDLE[: top + 1])
        right = np.interp(-half, -np.minimum.accumulate(density[top:]), _BIN_MIDDLE[top:])
        return float(right - left)


def fit_shape(
    spectrum: CorrectedSpectrum,
    found: FoundPeaks,
    centre: Floats,
    fwhm: Floats,
    baseline: Floats,
    peak_weight: Floats,
    variance_to_mean: float,
) -> PeakShape:
    """Average the clean peaks of a sum. Return a Gaussian if none is large enough.

    Args:
        spectrum: the sum.
        found: all its peaks, so that neighbours can be left out.
        centre: (peaks,) of the clean peaks, in samples.
        fwhm: (peaks,) in samples.
        baseline: (peaks,) under each peak, in ions per sample.
        peak_weight: (peaks,) 1, or less for a peak that may be two ions.
        variance_to_mean: of a sample; 1 for counted ions.
    """
    # Divided by the variance-to-mean ratio, the bins have the noise of counted ions.
    bins = ions_in_bins(spectrum, KNOTS, centre, fwhm) / variance_to_mean
    background = baseline[:, None] * fwhm[:, None] * _BIN_WIDTH / variance_to_mean
    core = (bins - background)[:, _IN_CORE].sum(axis=1)
    use = core > _MIN_CORE_IONS
    if not use.any():
        return PeakShape.gaussian()
    bins, background, core = bins[use], background[use], core[use, None]
    recorded = np.isfinite(bins)
    share = np.where(recorded, bins - background, 0.0) / core
    covered = _lies_under_neighbour(found, centre[use], fwhm[use])
    bin_weight = peak_weight[use, None] * recorded * np.where(covered, _UNDER_NEIGHBOUR_WEIGHT, 1.0)

    gaussian = _GAUSSIAN / _GAUSSIAN[_IN_CORE].sum()
    gaussian_weight = _GAUSSIAN_IONS / (gaussian + _GAUSSIAN_FLOOR * _BIN_WIDTH)
    start_weight = bin_weight / _variance_of_share(gaussian, core, background)
    shape = _weighted_quantile(share, start_weight, _START_QUANTILE)
    for _ in range(_OUTLIER_ROUNDS):
        variance = _variance_of_share(shape, core, background)
        outlier = _stands_out((share - shape) * recorded, variance, shape)
        weight = bin_weight * np.where(outlier, _OUTLIER_WEIGHT, 1.0) / variance
        total_weight = weight.sum(axis=0) + gaussian_weight
        shape = ((weight * share).sum(axis=0) + gaussian_weight * gaussian) / total_weight
    error = np.sqrt((weight**2 * variance).sum(axis=0)) / total_weight
    return PeakShape.from_bins(_cut_tails(shape, error), float(core.sum()))


@kernel
def ions_in_bins(spectrum: CorrectedSpectrum, edges: Floats, centre: Floats, fwhm: Floats) -> Floats:
    """Sum the ions in bins around each of some peaks.

    Args:
        spectrum: usually a sum of spectra.
        edges: (bins + 1,) in widths from a centre, rising.
        centre: (peaks,) in samples.
        fwhm: (peaks,) in samples.

    Returns:
        (peaks, bins) in ions. NaN where a sample is saturated or missing.
    """
    ions, bad_samples = spectrum.ions, spectrum.bad_bits
    bins = np.empty((centre.size, edges.size - 1))
    for peak in range(centre.size):
        for k in range(edges.size - 1):
            low = centre[peak] + edges[k] * fwhm[peak]
            high = centre[peak] + edges[k + 1] * fwhm[peak]
            if bad_bits_between(bad_samples, low, high):
                bins[peak, k] = math.nan
            else:
                bins[peak, k] = window_sum(ions, low, high)[0]
    return bins


def _variance_of_share(shape: Floats, core: Floats, background: Floats) -> Floats:
    """Return (peaks, bins) variances from the expected ions. The measured ions would bias the mean."""
    expected = np.abs(shape) * core + np.abs(background) + _EMPTY_BIN_IONS
    return np.asarray(expected / core**2 + (_BIN_SCATTER * shape) ** 2 + (_CORE_SCATTER * _BIN_WIDTH) ** 2)


def _stands_out(residual: Floats, variance: Floats, shape: Floats) -> Mask:
    """Return the (peaks, bins) in and beside which a peak differs from the shape by more than its noise."""
    z = residual @ _NEARBY / np.sqrt(variance @ _NEARBY + (_NEARBY_SCATTER * shape @ _NEARBY) ** 2)
    return np.asarray(((z > _EXCESS_SIGMAS) | (z < -_DEFICIT_SIGMAS)) @ _NEARBY != 0)


def _lies_under_neighbour(found: FoundPeaks, centre: Floats, fwhm: Floats) -> Mask:
    """Return the (peaks, bins) outside the core that another peak covers."""
    steps = np.arange(-_NEIGHBOURS_PER_SIDE, _NEIGHBOURS_PER_SIDE)
    others = np.clip(np.searchsorted(found.centre, centre)[:, None] + steps, 0, found.centre.size - 1)
    offset = (found.centre[others] - centre[:, None]) / fwhm[:, None]
    own_strength = found.strength[others[np.arange(centre.size), np.abs(offset).argmin(axis=1)]]
    decades = np.log10(found.strength[others] / own_strength[:, None])
    reach = _NEIGHBOUR_REACH_FWHM + _REACH_FWHM_PER_DECADE * decades
    reach[np.abs(offset) < _CORE_FWHM] = -np.inf  # This one is the peak itself.
    covered = np.abs(_BIN_MIDDLE - offset[:, :, None]) < reach[:, :, None] + 0.5 * _BIN_WIDTH
    return np.asarray(covered.any(axis=1) & ~_IN_CORE)


def _weighted_quantile(values: Floats, weights: Floats, quantile: float) -> Floats:
    """Return the quantile of each column."""
    order = np.argsort(values, axis=0)
    cumulative = np.cumsum(np.take_along_axis(weights, order, axis=0), axis=0)
    row = (cumulative < quantile * cumulative[-1]).sum(axis=0)
    columns = np.arange(values.shape[1])
    return np.asarray(values[order[row, columns], columns])


def _cut_tails(shape: Floats, error: Floats) -> Floats:
    """Cut each tail where it has sunk into the noise, which would otherwise count as area."""
    shape = shape.copy()
    after = np.flatnonzero(_BIN_MIDDLE > _TAIL_FROM_FWHM)
    before = np.flatnonzero(_BIN_MIDDLE < -_TAIL_FROM_FWHM)[::-1]
    for tail in (after, before):
        sigmas = np.clip(shape[tail] / (error[tail] + 1e-12), *_TAIL_SIGMA_LIMITS)
        significant_bins = int(np.concatenate([[0.0], np.cumsum(sigmas - _TAIL_SIGMAS)]).argmax())
        shape[tail[significant_bins + 1 :]] = 0.0
    return shape
