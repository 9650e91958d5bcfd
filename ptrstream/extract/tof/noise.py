"""Measure the variance-to-mean ratio of the samples, and the noise of the electronics.

For counted ions the ratio is 1. An ADC adds up pulses whose heights scatter by a share s of their mean, which
makes it 1 + s**2. In an unknown unit it is also multiplied by the size of one ion.

The same stretch of two successive spectra has sums x and y with the same mean, so over many such stretches

    variance / mean = sum((x - y)**2) / sum(x + y)

This holds for single pulses as for many, and in weak peaks as in the baseline. Noise of the electronics adds
the same variance to every stretch. It shows as a ratio that is higher in the baseline than in the peaks.

The constants are empirical, unless they give a reason.
"""

import math

import numpy as np

from ptrstream.extract.tof.counts import BLOCK, CorrectedSpectrum
from ptrstream.model import Floats

# These are for `measure_variance_to_mean`.
_MOST_PAIRS = 8192
_LEAST_PAIRS = 50
# The flank of a peak would look like noise. A pair is on one if its two neighbours hold this many times the
# usual ions. That test is made only if there are enough pairs to lose some.
_FLANK_FACTOR = 1.5
_LEAST_PAIRS_FOR_FLANK_TEST = 4 * _LEAST_PAIRS
# A pair is in a peak if it holds this many times the median ions.
_PEAK_FACTOR = 3.0
# A pair is an outlier if its own ratio is this many times a quantile of all ratios.
_PAIR_OUTLIER_FACTOR, _OUTLIER_QUANTILE = 20.0, 0.7

# A stretch is long beside a pulse of a few samples, so that few pulses are cut in two.
_STRETCH_BLOCKS = 4
# At the start each spectrum is compared with the one before it, up to so many spectra or so many pairs of
# stretches. Later, one in so many is.
_FIRST_SPECTRA, _FIRST_PAIRS, _ONE_SPECTRUM_IN = 32, 20_000, 256
# Each comparison leaves this share of their weight to the earlier ones.
_FADING = 0.98
# Two spectra are not compared if their ions differ by this share. Nor are they if their ions outside strong
# peaks differ by so many standard deviations, plus a share too small to add to the noise.
_LARGEST_CHANGE = 0.2
_CHANGE_SIGMAS, _HARMLESS_CHANGE = 3.5, 0.02
# The next three are in units of the ratio, so they are about a number of ions.
# A pair is in a peak if it exceeds the usual pair by so many, and by so many standard deviations.
_PEAK_IONS, _PEAK_SIGMAS = 25.0, 6.0
# Above so many, or so many times that limit, a real change of the air would add to the counting noise.
_STRONG_IONS, _STRONG_FACTOR = 400.0, 8.0
# A pair whose squared difference is this many times the expected one has changed, or holds a wild sample.
_OUTLIER_FACTOR = 25.0
# The ratio from so few pairs is no better than the first guess, which counts as this many.
_FIRST_GUESS_PAIRS = 4.0
# The ratios of the baseline and the peaks differ if they do so by this share and so many standard errors.
_DIFFERENT_SHARE, _DIFFERENT_SIGMAS = 0.5, 3.0
# Pulses are never negative, and an undershoot is so in both spectra. If this share of the stretches changes
# from negative to positive, each by so many ions, the electronics are noisy. Noise alone gives a quarter.
_NEGATIVE_SHARE, _NEGATIVE_IONS = 0.08, 0.1
# A pair that lies this many standard deviations below zero is in an undershoot, which hides its true mean.
_UNDERSHOOT_SIGMAS = 4.0


class DetectorNoise:
    """Follows the noise of an ADC from spectrum to spectrum."""

    def __init__(self, scale_known: bool) -> None:
        self.in_peaks = 1.0
        """The variance-to-mean ratio of the ions."""
        self.electronic_variance = 0.0
        """What the electronics add to the variance of a long sum, for each sample in it. In ions squared."""
        self.is_measured = False
        self._scale_known = scale_known
        self._first_guess: float | None = None
        self._spectra = 0
        self._previous: Floats | None = None
        self._previous_duration_s = 0.0
        # For the baseline and for the peaks: the weighted sums of 1, x + y and (x - y)**2, and the pairs.
        self._sums = np.zeros((2, 4))

    @property
    def in_baseline(self) -> float:
        """A ratio that also covers the noise of the electronics in one block, for tests of significance."""
        return self.in_peaks + math.sqrt(BLOCK * self.electronic_variance)

    @property
    def needs_first_guess(self) -> bool:
        return not self.is_measured and self._spectra < _FIRST_SPECTRA

    def guess_from(self, spectrum: CorrectedSpectrum) -> None:
        """Take a first value from one spectrum that is wholly corrected."""
        if (ratio := measure_variance_to_mean(spectrum)) is not None:
            self._first_guess = self.in_peaks = max(ratio, 1.0) if self._scale_known else ratio
            self.is_measured = True

    def add(self, spectrum: CorrectedSpectrum, duration_s: float) -> None:
        """Call this for each spectrum. Only its block sums and its bad-sample mask are read."""
        self._spectra += 1
        previous, self._previous = self._previous, None
        is_early = self._spectra < _FIRST_SPECTRA and (
            self._sums[:, 3].sum() < _FIRST_PAIRS or self.electronic_variance > 0.0
        )
        wanted_next = is_early or self._spectra % _ONE_SPECTRUM_IN == 0
        if previous is None and not wanted_next:
            return
        blocks = np.where(spectrum.bad_bits, np.nan, spectrum.block_sums)
        stop = blocks.size // _STRETCH_BLOCKS * _STRETCH_BLOCKS
        stretches = np.sum([blocks[k:stop:_STRETCH_BLOCKS] for k in range(_STRETCH_BLOCKS)], 0, np.float64)
        if previous is not None and abs(duration_s - self._previous_duration_s) <= 0.01 * duration_s:
            good = np.isfinite(previous + stretches)
            x, y = previous[good], stretches[good]
            if x.size >= _LEAST_PAIRS and self._compare(x, y):
                least = _NEGATIVE_IONS * self.in_peaks
                self._estimate(has_negative_noise=bool(np.mean((x < -least) & (y > least)) > _NEGATIVE_SHARE))
        if wanted_next:
            self._previous, self._previous_duration_s = stretches, duration_s

    def _compare(self, x: Floats, y: Floats) -> bool:
        """Add the stretches of two spectra to the sums. Return False if the spectra are too different."""
        ratio, total, square = self.in_peaks, x + y, (x - y) ** 2
        usual = float(np.median(total))
        # For a normal distribution, the median of the squares is 0.455 of their mean.
        usual_square = float(np.median(square)) / 0.455
        peak_limit = _PEAK_IONS * ratio + _PEAK_SIGMAS * math.sqrt(usual_square)
        above = np.maximum(total - usual, 0.0)
        weak = above < max(_STRONG_IONS * ratio, _STRONG_FACTOR * peak_limit)
        weak &= total >= min(usual, 0.0) - _UNDERSHOOT_SIGMAS * math.sqrt(usual_square)
        for chosen, share in ((weak, _HARMLESS_CHANGE), (np.ones_like(weak), _LARGEST_CHANGE)):
            size = float(np.abs(total[chosen]).sum())
            noise = math.sqrt(ratio * size + usual_square * total.size)
            if abs((x - y)[chosen].sum()) > 0.5 * share * size + _CHANGE_SIGMAS * noise:
                return False
        # One pulse alone has square = total**2, so the limit must allow for the tallest pulse.
        expected = usual_square + ratio * np.maximum(np.abs(total), _PEAK_IONS * ratio * (above < peak_limit))
        weak &= square < _OUTLIER_FACTOR * np.maximum(expected, usual_square + ratio * above)
        self._sums *= _FADING
        for sums, group in zip(self._sums, (above < peak_limit, above >= peak_limit), strict=True):
            chosen = group & weak
            # Each pair in a peak counts alike, whatever its size.
            weight = peak_limit / np.maximum(above[chosen], peak_limit)
            pairs = np.count_nonzero(square[chosen])
            sums += weight.sum(), weight @ total[chosen], weight @ square[chosen], pairs
        return True

    def _estimate(self, has_negative_noise: bool) -> None:
        """Draw a line through the variance against the mean: through zero, unless the data say otherwise."""
        (weight, total, square, pairs), (peak_weight, peak_total, peak_square, peak_pairs) = (
            self._sums.tolist()
        )
        if not pairs + peak_pairs:  # These spectra have no noise.
            return
        mean, variance = (total / weight, square / weight) if weight else (0.0, 0.0)
        in_baseline = variance / mean if mean > 0.0 else math.inf
        guess = 1.0 if has_negative_noise and self._scale_known else self._first_guess or self.in_peaks
        peak_ions = peak_total - peak_weight * mean
        slope = max(peak_square - peak_weight * variance, 0.0) / peak_ions if peak_ions > 0.0 else guess
        # The square of a normal deviate has a relative variance of 2.
        allowed = _DIFFERENT_SHARE + _DIFFERENT_SIGMAS * math.sqrt(
            2.0 / peak_pairs if peak_pairs else math.inf
        )
        differs = slope > (1.0 + allowed) * in_baseline or in_baseline > (1.0 + allowed) * slope
        is_other_noise = has_negative_noise or differs
        pairs = 0.0 if is_other_noise or math.isinf(in_baseline) else pairs
        weighted = _FIRST_GUESS_PAIRS * guess + peak_pairs * slope + (pairs * in_baseline if pairs else 0.0)
        ratio = float(weighted / (_FIRST_GUESS_PAIRS + peak_pairs + pairs))
        self.in_peaks = max(ratio, 1.0) if self._scale_known else ratio
        self.is_measured = True
        unexplained = max(float(variance - self.in_peaks * max(mean, 0.0)), 0.0) if is_other_noise else 0.0
        self.electronic_variance = unexplained / (2 * _STRETCH_BLOCKS * BLOCK)


def measure_variance_to_mean(spectrum: CorrectedSpectrum) -> float | None:
    """Return the ratio from one spectrum that is wholly corrected, or None if it has too little baseline.

    Here x and y are neighbouring blocks of the baseline. They must be told from weak peaks by their size,
    which also drops the tallest single pulses. So this is a first guess, and `DetectorNoise` is better.
    """
    pairs = spectrum.bad_bits.size // 2
    ions = spectrum.ions[: 2 * pairs * BLOCK].reshape(-1, 2, BLOCK)
    chosen = np.arange(1, pairs - 1, max(math.ceil(pairs / _MOST_PAIRS), 1))
    chosen = chosen[spectrum.bad_bits[: 2 * pairs].reshape(-1, 2)[chosen].max(axis=1, initial=0) == 0]
    before, totals, after = (np.abs(ions[chosen + k]).sum(axis=(1, 2), dtype=np.float64) for k in (-1, 0, 1))
    usable = totals > 0
    if usable.sum() >= _LEAST_PAIRS_FOR_FLANK_TEST:
        usable &= before + after <= _FLANK_FACTOR * np.median((before + after)[usable])
    block_sums, totals = ions[chosen[usable]].sum(axis=2, dtype=np.float64), totals[usable]
    if totals.size < _LEAST_PAIRS:
        return None
    squares = (block_sums[:, 0] - block_sums[:, 1]) ** 2
    quiet = totals <= _PEAK_FACTOR * np.median(totals)
    quiet &= squares <= _PAIR_OUTLIER_FACTOR * totals * np.quantile(
        squares[quiet] / totals[quiet], _OUTLIER_QUANTILE
    )
    return float(squares[quiet].sum() / totals[quiet].sum()) or None
