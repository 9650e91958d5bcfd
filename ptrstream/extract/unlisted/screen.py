"""Find where a short sum stands above the steady sum. This quick screen spares most of the search for peaks.

Both sums are cut into bins of half a width. With n the ions in two neighbouring bins of the short sum,
and m what the steady sum predicts for them, a rise must be significant by the Poisson deviance:

    2 * (n * log(n / m) - (n - m)) > sigmas**2

The constants are empirical.
"""

import math

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.tof._kernels.screen import sum_and_read_ahead
from ptrstream.extract.tof._kernels.sums import sum_between
from ptrstream.extract.tof.counts import CorrectedSpectrum, bad_bits_between
from ptrstream.extract.tof.peaks.finder import WIDTH_GRID_STEP
from ptrstream.model import Floats, Ints, Singles

_BIN_FWHM = 0.5
# A smaller rise is never reported: an unlisted ion must be half of what the list has there, and must double.
_MIN_RISE = 0.1
# On the flank of a strong peak, a small shift looks like a rise. So this share of the slope is allowed.
_SLOPE_SHARE = 0.4
_INTACT_REACH_BINS = 4.0
# A range reaches this far to either side of a rise. Narrower peaks than `_MIN_FWHM_SAMPLES` count as that.
_MARGIN_FWHM, _MIN_FWHM_SAMPLES = 6.0, 2.0


@inlined_kernel
def _is_rise(seen: float, expected: float, slope: float, sigmas: float) -> bool:
    excess = seen - expected
    # The first test is the Gaussian one. It is laxer than the last, and spares nearly all the logarithms.
    return (
        excess * abs(excess) > sigmas**2 * expected
        and excess > _MIN_RISE * expected + _SLOPE_SHARE * slope
        and 2.0 * (seen * math.log(seen / expected) - excess) > sigmas**2
    )


@kernel
def find_risen_ranges(
    short: CorrectedSpectrum,
    start: int,
    steady: Singles,
    transform: tuple[float, float],
    time_ratio: float,
    fwhm_grid: Floats,
    variance_to_mean: float,
    sigmas: float,
) -> Ints:
    """Return the ranges of samples in which the short sum has risen.

    Args:
        short: the short sum.
        start: the first sample to look at.
        steady: (samples,) the steady sum, in ions.
        transform: the scale and offset from a position in `short` to the same m/z in `steady`.
        time_ratio: the seconds in `short` over those in `steady`.
        fwhm_grid: the expected widths, as `find_peaks` takes them.
        variance_to_mean: of a sample; 1 for counted ions.
        sigmas: how significant a rise must be.

    Returns:
        (ranges, 2) the first and the stop sample of each. The ranges rise and do not overlap.
    """
    ions, bad_samples = short.ions, short.bad_bits
    scale, offset = transform
    to_counts = 1.0 / variance_to_mean
    ranges = np.empty((ions.size // 8 + 1, 2), np.int64)
    count, last_seen, last_usual = 0, 0.0, 0.0
    for part in range(fwhm_grid.size):
        length = max(int(_BIN_FWHM * fwhm_grid[part] + 0.5), 1)
        shift = math.floor((scale - 1.0) * (part + 0.5) * WIDTH_GRID_STEP + offset + 0.5)
        start = max(start, -shift)
        stop = min((part + 1) * WIDTH_GRID_STEP, ions.size - length, steady.size - length - shift)
        while start < stop:
            usual = sum_and_read_ahead(steady, start + shift, start + shift + length) * (
                time_ratio * to_counts
            )
            seen = sum_between(ions, start, start + length) * to_counts
            # One more ion is expected, so that a few in an empty place are no rise.
            expected = max(last_usual + usual, 0.0) + 1.0
            if _is_rise(last_seen + seen, expected, abs(usual - last_usual), sigmas):
                reach = _INTACT_REACH_BINS * length
                if not bad_bits_between(bad_samples, start - reach, start + reach):
                    margin = int(_MARGIN_FWHM * max(fwhm_grid[part], _MIN_FWHM_SAMPLES))
                    if not count or start - margin > ranges[count - 1, 1]:
                        ranges[count, 0] = max(start - margin, 0)
                        count += 1
                    ranges[count - 1, 1] = min(start + margin, ions.size)
            last_seen, last_usual = seen, usual
            start += length
    return ranges[:count]
