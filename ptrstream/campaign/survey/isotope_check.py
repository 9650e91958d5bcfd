"""Compare the isotopologues of a candidate formula with the peaks found (Holzinger 2015, Sect. 2.2.2).

M+1 and M+2 are checked wherever they would stand out from the noise. With z the difference between the
measured and the expected area, in errors, each adds to a cost:

    a peak in its place and of its size:  z**2 / 2 - reward
    a peak that is too small or absent:   z**2 / 2, up to a limit

A formula whose isotopologue is far too small is dismissed. A peak that is too large proves nothing, as it
may hold another ion. Limits for which no reason is given are empirical.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ptrstream.campaign.survey.surveyed_sum import SurveyedSum
from ptrstream.campaign.survey.unified import UnifiedPeak
from ptrstream.chem.elements import isotope_shift, isotopes_of
from ptrstream.chem.formula import parse_ion
from ptrstream.chem.isotopes import isotopologues

# An isotope peak is checked if it is this share of its parent, and this many times the noise.
_MIN_RATIO, _MIN_NOISES = 1e-3, 4.0
# A formula is dismissed if M+1 or M+2 is under this share of its expected size. The paper dismisses at a
# tenth. That is kept for 13C, of which a detector beyond its linear range has been seen to give under half.
# A missing 34S or 37Cl is surer.
_MIN_SHARE = {1: 0.1, 2: 0.35}
# The true area may be so many errors above the measured one. A peak that was not found may lie just under
# the threshold, at so many times the noise.
_AREA_SIGMAS, _UNSEEN_NOISES = 3.0, 6.0
_RATIO_ERROR = 0.1
# An Orbitrap reads weak peaks low (Cai 2021, Sect. 2.5): by half at 20 noise levels, in a real file. So a
# peak below so many noises is expected at this share of its size, with this error in the logarithm.
_WEAK_NOISES, _WEAK_SHARE, _WEAK_LOG_ERROR = 100.0, 0.7, 0.3

# A match lies within so many errors in m/z, which include this share of the width, and in area.
_MATCH_MZ_SIGMAS, _MZ_ERROR_FWHM, _MATCH_AREA_SIGMAS = 3.0, 0.08, 2.5
_MAX_COST = 4.0
# A heavy isotope such as 34S or 37Cl, where it should be, says more than the 13C that every candidate has.
# An Orbitrap resolves it from 18O and 13C2, and hardly ever has a peak there by chance.
_M1_REWARD, _M2_REWARD, _HEAVY_REWARD_TOF, _HEAVY_REWARD_ORBITRAP = 1.5, 0.5, 4.5, 7.0
_MIN_HEAVY_RATIO = 0.03

# In an Orbitrap, a smaller line within this distance of a larger one makes no peak of its own.
_RESOLVED_FWHM = 2.0
_MAX_HEAVY_ATOMS, _SAME_MZ = 5, 2e-6


class IsotopeVerdict(NamedTuple):
    """The outcome of the check of one formula."""

    cost: float
    """Minus the logarithm of a likelihood ratio. It is negative if the isotopes support the formula."""
    dismissed: bool
    text: str


class _IsotopePeak(NamedTuple):
    step: int
    """1 for M+1, 2 for M+2."""
    mz: float
    ratio: float
    """Its size over that of the monoisotopic peak."""


class IsotopeCheck:
    """Checks formulas against the peaks of one survey."""

    def __init__(
        self,
        peaks: Sequence[UnifiedPeak],
        sums: Sequence[SurveyedSum],
        labels: Sequence[tuple[str, int]] = (),
    ) -> None:
        """The isotopes in `labels`, as element and mass number, may have any abundance."""
        self._peaks, self._sums = peaks, sums
        self._label_shifts_mz = [isotope_shift(*label) for label in labels]
        self._mz = np.array([peak.mz for peak in peaks])

    def __call__(self, ion: str, peak: UnifiedPeak, share: float) -> IsotopeVerdict:
        """Check that `share` of `peak` is `ion`. The sum in which the peak is largest decides."""
        if peak.saturated or peak.distorted:
            return IsotopeVerdict(0.0, False, "")
        largest = int(peak.area.argmax())
        sum_index, area = int(peak.sums[largest]), share * float(peak.area[largest])
        one_sum, ion_mz = self._sums[sum_index], parse_ion(ion).mz
        cost, texts = 0.0, []
        for step, mz, ratio in _tof_peaks(ion) if one_sum.counted else _orbitrap_peaks(ion, peak.fwhm):
            expected = area * ratio
            noise = float(np.interp(mz, one_sum.noise_mz, one_sum.noise, math.inf, math.inf))
            is_label = any(abs(mz - ion_mz - shift) < peak.fwhm for shift in self._label_shifts_mz)
            if expected < _MIN_NOISES * noise or is_label:
                continue
            seen, seen_var, mz_sigmas = self._area_near(mz, peak.fwhm, sum_index)
            error = math.sqrt((ratio * float(peak.area_err[largest])) ** 2 + seen_var + noise**2)
            text = f"M+{step} is {_percent(seen / area)} for an expected {_percent(ratio)}"
            at_most = seen + _AREA_SIGMAS * error if seen else _UNSEEN_NOISES * noise
            if at_most < _MIN_SHARE[step] * expected:
                return IsotopeVerdict(math.inf, True, text)
            z = ((seen or min(at_most, expected)) - expected) / math.hypot(error, _RATIO_ERROR * expected)
            if z < 0.0 and not one_sum.counted and expected < _WEAK_NOISES * noise:
                z = (
                    min(math.log(((seen or at_most) + noise) / (_WEAK_SHARE * expected)), 0.0)
                    / _WEAK_LOG_ERROR
                )
            if seen and mz_sigmas < _MATCH_MZ_SIGMAS and abs(z) < _MATCH_AREA_SIGMAS:
                cost += 0.5 * z * z - _reward(step, mz - ion_mz, ratio, one_sum.counted)
                texts.append(text)
            elif z < 0.0:
                cost += min(0.5 * z * z, _MAX_COST)
                texts += [text] if seen else []
        return IsotopeVerdict(cost, False, ", ".join(texts))

    def _area_near(self, mz: float, fwhm: float, sum_index: int) -> tuple[float, float, float]:
        """Return the area within a width of `mz`, its variance, and the nearest peak's distance in errors."""
        area, variance, mz_sigmas = 0.0, 0.0, math.inf
        for other in self._peaks[slice(*np.searchsorted(self._mz, (mz - fwhm, mz + fwhm)))]:
            for k in np.flatnonzero(other.sums == sum_index):
                area, variance = area + other.area[k], variance + other.area_err[k] ** 2
                mz_err = math.hypot(other.mz_err, _MZ_ERROR_FWHM * other.fwhm)
                mz_sigmas = min(mz_sigmas, abs(other.mz - mz) / mz_err)
        return area, variance, mz_sigmas


def _reward(step: int, shift_mz: float, ratio: float, counted: bool) -> float:
    if step == 1:
        return _M1_REWARD
    if ratio <= _MIN_HEAVY_RATIO:
        return _M2_REWARD
    if counted:
        return _HEAVY_REWARD_TOF
    # 34S, 37Cl and 81Br lie less than 2 above the ion, and 18O and 13C2 lie more.
    return _HEAVY_REWARD_ORBITRAP if shift_mz < 2.0 else _M2_REWARD


def _percent(ratio: float) -> str:
    return f"{100 * ratio:.2g}%" if ratio < 0.99 else f"{ratio:.0%}"


def _lines_at_step(ion: str, step: int) -> list[tuple[float, float]]:
    ion_mz = parse_ion(ion).mz
    return [(mz, abundance) for mz, abundance in isotopologues(ion) if round(mz - ion_mz) == step]


@lru_cache(maxsize=32_768)
def _tof_peaks(ion: str) -> tuple[_IsotopePeak, ...]:
    """Return M+1 and M+2 as a TOF sees them: each as one peak at the mean m/z of its lines."""
    peaks = []
    for step in (1, 2):
        lines = _lines_at_step(ion, step)
        if (ratio := sum(abundance for _, abundance in lines)) > _MIN_RATIO:
            peaks.append(_IsotopePeak(step, sum(mz * abundance for mz, abundance in lines) / ratio, ratio))
    return tuple(peaks)


def _orbitrap_peaks(ion: str, fwhm: float) -> list[_IsotopePeak]:
    """Return the two highest peaks at each of M+1 and M+2, where 13C, 15N, 34S and 18O may be resolved."""
    peaks = []
    for step in (1, 2):
        lines = _lines_at_step(ion, step)
        for _ in range(2):
            mz, ratio = max(lines, key=lambda line: line[1], default=(0.0, 0.0))
            if ratio > _MIN_RATIO:
                height = sum(size * 0.5 ** (2.0 * (at - mz) / fwhm) ** 2 for at, size in lines)
                peaks.append(_IsotopePeak(step, mz, height))
            lines = [line for line in lines if abs(line[0] - mz) > _RESOLVED_FWHM * fwhm]
    return peaks


def labelled_formula(ion: str, mz: float) -> tuple[str, str] | None:
    """Return the formula of the isotopologue of `ion` at exactly `mz`, and a tag such as ``13C2``."""
    formula = parse_ion(ion)
    swaps = [
        (symbol, isotope.mass_number, isotope.mass - isotopes_of(symbol)[0].mass)
        for symbol, mass_number, _ in formula.atoms
        if not mass_number
        for isotope in isotopes_of(symbol)[1:]
    ]
    for heavy_atoms in range(1, _MAX_HEAVY_ATOMS + 1):
        for chosen in itertools.combinations_with_replacement(swaps, heavy_atoms):
            if abs(formula.mz + sum(shift for _, _, shift in chosen) - mz) > _SAME_MZ:
                continue
            counts = {(symbol, mass_number): count for symbol, mass_number, count in formula.atoms}
            for symbol, mass_number, _ in chosen:
                counts[symbol, 0] -= 1
                counts[symbol, mass_number] = counts.get((symbol, mass_number), 0) + 1
            if min(counts.values()) >= 0:
                text = "".join(f"[{m}{s}]{n}" if m else f"{s}{n}" for (s, m), n in counts.items() if n)
                tag = "_".join(f"{m}{s}{n if n > 1 else ''}" for (s, m), n in counts.items() if m)
                return parse_ion(text + ion[-1]).text, tag
    return None
