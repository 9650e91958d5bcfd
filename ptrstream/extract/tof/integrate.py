"""Find the ions of each peak in one spectrum (Holzinger 2015, Sect. 2.1.7).

Each peak has a window (see `windows.py`). With w the window sums less the baseline, and M[j, k] the share of
peak k and its isotopologues that falls in window j, the ions x follow from

    M x = w        var(x[k]) = sum over j of inverse(M)[k, j]**2 var(w[j])

This corrects for overlapping peaks, for the tails outside a window and for isotopologues, all at once.
Windows after the last row of M are plain sums: for those, x = w.

The constants are empirical, unless they give a reason.
"""

from typing import NamedTuple

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.extract.tof._kernels.banded import propagate, solve
from ptrstream.extract.tof.baseline import Baseline, PeakFreeRegions, measure_baseline
from ptrstream.extract.tof.counts import MISSING, SATURATED, CorrectedSpectrum, RawSpectrum
from ptrstream.extract.tof.dead_time import loss_per_count
from ptrstream.extract.tof.linearity import IsotopeTests, flag_nonlinear
from ptrstream.extract.tof.window_sum import sum_windows
from ptrstream.extract.tof.windows import Windows
from ptrstream.model import Flag, FlagBits, Floats

# Kernels need the flags as plain numbers.
_FLAG_SATURATED = Flag.SATURATED.value
_FLAG_NOT_RECORDED = Flag.NOT_RECORDED.value

# The usual count of a window is a mean over about so many spectra. It starts as one spectrum of half an ion.
_USUAL_SPECTRA, _FIRST_USUAL_IONS, _LEAST_USUAL_IONS = 100.0, 0.5, 0.005
_WEIGHT_OF_USUAL = 0.3


class Integrated(NamedTuple):
    """One spectrum. The arrays are (peaks,). A peak without a window of its own has 0 in each."""

    baseline: Baseline
    ions: Floats
    variance: Floats
    """From counting."""
    flags: FlagBits
    """Those that come from the peak's own samples and isotopologue."""


class UsualCounts(NamedTuple):
    """What the windows of the listed peaks have held lately."""

    ions: Floats
    """(listed peaks,) a fading mean, with the baseline."""
    spectra: Floats
    """(1,) the faded number of spectra in it."""

    @classmethod
    def unknown(cls, listed: int) -> UsualCounts:
        return cls(np.full(listed, _FIRST_USUAL_IONS), np.ones(1))


@kernel
def integrate(
    raw: RawSpectrum,
    corrected: CorrectedSpectrum,
    regions: PeakFreeRegions,
    windows: Windows,
    tests: IsotopeTests,
    usual: UsualCounts,
    a: float,
    b: float,
    baseline_variance_to_mean: float,
    variance_to_mean: float,
) -> tuple[Integrated, float]:
    """Integrate one spectrum. Also return the height at which the detector's linear range ends.

    Args:
        raw, corrected: the spectrum, as `Detector.record` has left it.
        regions: where the baseline is measured.
        windows: the windows and the matrix M.
        usual: is brought up to date.
        a, b: the mass axis of this spectrum, in samples.
        baseline_variance_to_mean: the variance of a sample over its mean, in the baseline.
        variance_to_mean: the same in a peak. Both are 1 for counted ions.
    """
    # 1. Measure w and its variance.
    loss = loss_per_count(raw.dead_samples, raw.extractions)
    baseline = measure_baseline(corrected, regions, a, b, baseline_variance_to_mean, loss)
    net, net_variance, bad_bits = sum_windows(raw, corrected, baseline, windows.low, windows.high, a, b)
    peak, usual_ions = windows.peak, usual.ions
    spectra = usual.spectra[0] = min(usual.spectra[0] + 1.0, _USUAL_SPECTRA)
    for k in range(net.size):
        count = net_variance[k] / variance_to_mean
        if peak[k] < usual_ions.size:
            net_variance[k] = variance_to_mean * poisson_variance(count, usual_ions[peak[k]])
            usual_ions[peak[k]] += (count - usual_ions[peak[k]]) / spectra
        net_variance[k] *= variance_to_mean

    # 2. Solve for x and its variance, and put them into the order of the peaks.
    solved = solve(windows.lu, windows.lower, net)
    propagated = propagate(windows.inverse, windows.lower, net_variance)
    peaks = windows.flags.size
    ions, variance, flags = np.zeros(peaks), np.zeros(peaks), np.zeros(peaks, np.uint32)
    for k in range(solved.size):
        ions[peak[k]], variance[peak[k]], flags[peak[k]] = solved[k], propagated[k], _flag_of(bad_bits[k])

    # 3. Test on the largest isotopologue of each strong ion whether the detector was linear.
    range_end = flag_nonlinear(tests, raw, corrected, baseline, a, b, variance_to_mean, ions, variance, flags)
    return Integrated(baseline, ions, variance, flags), range_end


@inlined_kernel
def poisson_variance(count: float, usual: float) -> float:
    """Return the variance of a `count` of ions, in a window that has held `usual` ions on average.

    The count itself is right on average, but makes an empty window a certain zero. A floor of one ion would
    be too high on average. So a small count is drawn a little towards the usual one, which keeps the mean.
    """
    usual = max(usual, _LEAST_USUAL_IONS)
    return count + _WEIGHT_OF_USUAL * (usual - min(count, 3.0 + 3.0 * usual)) / (1.0 + usual)


@inlined_kernel
def _flag_of(bad_bits: int) -> int:
    if bad_bits & MISSING:
        return _FLAG_NOT_RECORDED
    return _FLAG_SATURATED if bad_bits & SATURATED else 0
