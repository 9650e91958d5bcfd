"""Find and measure the peaks of a summed spectrum (after Holzinger 2015, Sect. 2.1.2)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.extract.tof.counts import BLOCK, BadSampleMask, CorrectedSpectrum, bad_bits_between
from ptrstream.extract.tof.peaks.centroid import locate, width_and_area
from ptrstream.model import Floats, Ints, Mask, Singles

GRID = 1024
"""Expected widths are given once per this many samples."""

_STRONGEST = 40
_STRETCHES = 12
_PER_STRETCH = 6


class Found(NamedTuple):
    """Rough positions and sizes of all peaks, in rising order."""

    centre: Floats
    size: Floats


class Measured(NamedTuple):
    """Carefully measured peaks, in rising order. Lengths are in samples."""

    centre: Floats
    centre_err: Floats
    fwhm: Floats
    fwhm_rel_err: Floats
    area: Floats
    spoilt: Mask
    """Saturated, or at the edge of the data."""
    crowded: Mask
    """A neighbour is near and large enough to move or widen it."""


def find_peaks(
    counts: CorrectedSpectrum, fwhm_grid: Floats, unit: float, stretches: Ints | None = None
) -> Found:
    """In the whole spectrum, or in rising `stretches` of first and stop sample."""
    if stretches is None:
        stretches = np.array([[0, counts.ions.size]], np.int64)
    centre, size = _scan(counts.ions, fwhm_grid, unit, stretches)
    return Found(centre, size)


@kernel
def _cell_length(fwhm_grid: Floats, start: int) -> int:
    return max(int(fwhm_grid[start // GRID] * 0.25 + 0.5), 1)


@kernel
def _scan(ions: Singles, fwhm_grid: Floats, unit: float, stretches: Ints) -> tuple[Floats, Floats]:
    """Local maxima of a box of about one width less its two neighbours, which shows shoulders too."""
    centres = np.empty(ions.size // 2 + 1)
    sizes = np.empty(ions.size // 2 + 1)
    cells = np.zeros(16)
    found = start = 0
    for stretch in range(stretches.shape[0]):
        first, stop, seen = stretches[stretch, 0], stretches[stretch, 1], 0
        # The cells lie where a scan of the whole spectrum has them, so that it finds the same peaks.
        while start < first:
            step = _cell_length(fwhm_grid, start)
            start += -(-(min(first, (start // GRID + 1) * GRID) - start) // step) * step
        before = last = last_at = last_size = 0.0
        while start < stop:
            step = _cell_length(fwhm_grid, start)
            if start + step >= stop:
                break
            cell = 0.0
            for i in range(start, start + step):
                cell += ions[np.uint64(i)]
            cells[seen & 15] = cell
            start += step
            seen += 1
            core = flanks = 0.0
            for k in range(3):
                core += cells[(seen - 4 - k) & 15]
                flanks += cells[(seen - 1 - k) & 15] + cells[(seen - 7 - k) & 15]
            bend = core - 0.5 * flanks
            if last_size > 0.0 and last >= before and last > bend:
                centres[found] = last_at
                sizes[found] = last_size
                found += 1
            clear = bend > 0.12 * core and bend * bend > 20.0 * unit * (abs(core) + 0.25 * abs(flanks))
            before, last, last_at = last, bend, start - 4.5 * step - 0.5
            last_size = bend if clear and bend > 0.0 and seen >= 9 else 0.0
    return centres[:found].copy(), sizes[:found].copy()


def measure_peaks(counts: CorrectedSpectrum, found: Found, fwhm_grid: Floats, unit: float) -> Measured:
    """Measure the strongest peaks overall and the strongest of each stretch of the spectrum."""
    order = np.argsort(-found.size, kind="stable")
    chosen = [order[:_STRONGEST]]
    if order.size:
        edges = np.geomspace(found.centre[0] + GRID, found.centre[-1] + GRID + 1, _STRETCHES + 1)
        stretch = np.searchsorted(edges[1:], found.centre[order] + GRID)
        chosen += [order[stretch == k][:_PER_STRETCH] for k in range(_STRETCHES)]
    table = _measure(counts.ions, counts.marks, found, np.unique(np.concatenate(chosen)), fwhm_grid, unit)
    table = table[:, np.isfinite(table).all(axis=0)]
    table = table[:, np.argsort(table[0], kind="stable")]
    # Two starts can climb to the same apex.
    table = np.ascontiguousarray(table[:, np.diff(table[0], prepend=-np.inf) > 0.3 * table[2]])
    return Measured(table[0], table[1], table[2], table[3], table[4], table[5] > 0, table[6] > 0)


@kernel
def _measure(
    ions: Singles, marks: BadSampleMask, found: Found, chosen: Ints, fwhm_grid: Floats, unit: float
) -> Floats:
    table = np.empty((7, chosen.size))
    for n, k in enumerate(chosen):
        expected = fwhm_grid[int(found.centre[k]) // GRID]
        centre, error = locate(ions, found.centre[k], expected, unit)
        table[0, n], table[1, n] = centre, error
        if math.isnan(centre):
            continue
        table[2, n], table[3, n], table[4, n] = width_and_area(ions, centre, expected, unit)
        table[5, n] = bad_bits_between(marks, centre - 2.0 * expected, centre + 2.0 * expected)
        table[6, n] = 0.0
        for other in range(max(k - 6, 0), min(k + 7, found.size.size)):
            widths = abs(found.centre[other] - centre) / expected
            share = 0.05 if widths < 1.8 else 1.0 if widths < 3.0 else 30.0 if widths < 6.0 else math.inf
            if other != k and found.size[other] > share * found.size[k]:
                table[6, n] = 1.0
    return table


def first_widths(counts: CorrectedSpectrum, unit: float) -> tuple[Floats, Floats]:
    """Centres and widths of the tallest peaks, found with no idea of the width."""
    sums = np.where(counts.marks == 0, counts.block_sums, -np.inf)
    centres, widths = [], []
    for _ in range(16):
        block = int(sums.argmax())
        if not sums[block] > 8.0 * unit:
            break
        tallest = block * BLOCK + int(counts.ions[block * BLOCK : (block + 1) * BLOCK].argmax())
        centre, fwhm = _free_fit(counts.ions, float(tallest), unit)
        reach = 2 + int(4.0 * fwhm / BLOCK) if math.isfinite(fwhm) else 2
        sums[max(block - reach, 0) : block + reach + 1] = -np.inf
        if math.isfinite(fwhm) and not bad_bits_between(counts.marks, centre - 2 * fwhm, centre + 2 * fwhm):
            centres.append(centre)
            widths.append(fwhm)
    return np.array(centres), np.array(widths)


@kernel
def _free_fit(ions: Singles, centre: float, unit: float) -> tuple[float, float]:
    fwhm = 8.0
    for _ in range(6):
        apex, _ = locate(ions, centre, fwhm, unit)
        if math.isnan(apex):
            fwhm *= 2.0
            continue
        width, error, _ = width_and_area(ions, apex, fwhm, unit)
        if not error < 0.3:
            break
        if abs(width / fwhm - 1.0) < 0.2:
            return apex, width
        centre, fwhm = apex, width
    return math.nan, math.nan
