"""Measure the variance-to-mean ratio of the samples, where there are no peaks.

For counted ions the ratio is 1. For an ADC it is larger, and in an unknown unit it is about the size of one
ion. Two neighbouring blocks with sums x and y have the same mean, so

    variance / mean = sum((x - y)**2) / sum(x + y)

over many such pairs. The constants are empirical.
"""

import math

import numpy as np

from ptrstream.extract.tof.counts import BLOCK, CorrectedSpectrum

_MOST_PAIRS = 8192
_LEAST_PAIRS = 50
# The flank of a peak would look like noise. A pair is on one if its two neighbours hold this many times the
# usual ions. That test is made only if there are enough pairs to lose some.
_FLANK_FACTOR = 1.5
_LEAST_PAIRS_FOR_FLANK_TEST = 4 * _LEAST_PAIRS
# A pair is in a peak if it holds this many times the median ions.
_PEAK_FACTOR = 3.0
# A pair is an outlier if its own ratio is this many times a quantile of all ratios.
_OUTLIER_FACTOR, _OUTLIER_QUANTILE = 20.0, 0.7


def measure_variance_to_mean(spectrum: CorrectedSpectrum) -> float | None:
    """Return the ratio for a spectrum that is wholly corrected, or None if it has too little baseline."""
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
    quiet &= squares <= _OUTLIER_FACTOR * totals * np.quantile(
        squares[quiet] / totals[quiet], _OUTLIER_QUANTILE
    )
    return float(squares[quiet].sum() / totals[quiet].sum()) or None
