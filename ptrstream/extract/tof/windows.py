"""Lay out the integration windows, and the matrix that corrects their sums (Holzinger 2015, Sect. 2.1.7).

Each ion has a window of one peak width to either side, or the limits that the peak list gives. A window is
cut short where it comes near a neighbour. Ions too close to separate are merged: they share one window.

M[j, k] is the share of ion k, with its isotopologues, that falls in window j. `integrate.py` solves with it.

All positions and widths here are in ``mz**exponent``, called x. The sample is ``a * x + b``, so windows move
with the mass axis at the cost of one multiplication. The constants are empirical, unless they give a reason.
"""

from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import first_at_least, inlined_kernel, kernel
from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.tof._kernels.banded import factor, near_inverse
from ptrstream.extract.tof.peaks.shape import KNOTS, PeakShape
from ptrstream.extract.tof.peaks.width import PeakWidth
from ptrstream.model import Flag, FlagBits, Floats, Ints, Mask, MassAxis

PLAIN_SUM, LEFT_OUT = -1, -2

_HALF_WINDOW_FWHM = 1.0
# A window stops short of the midpoint to a neighbour, where an error of the axis would cost the most.
_SHARE_OF_DISTANCE = 0.42
# A listed window that is wider than this, for an ion without a formula, is a plain sum.
_WIDEST_PEAK_WINDOW_FWHM = 6.0

# Ions closer than this are merged.
_SEPARABLE_FWHM = 0.25
# Merged ions part again only at this multiple of it, so that noise in the width cannot toggle them.
_HYSTERESIS = 1.15
# Ions are also merged where a chain of them would multiply the noise by this much, if they are this close.
_LARGEST_NOISE_GAIN = 12.0
_MERGEABLE_FWHM = 1.0
# The noise gain is summed over this many neighbours on each side, so the band always has as many diagonals.
_LEAST_DIAGONALS = 4

# The tails of an isotopologue below this abundance are neglected, beyond these distances from its centre.
_RARE_ABUNDANCE = 1e-3
_RARE_FROM_FWHM, _RARE_TO_FWHM = -1.5, 2.0


class Windows(NamedTuple):
    """The integration windows. The first ``len(band)`` are the rows of M, and the others are plain sums."""

    low: Floats
    """(windows,) the lower edges, in ``mz**exponent``."""
    high: Floats
    """(windows,) the upper edges."""
    peak: Ints
    """(windows,) the index in the peak list of the ion that gets the window's value."""
    band: Floats
    """(rows, diagonals) M, stored as in `_kernels/banded.py`."""
    lu: Floats
    """The factors of M, in the same form."""
    inverse: Floats
    """The inverse of M near its diagonal, in the same form."""
    lower: int
    """The number of diagonals below the main one."""
    flags: FlagBits
    """(peaks,) `Flag.UNRESOLVED` for each listed ion that is merged with another."""
    carrier: Ints
    """(peaks,) the peak that gets the value of each: itself, a merged one, `PLAIN_SUM` or `LEFT_OUT`."""


class MatrixLines(NamedTuple):
    """The ions and their isotopologues, as the matrix takes them. All arrays are (lines,)."""

    column: Ints
    """The column of M that the line belongs to, or -1 for none."""
    x: Floats
    fwhm: Floats
    abundance: Floats


def lay_out(
    pattern: IonPattern, axis: MassAxis, width: PeakWidth, shape: PeakShape, earlier: Windows | None
) -> Windows:
    """Decide which ions of a peak list are merged, and return their windows and the matrix.

    `earlier` are the last windows of the same list.
    """
    x, given_low, given_high = (mz**axis.exponent for mz in (pattern.mz, pattern.low, pattern.high))
    fwhm = width.fwhm(axis.a * x) / axis.a
    has_one_line = np.bincount(pattern.line_peak, minlength=x.size) <= 1
    is_plain_sum = pattern.summed | (
        has_one_line & (given_high - given_low > _WIDEST_PEAK_WINDOW_FWHM * fwhm)
    )
    # `order` has the ions of the matrix by rising m/z. `merged[n]` joins order[n] and order[n + 1].
    order = np.argsort(x, kind="stable")
    order = order[~is_plain_sum[order]]
    distance_fwhm = np.diff(x[order]) / fwhm[order][1:]
    was_merged = earlier.flags[order] != 0 if earlier else np.zeros(order.size, np.bool_)
    merged = distance_fwhm < _SEPARABLE_FWHM * np.where(was_merged[1:] & was_merged[:-1], _HYSTERESIS, 1.0)

    carrier = np.full(x.size, PLAIN_SUM)
    while True:
        starts = np.flatnonzero(np.concatenate([[True], ~merged]))[: order.size]
        best = np.minimum.reduceat(pattern.rank[order], starts) % x.size
        carrier[order] = np.repeat(best, np.diff(starts, append=order.size))
        windows, _ = lay_out_groups(pattern, carrier, axis, width, shape)
        # Between two groups lies the pair that ends at the start of the second.
        pairs = starts[1:] - 1
        noise_gain = _noise_gain(windows.band, windows.inverse, windows.lower)
        pairs = pairs[_pairs_to_merge(distance_fwhm[pairs], noise_gain)]
        if not pairs.size:
            return windows
        merged[pairs] = True


def lay_out_groups(
    pattern: IonPattern, carrier: Ints, axis: MassAxis, width: PeakWidth, shape: PeakShape
) -> tuple[Windows, MatrixLines]:
    """Return the windows and the matrix, where `carrier` (see `Windows.carrier`) says what is merged."""
    x, given_low, given_high, line_x = (
        mz**axis.exponent for mz in (pattern.mz, pattern.low, pattern.high, pattern.line_mz)
    )
    fwhm, line_fwhm = (width.fwhm(axis.a * positions) / axis.a for positions in (x, line_x))
    wanted_low = np.where(np.isnan(given_low), x - _HALF_WINDOW_FWHM * fwhm, given_low)
    wanted_high = np.where(np.isnan(given_high), x + _HALF_WINDOW_FWHM * fwhm, given_high)
    # Each group of merged ions, or each single ion, has one window.
    order = np.flatnonzero(carrier >= 0)
    order = order[np.lexsort((x[order], carrier[order], x[carrier[order]]))]
    starts = np.flatnonzero(np.diff(carrier[order], prepend=-1))
    members = np.diff(starts, append=order.size)
    first, last = order[starts], order[starts + members - 1]
    low, high = _cut_at_neighbours(wanted_low[first], wanted_high[last], x[first], x[last])
    column, abundance = _assign_lines(pattern, order, members, carrier[first])
    lines = MatrixLines(column, line_x, line_fwhm * (1.0 + pattern.line_stretch), abundance)
    band, lower = _overlap_matrix(low, high, lines, KNOTS, shape.cumulative)
    lu = factor(band, lower)

    flags = np.zeros(x.size, np.uint32)
    flags[order[np.repeat(members > 1, members)]] = Flag.UNRESOLVED
    plain = np.flatnonzero(carrier == PLAIN_SUM)
    windows = Windows(
        low=np.concatenate([low, given_low[plain]]),
        high=np.concatenate([high, given_high[plain]]),
        peak=np.concatenate([carrier[first], plain]),
        band=band,
        lu=lu,
        inverse=near_inverse(lu, lower),
        lower=lower,
        flags=flags,
        carrier=carrier,
    )
    return windows, lines


def _cut_at_neighbours(low: Floats, high: Floats, first_x: Floats, last_x: Floats) -> tuple[Floats, Floats]:
    """Narrow rising windows, whose first and last ions lie at `first_x` and `last_x`, so that none touch."""
    room = _SHARE_OF_DISTANCE * (first_x[1:] - last_x[:-1])
    low[1:] = np.maximum(low[1:], first_x[1:] - room)
    high[:-1] = np.minimum(high[:-1], last_x[:-1] + room)
    return low, high


def _assign_lines(pattern: IonPattern, order: Ints, members: Ints, carrier: Ints) -> tuple[Ints, Floats]:
    """Return the column of M and the abundance of each line, for groups of so many `members` of `order`."""
    column = np.full(pattern.mz.size, -1)
    column[order] = np.repeat(np.arange(carrier.size), members)
    # The shares within a merged group are unknown, so its members count as equal.
    share = np.ones(pattern.mz.size)
    share[order] = np.repeat(1.0 / members, members)
    # A group has the isotopologues of the ion that carries its value.
    isotopologue = np.isin(pattern.line_peak, carrier) * pattern.line_abundance
    return column[pattern.line_peak], np.where(pattern.is_main_line, share[pattern.line_peak], isotopologue)


def _noise_gain(band: Floats, inverse: Floats, lower: int) -> Floats:
    """Return (rows,) by how much solving for each ion multiplies the noise. It is 1 for a lone peak."""
    near = inverse[:, lower - _LEAST_DIAGONALS : lower + _LEAST_DIAGONALS + 1]
    return np.asarray(np.abs(near).sum(axis=1) * band[:, lower])


def _pairs_to_merge(distance_fwhm: Floats, noise_gain: Floats) -> Mask:
    """Return (rows - 1,) whether to merge a row with the next: the closest pair in each noisy chain."""
    is_noisy = ~(noise_gain < _LARGEST_NOISE_GAIN)
    distance = np.where(is_noisy[1:] | is_noisy[:-1], distance_fwhm, np.inf)
    padded = np.concatenate([[np.inf], distance, [np.inf]])
    return (distance < _MERGEABLE_FWHM) & (distance <= padded[:-2]) & (distance < padded[2:])


@kernel
def _overlap_matrix(
    low: Floats, high: Floats, lines: MatrixLines, knots: Floats, cumulative: Floats
) -> tuple[Floats, int]:
    """Return M as a band, and the number of its diagonals below the main one.

    Args:
        low, high: (rows,) the edges of the windows, rising.
        knots: (knots,) distances from the centre of a peak, in FWHM.
        cumulative: (knots,) the share of the peak shape that lies before each.
    """
    column, x, fwhm, abundance = lines
    # The peak shape is zero outside these two knots.
    left, right = 0, knots.size - 1
    while cumulative[left + 1] == 0.0:
        left += 1
    while cumulative[right - 1] == cumulative[-1]:
        right -= 1

    # Find the windows that each line reaches, and with them the width of the band.
    first, stop = np.zeros(x.size, np.int64), np.zeros(x.size, np.int64)
    lower = upper = _LEAST_DIAGONALS
    for line in range(x.size):
        if column[line] >= 0:
            is_rare = abundance[line] < _RARE_ABUNDANCE
            from_fwhm, to_fwhm = (_RARE_FROM_FWHM, _RARE_TO_FWHM) if is_rare else (knots[left], knots[right])
            first[line] = first_at_least(high, x[line] + from_fwhm * fwhm[line])
            stop[line] = first_at_least(low, x[line] + to_fwhm * fwhm[line])
            if stop[line] > first[line]:
                lower = max(lower, stop[line] - 1 - column[line])
                upper = max(upper, column[line] - first[line])

    band = np.zeros((low.size, lower + upper + 1))
    for line in range(x.size):
        for row in range(first[line], stop[line]):
            before_low = _share_before(knots, cumulative, (low[row] - x[line]) / fwhm[line])
            before_high = _share_before(knots, cumulative, (high[row] - x[line]) / fwhm[line])
            band[row, column[line] - row + lower] += abundance[line] * (before_high - before_low)
    return band, int(lower)


@kernel
def cubic_shares(knots: Floats, cumulative: Floats, distance_fwhm: Floats) -> Floats:
    """Return the share of the peak shape before each distance, as the matrix has it."""
    shares = np.empty(distance_fwhm.size)
    for k in range(shares.size):
        shares[k] = _share_before(knots, cumulative, distance_fwhm[k])
    return shares


@inlined_kernel
def _share_before(knots: Floats, cumulative: Floats, distance_fwhm: float) -> float:
    """Interpolate `cumulative` with the cubic through the four nearest knots (Lagrange's formula)."""
    if distance_fwhm <= knots[0]:
        return 0.0
    if distance_fwhm >= knots[-1]:
        return 1.0
    first = min(max(first_at_least(knots, distance_fwhm) - 2, 0), knots.size - 4)
    share = 0.0
    for k in range(first, first + 4):
        numerator = denominator = 1.0
        for other in range(first, first + 4):
            if other != k:
                numerator *= distance_fwhm - knots[other]
                denominator *= knots[k] - knots[other]
        share += cumulative[k] * numerator / denominator
    return share
