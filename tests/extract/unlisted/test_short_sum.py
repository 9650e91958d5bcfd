"""The short sum must hold the spectra that were kept, and no trace of those that were removed."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ptrstream.config import Config
from ptrstream.extract.tof.counts import BLOCK, MISSING
from ptrstream.extract.tof.detector import Detector
from ptrstream.extract.tof.peaks.width import PeakWidth
from ptrstream.extract.unlisted.short_sum import ShortSum
from ptrstream.model import MassAxis, Setup, Spectrum

AXIS = MassAxis(100.0, 0.0)
BAD_VALUES = [np.nan, np.inf, -np.inf, 3e38, 1e12, -1e9, 7e4]


def spectrum_of(samples, scale):
    setup = Setup(detector="adc")
    return Spectrum("r", 0, 0, 1.0, samples.astype(np.float32), ions_per_unit=scale, setup=setup)


@given(
    st.integers(0, 2**32),
    st.integers(BLOCK, 40 * BLOCK),
    st.sampled_from([1.0, 0.37]),
    st.lists(st.sampled_from([None, *BAD_VALUES]), max_size=12),
)
def test_only_the_kept_spectra_are_in_the_sum(seed, length, scale, bad_values):
    rng, whole = np.random.default_rng(seed), length - length % BLOCK
    detector, short = Detector(Config(), spectrum_of(np.zeros(length), scale)), ShortSum()
    expected, kept = np.zeros(whole), 0
    for bad_value in [None, *bad_values]:
        samples = rng.poisson(3.0, length) - 1.0
        samples[rng.integers(whole)] = rng.choice([9.0, 6e4, 7e4, 4e6]) if bad_value is None else bad_value
        spectrum = spectrum_of(samples, scale)
        raw, _ = detector.record(spectrum, short.ions)
        if bad_value is None:
            short.keep(
                raw, detector.corrected, AXIS, (kept * 10**9, (kept + 1) * 10**9), PeakWidth.proportional()
            )
            expected, kept = expected + scale * samples[:whole], kept + 1
        else:
            short.remove(spectrum)
    (closed,) = short.close()
    # A float32 beside 2**16 is rounded to 0.004.
    np.testing.assert_allclose(closed.raw.samples, expected, rtol=1e-6, atol=0.004 * (1 + len(bad_values)))
    assert closed.seconds == kept and not (closed.bad_samples & MISSING).any()
    assert short.close() == []


def test_a_sum_that_was_closed_takes_no_later_spectrum():
    spectrum = spectrum_of(np.ones(20 * BLOCK), 1.0)
    detector, short, sums = Detector(Config(), spectrum), ShortSum(), []
    for count in (3, 2):
        for _ in range(count):
            raw, _ = detector.record(spectrum, short.ions)
            short.keep(raw, detector.corrected, AXIS, (0, 1), PeakWidth.proportional())
        sums += short.close()
    assert [set(closed.raw.samples.tolist()) for closed in sums] == [{3.0}, {2.0}]
