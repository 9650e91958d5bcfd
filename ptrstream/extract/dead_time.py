"""Poisson and dead-time correction of TDC spectra (Titzmann 2010, as in Holzinger 2015, Sect. 2.1.7)."""

from __future__ import annotations

import math

import numpy as np

from ptrstream.extract.counts import BLOCK, SATURATED, Counts, Recorded, sum_between
from ptrstream.kernel import inlined_kernel, lean_kernel
from ptrstream.lanes import (
    WIDTH,
    add,
    keep_first,
    larger,
    largest_of,
    load,
    load_before,
    multiply,
    repeat,
    size_of,
    store,
    total_of,
)
from ptrstream.model import Singles

# The load of a block is the share of extractions with a count in it or in the dead time before it.
# Below these loads the cheaper forms differ from the full one by under 0.2 and 0.1 percent.
_UNIFORM_LOAD = 0.003
_SECOND_ORDER_LOAD = 0.06
# The detector is live in this share of extractions after 3.1 ions per extraction.
_LEAST_LIVE = 0.045


@inlined_kernel
def _reach(dead: int) -> tuple[int, float]:
    """The blocks that bear on one, itself included; and the share of their counts that shades a sample."""
    reach = dead // BLOCK + 2
    return reach, (dead + 0.5) / ((reach - 0.5) * BLOCK)


@inlined_kernel
def light_factor(recorded: Recorded, sums: Singles, low: float, high: float) -> float:
    """One factor that corrects all counts of a window, or NaN where the load is too high for that.

    The window must lie inside the spectrum (`marks_between`).
    """
    if not recorded.extractions:
        return 1.0
    reach, shading = _reach(recorded.dead)
    first, stop = int(low - 2.0) // BLOCK, int(high + 3.0) // BLOCK + 1
    if first < reach or stop + WIDTH > sums.size:
        return math.nan
    heaviest = weighted = repeat(0.0)
    weights = repeat(1e-30)
    for at in range(first, stop, WIDTH):
        before = repeat(0.0)
        for back in range(1, reach):
            before = add(before, load(sums, at - back))
        own = load_before(sums, at, stop)
        heaviest = larger(add(keep_first(before, stop - at), own), heaviest)
        weights = add(weights, size_of(own))
        weighted = add(weighted, multiply(size_of(own), add(before, multiply(own, repeat(0.5)))))
    if not largest_of(heaviest) < _UNIFORM_LOAD * recorded.extractions:
        return math.nan
    return 1.0 + shading * total_of(weighted) / (total_of(weights) * recorded.extractions)


@lean_kernel
def fill(recorded: Recorded, counts: Counts, low: float, high: float) -> None:
    """Fill `counts` between two sample positions, and a little beyond.

    With S the counts, R the extractions, and N and E the dead times in samples,
    ``n[i] = -R ln(1 - S[i] exp(sum(n[i-E..i-1]) / R) / (R - sum(S[i-N..i-E-1])))``.
    """
    samples, scale, extractions, dead, _, filled = recorded
    ions, sums, boost, _ = counts
    if not (high > 0.0 and low < ions.size):
        return
    reach, shading = _reach(dead)
    per_extraction = 1.0 / extractions if extractions else 0.0
    first, stop = int(max(low - 2.0, 0.0)) // BLOCK, int(min(high + 3.0, ions.size - 1.0)) // BLOCK + 1
    burden = sum_between(sums, max(first - reach, 0), first) * per_extraction
    # The full form needs the corrected samples before it, back to where the load is light.
    while first > 0 and not filled[first - 1] and burden + sums[first] * per_extraction >= _SECOND_ORDER_LOAD:
        first -= 1
        burden -= (sums[first] - (sums[first - reach] if first >= reach else 0.0)) * per_extraction
    for block in range(first, stop):
        at, start = np.uint64(block), block * BLOCK
        own = sums[at] * per_extraction
        burden += own - (sums[np.uint64(block - reach)] * per_extraction if block >= reach else 0.0)
        if filled[at]:
            continue
        filled[at] = 1
        if burden < _UNIFORM_LOAD:
            uniform = 1.0 + (burden - 0.5 * own) * shading
            boost[at], factor = uniform, repeat(uniform * scale)
            store(ions, start, multiply(load(samples, start), factor))
            store(ions, start + WIDTH, multiply(load(samples, start + WIDTH), factor))
            continue
        if burden < _SECOND_ORDER_LOAD:
            total = _by_series(samples, ions, start, scale, per_extraction, dead)
        else:
            total = _in_full(recorded, counts, start)
        boost[at] = total / sums[at] if sums[at] > 0.0 else 1.0


@inlined_kernel
def _by_series(
    samples: Singles, ions: Singles, start: int, scale: float, per_extraction: float, dead: int
) -> float:
    """Correct one block, and return its ions."""
    hit_per_unit = scale * per_extraction
    shadow, total = sum_between(samples, max(start - dead, 0), start), 0.0
    for i in range(start, start + BLOCK):
        seen = float(samples[np.uint64(i)])
        lost = (shadow + 0.5 * seen) * hit_per_unit
        arrived = seen * scale * (1.0 + lost * (1.0 + lost * (1.0 + lost)))
        ions[np.uint64(i)] = arrived
        total += arrived
        shadow += seen - (samples[np.uint64(i - dead)] if i >= dead else 0.0)
    return total


@lean_kernel
def _in_full(recorded: Recorded, counts: Counts, start: int) -> float:
    """Correct one block, and return its ions."""
    samples, scale, extractions, dead, extending, _ = recorded
    ions, per_extraction = counts.ions, 1.0 / extractions
    hit_per_unit, edge = scale * per_extraction, max(start - extending, 0)
    shadow = sum_between(samples, max(start - dead, 0), edge) * hit_per_unit
    just_arrived, total = sum_between(ions, edge, start), 0.0
    for i in range(start, start + BLOCK):
        hit = samples[i] * hit_per_unit
        live = (1.0 - shadow) * math.exp(-just_arrived * per_extraction)
        if live - hit > _LEAST_LIVE:
            arrived = -math.log1p(-hit / live) if hit else 0.0
        else:
            # Bounded, so that a peak beyond repair leaves the samples after it intact.
            arrived = hit / max(live, _LEAST_LIVE)
            counts.marks[start // BLOCK] |= SATURATED
        ions[i] = arrived * extractions
        total += ions[i]
        just_arrived += ions[i] - (ions[i - extending] if i >= extending else 0.0)
        entering = samples[i - extending] if i >= extending else 0.0
        shadow += (entering - (samples[i - dead] if i >= dead else 0.0)) * hit_per_unit
    return total
