"""Poisson and dead-time correction of TDC spectra (Titzmann 2010, as in Holzinger 2015, Sect. 2.1.7)."""

from __future__ import annotations

import math

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream._support.simd import (
    WIDTH,
    Vector,
    add,
    elements_of,
    keep_first,
    larger,
    largest_of,
    load,
    load_before,
    multiply,
    prefetch,
    repeat,
    running_totals,
    size_of,
    store,
    subtract,
    total_of,
)
from ptrstream.extract.tof.counts import (
    BLOCK,
    SAMPLES_AHEAD,
    SATURATED,
    CorrectedSpectrum,
    RawSpectrum,
    sum_between,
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
def _before(sums: Singles, at: int, reach: int) -> Vector:
    """For eight blocks, the counts of the earlier ones that bear on each."""
    before = repeat(0.0)
    for back in range(1, reach):
        before = add(before, load(sums, at - back))
    return before


@inlined_kernel
def light_factor(recorded: RawSpectrum, sums: Singles, low: float, high: float) -> float:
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
        before, own = _before(sums, at, reach), load_before(sums, at, stop)
        heaviest = larger(add(keep_first(before, stop - at), own), heaviest)
        weights = add(weights, size_of(own))
        weighted = add(weighted, multiply(size_of(own), add(before, multiply(own, repeat(0.5)))))
    if not largest_of(heaviest) < _UNIFORM_LOAD * recorded.extractions:
        return math.nan
    return 1.0 + shading * total_of(weighted) / (total_of(weights) * recorded.extractions)


@kernel
def correct_range(recorded: RawSpectrum, counts: CorrectedSpectrum, low: float, high: float) -> None:
    """Fill `counts` between two sample positions, and a little beyond.

    With S the counts, R the extractions, and N and E the dead times in samples,
    ``n[i] = -R ln(1 - S[i] exp(sum(n[i-E..i-1]) / R) / (R - sum(S[i-N..i-E-1])))``.
    """
    samples, scale, extractions, dead, extending, filled = recorded
    ions, sums, boost, _ = counts
    if not (high > 0.0 and low < ions.size):
        return
    reach, shading = _reach(dead)
    per_extraction = 1.0 / extractions if extractions else 0.0
    first, stop = int(max(low - 2.0, 0.0)) // BLOCK, int(min(high + 3.0, ions.size - 1.0)) // BLOCK + 1
    burden = sum_between(sums, max(first - reach, 0), first) * per_extraction
    # The full form needs the corrected samples of an extending dead time before it, and those may need more.
    needs = (extending + BLOCK - 1) // BLOCK
    earliest = first + 1 - needs
    while first > 0:
        if not filled[first] and burden + sums[first] * per_extraction >= _SECOND_ORDER_LOAD:
            earliest = first - needs
        if first <= earliest:
            break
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
            boost[at] = uniform = 1.0 + (burden - 0.5 * own) * shading
            _scale_block(samples, ions, start, uniform * scale)
            continue
        if burden < _SECOND_ORDER_LOAD:
            total = _by_series(samples, ions, start, scale, per_extraction, dead)
        else:
            total = _in_full(recorded, counts, start)
        boost[at] = total / sums[at] if sums[at] > 0.0 else 1.0


@kernel
def correct_all(recorded: RawSpectrum, counts: CorrectedSpectrum) -> None:
    """As `correct_range` from end to end, but eight blocks at a time where their load is light."""
    samples, ions, scale = recorded.samples, counts.ions, np.float32(recorded.scale)
    for at in range(0, counts.boost.size, WIDTH):
        if _boost_if_light(recorded, counts, at):
            for block in range(at, at + WIDTH):
                start = block * BLOCK
                recorded.filled[np.uint64(block)] = 1
                prefetch(samples, start + SAMPLES_AHEAD)
                prefetch(ions, start + SAMPLES_AHEAD)
                _scale_block(samples, ions, start, counts.boost[np.uint64(block)] * scale)
        else:
            correct_range(recorded, counts, at * BLOCK + 2.0, (at + WIDTH) * BLOCK - 4.0)


@kernel
def add_all(recorded: RawSpectrum, counts: CorrectedSpectrum, onto: Singles) -> None:
    """Add to `onto` the ions of `correct_all`. Most of them need not pass through `counts` for that."""
    samples, ions, scale = recorded.samples, counts.ions, np.float32(recorded.scale)
    for at in range(0, counts.boost.size, WIDTH):
        if _boost_if_light(recorded, counts, at):
            for block in range(at, at + WIDTH):
                start, factor = block * BLOCK, repeat(counts.boost[np.uint64(block)] * scale)
                prefetch(samples, start + SAMPLES_AHEAD)
                prefetch(onto, start + SAMPLES_AHEAD)
                for i in (start, start + WIDTH):
                    store(onto, i, add(load(onto, i), multiply(load(samples, i), factor)))
        else:
            correct_range(recorded, counts, at * BLOCK + 2.0, (at + WIDTH) * BLOCK - 4.0)
            for i in range(at * BLOCK, min((at + WIDTH) * BLOCK, ions.size), WIDTH):
                store(onto, i, add(load(onto, i), load(ions, i)))


@inlined_kernel
def _boost_if_light(recorded: RawSpectrum, counts: CorrectedSpectrum, at: int) -> bool:
    """Whether eight blocks are unfilled and need only one factor each. `counts` then has those."""
    sums, extractions = counts.block_sums, recorded.extractions
    reach, shading = _reach(recorded.dead)
    if not reach <= at <= sums.size - WIDTH or largest_of(load_before(recorded.filled, at, at + WIDTH)):
        return False
    per_extraction = repeat(1.0 / extractions if extractions else 0.0)
    own, before = multiply(load(sums, at), per_extraction), multiply(_before(sums, at, reach), per_extraction)
    if not largest_of(add(before, own)) < _UNIFORM_LOAD:
        return False
    shade = multiply(add(before, multiply(own, repeat(0.5))), repeat(shading))
    store(counts.boost, at, add(shade, repeat(1.0)))
    return True


@inlined_kernel
def _scale_block(samples: Singles, ions: Singles, start: int, factor: float) -> None:
    for at in (start, start + WIDTH):
        store(ions, at, multiply(load(samples, at), repeat(factor)))


@inlined_kernel
def _or_zero(samples: Singles, at: int) -> float:
    return np.float64(samples[at]) if at >= 0 else 0.0


@inlined_kernel
def _load_from_before(samples: Singles, at: int) -> Vector:
    """With zeros for what lies before the spectrum."""
    if at >= 0:
        return load(samples, at)
    return elements_of(
        (
            0.0, _or_zero(samples, at + 1), _or_zero(samples, at + 2), _or_zero(samples, at + 3),
            _or_zero(samples, at + 4), _or_zero(samples, at + 5), _or_zero(samples, at + 6),
            _or_zero(samples, at + 7),
        )
    )  # fmt: skip


@inlined_kernel
def _by_series(
    samples: Singles, ions: Singles, start: int, scale: float, per_extraction: float, dead: int
) -> float:
    """Correct one block, and return its ions."""
    one, total = repeat(1.0), repeat(0.0)
    shadow = repeat(sum_between(samples, max(start - dead, 0), start))
    for at in (start, start + WIDTH):
        seen = load(samples, at)
        change = subtract(seen, _load_from_before(samples, at - dead))
        shadows = add(shadow, subtract(running_totals(change), change))
        lost = multiply(add(shadows, multiply(seen, repeat(0.5))), repeat(scale * per_extraction))
        series = add(one, multiply(lost, add(one, multiply(lost, add(one, lost)))))
        arrived = multiply(multiply(seen, repeat(scale)), series)
        store(ions, at, arrived)
        total, shadow = add(total, arrived), add(shadow, repeat(total_of(change)))
    return float(total_of(total))


@kernel
def _in_full(recorded: RawSpectrum, counts: CorrectedSpectrum, start: int) -> float:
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
