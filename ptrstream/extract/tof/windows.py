"""Lay out the windows and the linear system that corrects their sums (Holzinger 2015, Sect. 2.1.7).

Entry (j, k) of the matrix is the share of ion k, isotopologues included, that falls in window j.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import first_at_least, kernel
from ptrstream.extract.ion_pattern import IonPattern
from ptrstream.extract.tof._kernels import banded
from ptrstream.extract.tof.peaks.shape import KNOTS, PeakShape
from ptrstream.extract.tof.peaks.width import PeakWidth
from ptrstream.model import Flag, FlagBits, Floats, Ints, Mask, MassAxis

# In widths.
_HALF_WINDOW = 1.0
_SEPARABLE = 0.4
_WIDEST_PEAK_WINDOW = 6.0
# Windows stop short of the midpoint between neighbours, where an error of the axis costs the most.
_SHARE_OF_GAP = 0.42
_LARGEST_NOISE_GAIN = 6.0
_LEAST_ISOTOPE_SHARE = 0.01


class Windows(NamedTuple):
    """Edges are ``mz**exponent``. The first ``len(band)`` form the system; the rest are plain sums."""

    low: Floats
    high: Floats
    peak: Ints
    """The place in the list that each window's value goes to."""
    band: Floats
    lu: Floats
    inverse: Floats
    lower: int
    isotope_low: Floats
    isotope_high: Floats
    isotope_share: Floats
    """A window on each ion's largest isotopologue, and the share of the ion expected in it."""
    flags: FlagBits
    """Per place in the list."""


def lay_out(
    pattern: IonPattern, axis: MassAxis, width: PeakWidth, shape: PeakShape, earlier: Windows | None
) -> Windows:
    def root(mz: Floats) -> Floats:
        return mz**axis.exponent

    def root_width(x: Floats) -> Floats:
        return width.fwhm(axis.a * x) / axis.a

    x, given_low, given_high = root(pattern.mz), root(pattern.low), root(pattern.high)
    fwhm = root_width(x)
    bare = np.bincount(pattern.line_peak, minlength=x.size) <= 1
    summed = pattern.summed | (bare & (given_high - given_low > _WIDEST_PEAK_WINDOW * fwhm))
    order = np.argsort(x, kind="stable")
    order = order[~summed[order]]
    gap = np.diff(x[order]) / fwhm[order][1:]
    # Ions once merged part again only with room to spare, so that noise in the width cannot toggle them.
    was_merged = earlier.flags[order] != 0 if earlier else np.zeros(order.size, np.bool_)
    merged = gap < _SEPARABLE * np.where(was_merged[1:] & was_merged[:-1], 1.15, 1.0)
    line_x = root(pattern.line_mz)
    line_fwhm = root_width(line_x)

    while True:
        starts = np.flatnonzero(np.concatenate([[True], ~merged]))[: order.size]
        ends = np.append(starts[1:], order.size)[: order.size] - 1
        carrier = np.minimum.reduceat(pattern.rank[order], starts) % x.size
        first, last = order[starts], order[ends]
        low = np.where(np.isnan(given_low[first]), x[first] - _HALF_WINDOW * fwhm[first], given_low[first])
        high = np.where(np.isnan(given_high[last]), x[last] + _HALF_WINDOW * fwhm[last], given_high[last])
        room = _SHARE_OF_GAP * (x[first][1:] - x[last][:-1])
        low[1:] = np.maximum(low[1:], x[first][1:] - room)
        high[:-1] = np.minimum(high[:-1], x[last][:-1] + room)
        column = np.full(x.size, -1)
        # Nothing tells the shares within a merged group, so its members count as equal.
        members = ends - starts + 1
        column[order] = np.repeat(np.arange(carrier.size), members)
        share = np.ones(x.size)
        share[order] = np.repeat(1.0 / members, members)
        # Only the ion that carries the sum lends it isotopologues.
        own = np.isin(pattern.line_peak, carrier) * pattern.line_abundance
        abundance = np.where(pattern.line_mz == pattern.mz[pattern.line_peak], share[pattern.line_peak], own)
        lines = (column[pattern.line_peak], line_x, line_fwhm, abundance)
        band, lower = _shares(low, high, *lines, KNOTS, shape.cumulative)
        lu = banded.factor(band, lower)
        inverse = banded.near_inverse(lu, lower)
        if not _merge_unstable(merged, gap, starts, band, inverse, lower):
            break

    flags = np.zeros(x.size, np.uint32)
    flags[order[np.repeat(members > 1, members)]] = Flag.UNRESOLVED
    plain = np.flatnonzero(summed)
    alone = np.where(flags[pattern.line_peak] == 0, lines[0], -1)
    isotope_low, isotope_high, isotope_share = _isotope_windows(carrier.size, alone, *lines[1:], shape)
    return Windows(
        np.concatenate([low, given_low[plain]]),
        np.concatenate([high, given_high[plain]]),
        np.concatenate([carrier, plain]),
        *(band, lu, inverse, lower, isotope_low, isotope_high, isotope_share, flags),
    )


def _merge_unstable(
    merged: Mask, gap: Floats, starts: Ints, band: Floats, inverse: Floats, lower: int
) -> bool:
    """Where a chain of close ions multiplies the noise, merge its closest pair. Says whether any was."""
    gain = np.abs(inverse[:, max(lower - 4, 0) : lower + 5]).sum(axis=1) * band[:, lower]
    unstable = ~(gain < _LARGEST_NOISE_GAIN)
    between = np.where(unstable[1:] | unstable[:-1], gap[starts[1:] - 1], np.inf)
    padded = np.concatenate([[np.inf], between, [np.inf]])
    closest = (between < 1.0) & (between <= padded[:-2]) & (between < padded[2:])
    merged[starts[1:][closest] - 1] = True
    return bool(closest.any())


def _isotope_windows(
    size: int, column: Ints, x: Floats, fwhm: Floats, abundance: Floats, shape: PeakShape
) -> tuple[Floats, Floats, Floats]:
    low, high = np.zeros(size), np.zeros(size)
    minor = np.flatnonzero((column >= 0) & (abundance != 1.0))
    large = minor[abundance[minor] >= _LEAST_ISOTOPE_SHARE]
    large = large[np.lexsort((-abundance[large], column[large]))]
    large = large[np.unique(column[large], return_index=True)[1]]
    low[column[large]] = x[large] - _HALF_WINDOW * fwhm[large]
    high[column[large]] = x[large] + _HALF_WINDOW * fwhm[large]
    before, after = (
        np.interp((edge[column[minor]] - x[minor]) / fwhm[minor], KNOTS, shape.cumulative)
        for edge in (low, high)
    )
    return low, high, np.bincount(column[minor], abundance[minor] * (after - before), size).astype(np.float64)


@kernel
def _share_before(knots: Floats, cumulative: Floats, u: float) -> float:
    """The cubic through the four nearest knots."""
    if u <= knots[0]:
        return 0.0
    if u >= knots[-1]:
        return 1.0
    first = min(max(first_at_least(knots, u) - 2, 0), knots.size - 4)
    share = 0.0
    for k in range(first, first + 4):
        above = below = 1.0
        for other in range(first, first + 4):
            if other != k:
                above *= u - knots[other]
                below *= knots[k] - knots[other]
        share += cumulative[k] * above / below
    return share


@kernel
def _shares(
    low: Floats,
    high: Floats,
    column: Ints,
    x: Floats,
    fwhm: Floats,
    abundance: Floats,
    knots: Floats,
    cumulative: Floats,
) -> tuple[Floats, int]:
    """The matrix as a band, and the number of diagonals below the main one."""
    left, right = 0, knots.size - 1
    while cumulative[left + 1] == 0.0:
        left += 1
    while cumulative[right - 1] == cumulative[-1]:
        right -= 1
    first, stop = np.zeros(x.size, np.int64), np.zeros(x.size, np.int64)
    lower = upper = 4
    for line in range(x.size):
        if column[line] >= 0:
            # The tails of a rare isotopologue are nothing.
            rare = abundance[line] < 1e-3
            first[line] = first_at_least(high, x[line] + (-1.5 if rare else knots[left]) * fwhm[line])
            stop[line] = first_at_least(low, x[line] + (2.0 if rare else knots[right]) * fwhm[line])
            if stop[line] > first[line]:
                lower = max(lower, stop[line] - 1 - column[line])
                upper = max(upper, column[line] - first[line])
    band = np.zeros((low.size, lower + upper + 1))
    for line in range(x.size):
        for row in range(first[line], stop[line]):
            before = _share_before(knots, cumulative, (low[row] - x[line]) / fwhm[line])
            after = _share_before(knots, cumulative, (high[row] - x[line]) / fwhm[line])
            band[row, column[line] - row + lower] += abundance[line] * (after - before)
    return band, lower
