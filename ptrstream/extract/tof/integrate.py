"""Sum the windows of one spectrum, and solve for the ions of each listed peak."""

from __future__ import annotations

import math

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream._support.simd import prefetch
from ptrstream.extract.tof._kernels.banded import propagate, solve
from ptrstream.extract.tof.baseline import Baseline, PeakFreeRegions, measure_baseline
from ptrstream.extract.tof.counts import (
    BLOCK,
    MISSING,
    SATURATED,
    BadSampleMask,
    CorrectedSpectrum,
    RawSpectrum,
    any_marked,
    bad_bits_between,
    lies_inside,
)
from ptrstream.extract.tof.dead_time import correct_range, light_factor
from ptrstream.extract.tof.window_sum import window_sum
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import Flag, FlagBits, Floats, Singles

_SATURATED = Flag.SATURATED.value
_NONLINEAR = Flag.NONLINEAR.value
_OVERLAPPED = Flag.OVERLAPPED.value
_NOT_RECORDED = Flag.NOT_RECORDED.value

# An interference can only raise an isotope ratio. One that reads this low, beside this many ions in the
# isotopologue, shows a detector outside its linear range. Lower still, the formula is simply not this ion's.
_LOW_ISOTOPE_RATIO = (0.25, 0.8)
_ISOTOPE_TEST_IONS = 2000.0
_NOTABLE_CORRECTION = 0.05
# How well one shape describes the tail of any one real peak.
_TAIL_ERROR = 0.2
_AHEAD, _BLOCKS_AHEAD = 3, 8


@kernel
def _corrected_sum(
    recorded: RawSpectrum, counts: CorrectedSpectrum, low: float, high: float
) -> tuple[float, float]:
    """A window's ions and their variance, where dead time must be corrected sample by sample."""
    correct_range(recorded, counts, low, high)
    ions, variance = window_sum(counts.ions, low, high)
    corrected = boosted = 1e-30
    for block in range(int(low) // BLOCK, int(high) // BLOCK + 1):
        part = abs(counts.block_sums[block]) * counts.boost[block]
        corrected, boosted = corrected + part, boosted + part * counts.boost[block]
    return ions, variance * boosted / corrected


@kernel
def _net_sums(
    recorded: RawSpectrum,
    counts: CorrectedSpectrum,
    levels: Baseline,
    low: Floats,
    high: Floats,
    found: tuple[Floats, Floats, BadSampleMask],
) -> None:
    """Fill `found` with each window's ions above the baseline, their variance, and its marks."""
    samples, sums, block_marks = recorded.samples, counts.block_sums, counts.marks
    position, level, level_var = levels
    net, variance, marks = found
    after, has_marks = 0, any_marked(block_marks)
    for k in range(low.size):
        # Windows lie too far apart for the processor to foresee, and a spectrum overflows its near caches.
        if k + _AHEAD < low.size and 0.0 < low[k + _AHEAD] < samples.size:
            for step in range(_BLOCKS_AHEAD):
                prefetch(samples, int(low[k + _AHEAD]) + step * BLOCK)
        if has_marks or not lies_inside(block_marks, low[k], high[k]):
            marks[k] = bad_bits_between(block_marks, low[k], high[k])
            if marks[k] & MISSING:
                continue
        boost = light_factor(recorded, sums, low[k], high[k])
        if math.isnan(boost):
            net[k], variance[k] = _corrected_sum(recorded, counts, low[k], high[k])
            marks[k] = bad_bits_between(block_marks, low[k], high[k])
        else:
            seen, seen_var = window_sum(samples, low[k], high[k])
            net[k], variance[k] = seen * recorded.scale * boost, seen_var * recorded.scale * boost * boost
        if position.size:
            # The baseline runs straight between the nodes on either side, and level beyond the last ones.
            middle, span = 0.5 * (low[k] + high[k]), high[k] - low[k]
            while after > 0 and position[after - 1] >= middle:
                after -= 1
            while after < position.size - 1 and position[after] < middle:
                after += 1
            before = max(after - 1, 0)
            t = min((middle - position[before]) / (position[after] - position[before]), 1.0) if after else 1.0
            net[k] -= span * ((1.0 - t) * level[before] + t * level[after])
            variance[k] += span * span * ((1.0 - t) ** 2 * level_var[before] + t * t * level_var[after])


@kernel
def _measure(
    recorded: RawSpectrum, counts: CorrectedSpectrum, levels: Baseline, low: Floats, high: Floats
) -> tuple[Floats, Floats, BadSampleMask]:
    found = np.zeros(low.size), np.zeros(low.size), np.zeros(low.size, np.uint8)
    _net_sums(recorded, counts, levels, low, high, found)
    return found


@kernel
def integrate(
    recorded: RawSpectrum,
    counts: CorrectedSpectrum,
    gaps: PeakFreeRegions,
    windows: Windows,
    a: float,
    b: float,
    baseline_unit: float,
    unit: float,
    duration_s: float,
) -> tuple[Singles, Singles, FlagBits]:
    """Rates, their counting errors and flags, in the order of the list.

    The units are the variance of a sample over its size: in the baseline, and in a peak.
    """
    dead_share = recorded.dead / recorded.extractions if recorded.extractions else 0.0
    levels = measure_baseline(counts, gaps, a, b, baseline_unit, dead_share)
    size, system, lower = windows.low.size, windows.band.shape[0], windows.lower
    net, variance, marks = _measure(recorded, counts, levels, a * windows.low + b, a * windows.high + b)
    ions, found = net.copy(), np.zeros(size, np.uint32)
    solve(windows.lu, lower, ions, 0, system)
    strong, tested = np.empty(system, np.int64), 0
    for k in range(size):
        found[k] = _NOT_RECORDED if marks[k] & MISSING else _SATURATED if marks[k] & SATURATED else 0
        # An empty window is not a certain zero: it has the error of one ion.
        variance[k] = unit * max(variance[k], unit)
        if k < system and not marks[k] and ions[k] * windows.isotope_share[k] > _ISOTOPE_TEST_IONS * unit:
            strong[tested] = k
            tested += 1

    low, high = np.empty(tested), np.empty(tested)
    for n in range(tested):
        low[n], high[n] = a * windows.isotope_low[strong[n]] + b, a * windows.isotope_high[strong[n]] + b
    seen, seen_var, seen_marks = _measure(recorded, counts, levels, low, high)
    for n in range(tested):
        expected = ions[strong[n]] * windows.isotope_share[strong[n]]
        highest = _LOW_ISOTOPE_RATIO[1] * expected - 3.0 * math.sqrt(unit * seen_var[n])
        if not seen_marks[n] and _LOW_ISOTOPE_RATIO[0] * expected < seen[n] < highest:
            found[strong[n]] = _NONLINEAR

    errors = propagate(windows.inverse, lower, variance)
    cps = np.full(windows.flags.size, np.nan, np.float32)
    cps_err = cps.copy()
    flags = windows.flags.copy()
    upper = windows.band.shape[1] - lower - 1
    for k in range(size):
        peak = windows.peak[k]
        flags[peak] |= found[k]
        if found[k] == _NOT_RECORDED:
            continue
        cps[peak] = ions[k] / duration_s
        cps_err[peak] = math.sqrt(errors[k] if k < system else variance[k]) / duration_s
        if k < system:
            own = windows.band[k, lower] * ions[k]
            taken = abs(net[k] - own)
            if taken > abs(own) and _TAIL_ERROR * taken > 2.0 * math.sqrt(variance[k]):
                flags[peak] |= _OVERLAPPED
        if k < system and windows.flags[peak]:
            # Where in a merged group its ions lie is unknown, and so is what they add to its neighbours.
            for row in range(max(k - upper, 0), min(k + lower + 1, system)):
                taken = abs(windows.band[row, k - row + lower] * ions[k])
                notable = taken > _NOTABLE_CORRECTION * abs(windows.band[row, lower] * ions[row])
                if row != k and notable and taken * taken > variance[row] and found[row] != _NOT_RECORDED:
                    flags[windows.peak[row]] |= _OVERLAPPED
        if found[k] and k < system:
            # What is corrected by a doubtful peak is doubtful too.
            for row in range(max(k - upper, 0), min(k + lower + 1, system)):
                taken = abs(windows.band[row, k - row + lower] * ions[k])
                if found[row] != _NOT_RECORDED and taken > _NOTABLE_CORRECTION * abs(net[row]):
                    flags[windows.peak[row]] |= found[k]
    return cps, cps_err, flags
