"""The short sum must hold the spectra that were kept, and no trace of those that were taken back."""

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
SPOILERS = [np.nan, np.inf, -np.inf, 3e38, 1e12, -1e9, 7e4]


def spectrum_of(samples, scale):
    setup = Setup(detector="adc")
    return Spectrum("r", 0, 0, 1.0, samples.astype(np.float32), ions_per_unit=scale, setup=setup)


@given(
    st.integers(0, 2**32),
    st.integers(BLOCK, 40 * BLOCK),
    st.sampled_from([1.0, 0.37]),
    st.lists(st.sampled_from([None, *SPOILERS]), max_size=12),
)
def test_only_the_kept_spectra_are_in_the_sum(seed, length, scale, spoilers):
    rng, whole = np.random.default_rng(seed), length - length % BLOCK
    detector, short = Detector(Config(), spectrum_of(np.zeros(length), scale)), ShortSum()
    expected, kept = np.zeros(whole), 0
    for spoiler in [None, *spoilers]:
        samples = rng.poisson(3.0, length) - 1.0
        samples[rng.integers(whole)] = rng.choice([9.0, 6e4, 7e4, 4e6]) if spoiler is None else spoiler
        spectrum = spectrum_of(samples, scale)
        recorded, _ = detector.record(spectrum, short.ions)
        if spoiler is None:
            short.keep(
                recorded, detector.counts, AXIS, (kept * 10**9, (kept + 1) * 10**9), PeakWidth.proportional()
            )
            expected, kept = expected + scale * samples[:whole], kept + 1
        else:
            short.take_back(spectrum)
    (summed,) = short.hand_out()
    # A float32 beside 2**16 is rounded to 0.004.
    np.testing.assert_allclose(summed.recorded.samples, expected, rtol=1e-6, atol=0.004 * (1 + len(spoilers)))
    assert summed.seconds == kept and not (summed.marks & MISSING).any()
    assert short.hand_out() == []


def test_a_sum_that_was_handed_out_takes_no_later_spectrum():
    spectrum = spectrum_of(np.ones(20 * BLOCK), 1.0)
    detector, short, sums = Detector(Config(), spectrum), ShortSum(), []
    for count in (3, 2):
        for _ in range(count):
            recorded, _ = detector.record(spectrum, short.ions)
            short.keep(recorded, detector.counts, AXIS, (0, 1), PeakWidth.proportional())
        sums += short.hand_out()
    assert [set(summed.recorded.samples.tolist()) for summed in sums] == [{3.0}, {2.0}]
