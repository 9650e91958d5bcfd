"""Remember the isotope ratio of each ion at each height of its peak, and judge the detector by it.

The deviation is ``measured / expected - 1``, for the ions of an isotopologue. One deviation alone does not
show a detector out of range: another ion may lie under either peak, or the formula may be wrong. But

- a detector deviates more as the peak grows, and alike for all ions;
- an ion that lies under the isotopologue gives the same deviation at all heights if the two rise together,
  and a smaller one at a greater height if it is steady;
- a wrong formula gives the same deviation at all heights.

A height is the count rate of an ion over the width of its peak, in cps per sample. The constants are
empirical, unless they give a reason.
"""

import math
from collections.abc import Sequence

import numpy as np

from ptrstream._support.compiling import inlined_kernel, kernel
from ptrstream.chem.isotopes import isotopologues
from ptrstream.model import Floats, Mask, Peak, Singles

# The ratio is tested on the largest isotopologue between these abundances. A larger one, as of bromine,
# would leave the detector's range together with the main peak.
_LEAST_ABUNDANCE, _LARGEST_ABUNDANCE = 0.01, 0.3
# Isotopologues this close in m/z have the same nominal mass, and may share a window.
_SAME_NOMINAL_MZ = 0.2

LEVELS = 20
"""Each level holds heights within a factor of 2. The levels repeat after a factor of a million."""
LATEST = LEVELS
"""One more row holds the latest spectrum alone."""

# The sums that a level holds. All but the first two are in ions.
_SPECTRA, _HEIGHT, _EXPECTED, _MEASURED, _VARIANCE, _BACKGROUND = range(6)
# A level forgets its older spectra when it has this many.
_MOST_SPECTRA = 64.0
# At each fit of the peak model all sums fade by this factor, until this share of a spectrum is left.
_FADING, _LEAST_SPECTRA = 0.95, 0.01

# The baseline and the other listed ions under an isotopologue are known to this share.
_BACKGROUND_ERROR = 0.05
_SIGMAS = 3.5
TOLERANCE = 0.04
"""A smaller deviation does not matter. Natural abundances of 13C differ by about this much."""
# Without the same ion's ratio at a lower height, the errors of the peak shape count too.
_TOLERANCE_OF_ONE_HEIGHT = 0.07
# A height is in the linear range if its deviation is surely less than this.
_LINEAR_DEVIATION = 0.05
WRONG_FORMULA_DEVIATION = -0.75
"""Below this, the likelier cause is that the listed formula is wrong."""
# A ratio has changed with the height if it was right at a height this many times lower.
_LOWER_HEIGHT = 1.2
# Two heights must differ by this factor to show that a deviation does not grow. The two deviations are
# alike within this share.
_OTHER_HEIGHT, _ALIKE = 2.5, 0.3

# What `judge` says of an ion.
LINEAR_HEIGHT, WRONG_HEIGHT, WRONG_BY, HAS_CHANGED = range(4)


class IsotopeRecord:
    """The isotopologues of a peak list that can be tested, and what their ratios have been so far."""

    def __init__(self, peaks: Sequence[Peak]) -> None:
        chosen = [
            (k, lines) for k, peak in enumerate(peaks) if not peak.summed and (lines := _tested_lines(peak))
        ]
        self.peak = np.array([k for k, _ in chosen], np.int64)
        """(tests,) the index of each tested ion in the peak list."""
        self.mz = np.array([lines[0][0] for _, lines in chosen], np.float64)
        """(tests,) the m/z of its tested isotopologue."""
        self.lines = np.array([(n, *line) for n, (_, lines) in enumerate(chosen) for line in lines])
        """(lines, 3) the test, m/z and abundance of all its isotopologues at that nominal mass."""
        self.lines = self.lines.reshape(-1, 3)
        self.may_be_isotopologue = np.array([not peak.ion or "[" in peak.ion for peak in peaks], np.bool_)
        """(peaks,) whether a peak is listed with an isotope label, or by its m/z alone."""
        self.sums = np.zeros((len(chosen), LEVELS + 1, _BACKGROUND + 1), np.float32)
        """(tests, levels + 1, 6) see `add_measurement`."""
        self.verdicts = np.zeros((len(chosen), HAS_CHANGED + 1))
        """(tests, 4) see `judge`."""
        self.clock = np.zeros(2)
        """The number of spectra so far, and the duration of the latest in seconds."""

    def count_spectrum(self, duration_s: float) -> None:
        """Call this before each spectrum is integrated."""
        self.clock[0] += 1.0
        self.clock[1] = duration_s

    def wrong_ratios(self) -> Floats:
        """Return (peaks,) each ratio that was wrong at some height, over the natural one, and else 1."""
        ratios = np.ones(self.may_be_isotopologue.size)
        ratios[self.peak] += self.verdicts[:, WRONG_BY]
        return ratios

    def forget(self, peaks: Mask) -> None:
        """Drop the record of each ion that is marked in `peaks`, as its value has been that of another."""
        self.sums[peaks[self.peak]] = self.verdicts[peaks[self.peak]] = 0.0

    def fade(self) -> None:
        """Give the past less weight, because the range of a detector changes with its voltage and age."""
        self.sums *= np.float32(_FADING)
        spectra = self.sums[:, :, _SPECTRA]
        self.sums[(spectra > 0.0) & (spectra < _LEAST_SPECTRA)] = 0.0


def _tested_lines(peak: Peak) -> list[tuple[float, float]]:
    """Return the m/z and abundance of the isotopologue to test, then of the others at its nominal mass."""
    # The isotopologues of a labelled ion lie under those of its parent, so its ratio says little.
    lines = (
        sorted(isotopologues(peak.ion), key=lambda line: -line[1]) if peak.ion and "[" not in peak.ion else []
    )
    for tested_mz, abundance in lines:
        if _LEAST_ABUNDANCE <= abundance <= _LARGEST_ABUNDANCE:
            near = [line for line in lines if abs(line[0] - tested_mz) < _SAME_NOMINAL_MZ]
            if near[0][0] == tested_mz:
                return near
    return []


@inlined_kernel
def add_measurement(
    sums: Singles, height: float, expected: float, measured: float, variance: float, background: float
) -> int:
    """Add one spectrum to the (levels + 1, 6) `sums` of an ion, and return the level of its height.

    Args:
        expected, measured: the ions of the isotopologue.
        variance: of their difference.
        background: the ions of the baseline and of other peaks that were taken off `measured`.
    """
    level = math.floor(math.log2(height)) % LEVELS
    kept = min((_MOST_SPECTRA - 1.0) / max(sums[level, _SPECTRA], 1.0), 1.0)
    for column, value in enumerate((1.0, height, expected, measured, variance, background)):
        sums[level, column] = kept * sums[level, column] + value
        sums[LATEST, column] = value
    return level


@inlined_kernel
def deviation_at(sums: Singles, level: int) -> tuple[float, float, float, float]:
    """Return the mean height of a level, its deviation, and the random and the systematic error of that."""
    per_expected = 1.0 / sums[level, _EXPECTED]
    return (
        np.float64(sums[level, _HEIGHT] / sums[level, _SPECTRA]),
        sums[level, _MEASURED] * per_expected - 1.0,
        math.sqrt(sums[level, _VARIANCE]) * per_expected,
        _BACKGROUND_ERROR * sums[level, _BACKGROUND] * per_expected,
    )


@inlined_kernel
def largest_deviation(sums: Singles, level: int) -> float:
    """Return how large the true deviation of a level can be, either way."""
    _, deviation, error, systematic = deviation_at(sums, level)
    return abs(deviation) + 2.0 * error + systematic


@kernel
def judge(sums: Singles, above: float, verdict: Floats) -> None:
    """Write what the (levels + 1, 6) `sums` of one ion say of the detector into `verdict`.

    `LINEAR_HEIGHT` is the greatest height at which the ratio was right. `WRONG_HEIGHT` is the lowest height
    over `above` with a deviation that nothing but the detector explains, and `WRONG_BY` is that deviation.
    `HAS_CHANGED` is 1 if the ratio was better at a lower height. All are 0 if there is no such height.
    """
    verdict[:] = 0.0
    for level in range(LEVELS + 1):
        if not sums[level, _SPECTRA]:
            continue
        height, deviation, error, systematic = deviation_at(sums, level)
        if level != LATEST and largest_deviation(sums, level) < _LINEAR_DEVIATION:
            verdict[LINEAR_HEIGHT] = max(verdict[LINEAR_HEIGHT], height)
        sure_part = abs(deviation) - _SIGMAS * error - systematic
        if height <= above or sure_part <= TOLERANCE or 0.0 < verdict[WRONG_HEIGHT] < height:
            continue
        has_changed = is_explained = False
        for other in range(LEVELS):
            if not sums[other, _SPECTRA]:
                continue
            other_height, other_deviation, other_error, _ = deviation_at(sums, other)
            both_errors = math.hypot(error, other_error)
            # From here on, deviations count in the direction of this one.
            size, other_size = abs(deviation), other_deviation * math.copysign(1.0, deviation)
            if other_height * _LOWER_HEIGHT < height and abs(other_deviation) < size:
                has_changed |= size - other_size > TOLERANCE + _SIGMAS * both_errors
            if both_errors > _ALIKE * size:
                continue
            allowed = _ALIKE * size + both_errors
            if other_height * _OTHER_HEIGHT < height:
                if_steady = other_size * other_height / height
                is_explained |= min(abs(size - other_size), size - if_steady) < allowed
            elif other_height > _OTHER_HEIGHT * height:
                is_explained |= other_size < size + allowed
        is_clear = sure_part > _TOLERANCE_OF_ONE_HEIGHT and deviation > WRONG_FORMULA_DEVIATION
        if has_changed or (is_clear and not is_explained):
            verdict[WRONG_HEIGHT], verdict[WRONG_BY], verdict[HAS_CHANGED] = height, deviation, has_changed
