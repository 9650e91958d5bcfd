"""Turn the expected ions in each sample into what a digitiser records."""

import math

import numpy as np

from ptrstream._support.compiling import kernel
from ptrstream.model import Floats, Ints, Singles
from ptrstream_sim.scenario import Detector

_FEW_IONS = 4.0
_MULTIPLIER, _INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)


@kernel
def add_baseline(expected: Floats, level: float, behind_peaks: float, decay_samples: float) -> None:
    """Add a flat `level`, and behind each ion an exponential of area `behind_peaks`."""
    keep = math.exp(-1.0 / decay_samples)
    tail = 0.0
    for i in range(len(expected)):
        ions = expected[i]
        expected[i] = ions + level + tail
        # Denormal numbers are slow.
        tail = (tail * keep if tail > 1e-30 else 0.0) + ions * behind_peaks * (1.0 - keep)


@kernel
def draw_arrivals(expected: Floats, rng: np.random.Generator) -> Ints:
    """Draw Poisson counts. Weak samples share one exponential waiting time, which saves random numbers."""
    arrivals = np.zeros(len(expected), np.int64)
    wait = rng.standard_exponential()
    for i in range(len(expected)):
        if expected[i] > _FEW_IONS:
            arrivals[i] = rng.poisson(expected[i])
            continue
        wait -= expected[i]
        while wait < 0.0:
            arrivals[i] += 1
            wait += rng.standard_exponential()
    return arrivals


@kernel
def count_with_dead_time(
    arrivals: Ints, extractions: int, non_extending: int, extending: int, rng: np.random.Generator
) -> Ints:
    """Return the counts of a TDC, simulated ion by ion (the effects of Holzinger 2015, Sect. 2.1).

    Each ion falls in a random extraction. It is lost if that extraction counted an ion in the same
    sample or the `non_extending` before it, or if any ion arrived in the `extending` before it.
    """
    counts = np.zeros(len(arrivals), np.int64)
    blind_until = np.full(extractions, -1, np.int32)
    # A million ions need a million draws: the top half of a 64-bit congruential generator is
    # random enough for that, and several times faster than a call into numpy's.
    state, half = np.uint64(rng.integers(0, 2**62)), np.uint64(32)
    for i in range(len(arrivals)):
        counted = 0
        for _ in range(arrivals[i]):
            state = state * _MULTIPLIER + _INCREMENT
            extraction = ((state >> half) * np.uint64(extractions)) >> half
            seen = i > blind_until[extraction]
            counted += seen
            blind = max(non_extending, extending) if seen else extending
            blind_until[extraction] = max(blind_until[extraction], i + blind)
        counts[i] = counted
    return counts


def record(expected: Floats, detector: Detector, extractions: int, rng: np.random.Generator) -> Singles:
    """Return one spectrum in the digitiser's units, from the `expected` ions in each sample."""
    if not detector.noise:
        return (expected / detector.ions_per_unit).astype(np.float32)
    counts = draw_arrivals(expected, rng)
    if detector.kind == "tdc":
        non_extending = round(detector.dead_time_ns / detector.sample_interval_ns)
        extending = round(detector.extending_dead_time_ns / detector.sample_interval_ns)
        counts = count_with_dead_time(counts, extractions, non_extending, extending, rng)
    samples = counts.astype(np.float32)
    if detector.pulse_spread:
        # Pulse heights are gamma distributed with mean 1, and so is their sum with mean n.
        hit = np.flatnonzero(counts)
        variance = detector.pulse_spread**2
        samples[hit] = rng.gamma(counts[hit] / variance, variance)
    samples /= np.float32(detector.ions_per_unit)
    return samples
