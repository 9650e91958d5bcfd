"""How noisy a sample is for its size, measured where there are no peaks."""

from __future__ import annotations

import numpy as np

from ptrstream.extract.tof.counts import BLOCK, CorrectedSpectrum

_MOST_PAIRS = 8192
_LEAST_PAIRS = 50


def measure_variance_to_mean(counts: CorrectedSpectrum) -> float | None:
    """Variance over mean of the baseline: 1 for counted ions, the size of an ion for other units.

    Neighbouring blocks share their level, so their squared difference over their sum estimates it.
    """
    pairs = counts.marks.size // 2
    step = -(-pairs // _MOST_PAIRS) if pairs else 1
    ions = counts.ions[: 2 * pairs * BLOCK].reshape(-1, 2, BLOCK)
    chosen = np.arange(1, pairs - 1, step)
    chosen = chosen[counts.marks[: 2 * pairs].reshape(-1, 2)[chosen].max(axis=1, initial=0) == 0]
    before, size, after = (np.abs(ions[chosen + k]).sum(axis=(1, 2), dtype=np.float64) for k in (-1, 0, 1))
    usable = size > 0
    if usable.sum() >= 4 * _LEAST_PAIRS:
        # The flank of a peak would pass for noise. The neighbours tell where one is.
        usable &= before + after <= 1.5 * np.median((before + after)[usable])
    sums, size = ions[chosen[usable]].sum(axis=2, dtype=np.float64), size[usable]
    if size.size < _LEAST_PAIRS:
        return None
    squares = (sums[:, 0] - sums[:, 1]) ** 2
    quiet = size <= 3.0 * np.median(size)
    quiet &= squares <= 20.0 * size * np.quantile(squares[quiet] / size[quiet], 0.7)
    return float(squares[quiet].sum() / size[quiet].sum()) or None
