"""Where a sum of a few spectra stands above a longer one: a quick screen, ahead of the search for peaks."""

from __future__ import annotations

import math

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream._support.simd import prefetch
from ptrstream.extract.tof.counts import SAMPLES_AHEAD, CorrectedSpectrum, bad_bits_between, sum_between
from ptrstream.extract.tof.peaks.finder import GRID
from ptrstream.model import Floats, Ints, Singles

# A peak that is to be told is half of what the list draws there, and has doubled.
_LEAST_RISE = 0.1
# On the flank of a strong peak, a shift of a sample or two is a rise.
_OF_SLOPE = 0.4
_MARGIN_WIDTHS = 6.0


@kernel
def risen_stretches(
    counts: CorrectedSpectrum,
    start: int,
    usual: Singles,
    frame: tuple[float, float],
    share: float,
    fwhm_grid: Floats,
    unit: float,
    sigmas: float,
) -> Ints:
    """Rows of first and stop sample, around each width from `start` on that exceeds `share` of `usual`.

    `frame` is the scale and offset from a position in `counts` to the same m/z in `usual`.
    """
    recent = counts.ions
    stretches = np.empty((recent.size // 8 + 1, 2), np.int64)
    count, seen_before, usual_before, per_unit = 0, 0.0, 0.0, 1.0 / unit
    for tile in range(fwhm_grid.size):
        step = max(int(0.5 * fwhm_grid[tile] + 0.5), 1)
        shift = math.floor((frame[0] - 1.0) * (tile + 0.5) * GRID + frame[1] + 0.5)
        start = max(start, -shift)
        last = min((tile + 1) * GRID, recent.size - step, usual.size - step - shift)
        while start < last:
            prefetch(usual, start + SAMPLES_AHEAD)
            seen_now = sum_between(recent, start, start + step) * per_unit
            usual_now = sum_between(usual, start + shift, start + shift + step) * (share * per_unit)
            seen, expected = seen_before + seen_now, max(usual_before + usual_now, 0.0) + 1.0
            slope = abs(usual_now - usual_before)
            seen_before, usual_before = seen_now, usual_now
            excess = seen - expected
            # The square root test is the laxer one, and spares nearly all the logarithms.
            if (
                excess * abs(excess) > sigmas**2 * expected
                and excess > _LEAST_RISE * expected + _OF_SLOPE * slope
                and 2.0 * (seen * math.log(seen / expected) - excess) > sigmas**2
                and not bad_bits_between(counts.marks, start - 4.0 * step, start + 4.0 * step)
            ):
                margin = int(_MARGIN_WIDTHS * max(fwhm_grid[tile], 2.0))
                if not count or start - margin > stretches[count - 1, 1]:
                    stretches[count, 0] = max(start - margin, 0)
                    count += 1
                stretches[count - 1, 1] = min(start + margin, recent.size)
            start += step
    return stretches[:count].copy()
