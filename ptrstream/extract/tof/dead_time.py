"""Correct TDC spectra for the ions that the detector missed (Titzmann 2010, in Holzinger 2015, Sect. 2.1.7).

A TDC counts at most one ion per sample and extraction, and after each count it is dead for a while. With S
the recorded counts, R the extractions, and N and E the non-extending and extending dead times in samples,
the ions n that arrived are, in order of rising i:

    live[i] = (1 - sum(S[i-N..i-E-1]) / R) * exp(-sum(n[i-E..i-1]) / R)
    n[i] = -R ln(1 - S[i] / R / live[i])

This formula is slow, and most of a spectrum is nearly empty. So each block of samples takes one of three
forms, by its load. The load is the counts per extraction in the block and in the dead time before it.

    load below LIGHT_LOAD       `light_load_factor`, one factor for a whole block or window
    load below MODERATE_LOAD    `moderate_load_factor`, one factor for each sample
    higher                      `correct_samples`, the formula above

To use the formula everywhere, for example to try another one, set both limits to ``-math.inf``.
`_kernels/dead_time.py` finds the load of each block and calls these functions.
"""

import math

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream._support.simd import NumberOrVector
from ptrstream.extract.tof._kernels.sums import sum_between
from ptrstream.extract.tof.counts import RawSpectrum
from ptrstream.model import Singles

LIGHT_LOAD = 0.003
"""Counts per extraction. Below this, `light_load_factor` is within 0.2% of the formula."""

MODERATE_LOAD = 0.06
"""Counts per extraction. Below this, `moderate_load_factor` is within 0.1% of the formula."""

LEAST_LIVE_FRACTION = 0.045
"""A detector that is live in a smaller share of the extractions is saturated. That is after 3.1 ions each."""

# An even baseline is corrected by a factor of 10 at most, which keeps the result finite.
_LEAST_LIVE_FRACTION_OF_BASELINE = 0.1


@kernel
def correct_samples(raw: RawSpectrum, ions: Singles, first: int, stop: int) -> tuple[float, bool]:
    """Apply the full formula to the samples from `first` up to `stop`.

    Args:
        raw: the spectrum. Its `extractions` must not be 0.
        ions: (samples,) receives n. It must already hold n for the extending dead time before `first`.

    Returns:
        The sum of these n, and whether the detector was saturated in any of the samples.
    """
    samples, scale, extractions, dead_samples, extending_samples, _ = raw
    per_extraction = 1.0 / extractions
    hits_per_unit = scale * per_extraction
    # These are the two sums of the formula. They slide along with i.
    edge = max(first - extending_samples, 0)
    earlier_hits = sum_between(samples, max(first - dead_samples, 0), edge) * hits_per_unit
    recent_ions = sum_between(ions, edge, first)
    total, saturated = 0.0, False
    for i in range(first, stop):
        hits = samples[i] * hits_per_unit  # S[i] / R
        live = (1.0 - earlier_hits) * math.exp(-recent_ions * per_extraction)
        if live - hits > LEAST_LIVE_FRACTION:
            arrived = -math.log1p(-hits / live) if hits else 0.0
        else:
            # The correction is capped, so that a saturated peak does not spoil the samples after it.
            arrived = hits / max(live, LEAST_LIVE_FRACTION)
            saturated = True
        ions[i] = arrived * extractions
        total += ions[i]
        recent_ions += ions[i] - (ions[i - extending_samples] if i >= extending_samples else 0.0)
        entering = samples[i - extending_samples] if i >= extending_samples else 0.0
        leaving = samples[i - dead_samples] if i >= dead_samples else 0.0
        earlier_hits += (entering - leaving) * hits_per_unit
    return total, saturated


@inlined_kernel
def blocking_counts(earlier: NumberOrVector, own: NumberOrVector) -> NumberOrVector:
    """Return the counts that can hide an ion: those in the dead time before its sample, and half its own.

    This is the first order of the formula. Divided by R it is the loss: the share of the ions that is missed.
    """
    return earlier + own * 0.5


@inlined_kernel
def light_load_factor(loss: NumberOrVector) -> NumberOrVector:
    """Return n / S for a small `loss` (see `blocking_counts`): 1 / (1 - loss) to the first order."""
    return 1.0 + loss


@inlined_kernel
def moderate_load_factor(loss: NumberOrVector) -> NumberOrVector:
    """Return n / S for a larger `loss`: 1 / (1 - loss) to the third order, which needs no division."""
    return 1.0 + loss * (1.0 + loss * (1.0 + loss))


@inlined_kernel
def loss_per_count(dead_samples: int, extractions: float) -> float:
    """Return N / R, the loss that one count in every sample would cause. It is 0 without dead time."""
    return dead_samples / extractions if extractions else 0.0


@inlined_kernel
def correct_even_level(counts_per_sample: float, loss_per_count: float) -> float:
    """Return the ions per sample of a signal that is even over the dead time, such as the baseline."""
    return counts_per_sample / max(1.0 - counts_per_sample * loss_per_count, _LEAST_LIVE_FRACTION_OF_BASELINE)
