"""Give each peak a formula, or mark it as an isotopologue (after Holzinger 2015, Sect. 2.2.2).

Peaks are taken by rising m/z, so that what lighter ions put under a peak is known when its turn comes.
A peak that those isotopologues do not explain is compared with each candidate formula:

    score = density(mass error) * exp(-penalty of the formula) * exp(-cost of its isotope check)
    confidence = best score / (sum of all scores + score of an unknown ion)

The score of an unknown ion comes from the peaks themselves (`unknown_ions`). The constants are empirical.
They were set so that the confidence is the share of right formulas in simulation.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ptrstream.campaign.survey.isotope_check import IsotopeCheck, IsotopeVerdict, labelled_formula
from ptrstream.campaign.survey.surveyed_sum import SurveyedSum
from ptrstream.campaign.survey.unified import UnifiedPeak, rejoin
from ptrstream.campaign.survey.unknown_ions import USUAL_UNKNOWN_SHARE, chance_score, unknown_shares
from ptrstream.chem.candidates.limits import DEFAULT_LIMITS, FormulaLimits
from ptrstream.chem.candidates.prior import SOURCE_NAMES
from ptrstream.chem.candidates.search import Candidate, candidates
from ptrstream.chem.formula import parse_ion
from ptrstream.chem.isotopes import isotopologues
from ptrstream.model import Floats

MIN_LISTED_ABUNDANCE = 3e-4
"""The extractor recognises a listed isotopologue down to this abundance."""

# An isotopologue lies under a peak if it is this close.
_UNDER_PEAK_FWHM = 0.8
_ABUNDANCE_ERROR = 0.05
_AREA_SIGMAS = _MZ_SIGMAS = 3.0
# A peak is an isotopologue if the expected area is at least this share of it, and the rest may be noise.
_MIN_EXPLAINED_SHARE = 0.25
# It also is one if it lies at the expected m/z, within these widths, and is at most so many times too large.
_IN_PLACE_FWHM, _IN_PLACE_FWHM_IF_SATURATED, _MAX_AREA_RATIO = 0.02, 0.2, 1.6
# A peak with fewer sigmas than this in each sum is weak.
_WEAK_SIGMAS = 6.0
# The source's isotopologues are recognised below this m/z, within so many errors plus this distance.
_MAX_SOURCE_MZ, _SOURCE_SIGMAS, _SOURCE_TOLERANCE_PPM = 58.0, 4.0, 20.0

# A neighbour too close to separate pulls a peak aside by more than its precision. So the mass error is a sum
# of Gaussians: (share of the peaks, share of the width that adds to their precision).
_PULLS_TOF = ((0.63, 0.0), (0.25, 0.03), (0.12, 0.09))
_PULLS_ORBITRAP = ((0.85, 0.0), (0.15, 0.08))
_SEARCH_SIGMAS, _MAX_SEARCH_PPM = 3.5, 400.0
# In a labelling experiment, another form of an ion that has been found is this much likelier than a new ion.
_LABELLED_FORM_GAIN = 20.0
_ISOTOPE_CHECKED_FORMULAS = 12
# An unknown ion gets this share of the best gain from an isotope check. In a TOF spectrum it has a limit.
_SHARED_GAIN, _SHARED_GAIN_TOF, _MAX_SHARED_GAIN_TOF = 0.3, 0.5, 4.0
_MIN_SCORE = 1e-5
_REMAINDER_POWER = 1.5
_MIN_CONFIDENCE = 0.4
_RIVALS_SHOWN = 4

# A doubtful peak is kept if the formulas that lie within so many errors, or that their isotopologues support,
# have this many times the score of an unknown ion.
_EXACT_SIGMAS, _ARTEFACT_ODDS = 2.0, 10.0
# An artefact this close to a larger peak is a part of it.
_CUT_FWHM = 1.2

# In an Orbitrap list, a note says if less than this share of a peak is the ion's own.
_NOTED_SHARE = 0.95
# Single scans scatter about the mean, and those beyond the tolerance would read 0. So a formula must lie
# within this share of the tolerance.
_TOLERANCE_SHARE = 0.75

_SQRT_2_PI = 2.5066

_Atoms = tuple[tuple[str, int], ...]
_Search = Callable[[float, float], list[Candidate]]
"""Gives the formulas at an m/z, within a tolerance in ppm."""


@dataclass(slots=True)
class AssignedPeak:
    """A peak, and what it is taken to be."""

    peak: UnifiedPeak
    mz: float
    """As measured, less the pull of other ions' isotopologues under the peak."""
    precision_ppm: float
    share: float = 1.0
    """The share of the peak that is left without those isotopologues."""
    ion: str | None = None
    confidence: float = 0.0
    support: float = 0.0
    """How many times likelier its m/z is for an ion among the candidates than by chance."""
    is_exact_match: bool = False
    """It lies so exactly at a likely formula that it is an ion even if it is doubtful."""
    parent: AssignedPeak | None = None
    """If the peak is an isotopologue: the ion that it belongs to. `tag` and `abundance` go with it."""
    tag: str = ""
    """Such as ``13C2``."""
    abundance: float = 1.0
    over_expected: float = 0.0
    """If the peak is an isotopologue: its area over what that parent should give."""
    isotopes: str = ""
    """The text of the column `isotope_check`."""
    rivals: str = ""
    """The text of the column `rivals`."""


class _ExpectedIsotopologue(NamedTuple):
    parent: AssignedPeak
    parent_formula: str
    mz: float
    abundance: float


class _RankedFormula(NamedTuple):
    score: float
    score_without_isotopes: float
    candidate: Candidate
    verdict: IsotopeVerdict


def assign_formulas(
    peaks: Sequence[UnifiedPeak], sums: Sequence[SurveyedSum], limits: FormulaLimits = DEFAULT_LIMITS
) -> list[AssignedPeak]:
    """Assign the `peaks`, which rise in m/z and come from `sums`. Artefacts are left out."""
    first = sums[0]
    if not (peaks and any(one.calibration for one in sums)):
        certain = _without_artefacts(peaks, [not peak.doubtful for peak in peaks])
        return [AssignedPeak(peak, peak.mz, _precision_ppm(peak)) for peak in certain]
    search = functools.cache(lambda mz, ppm: candidates(mz, ppm, first.polarity, limits))
    assigned = _assign_all(peaks, sums, limits, search, np.full(len(peaks), USUAL_UNKNOWN_SHARE))
    # The first round has shown which peaks are artefacts, and how many of the others lie at no formula.
    is_ion = [not one.peak.doubtful or bool(one.parent) or one.is_exact_match for one in assigned]
    peaks = _without_artefacts(peaks, is_ion)
    own = [one for one in assigned if not (one.parent or one.peak.doubtful)]
    mz, support = np.array([one.mz for one in own]), np.array([one.support for one in own])
    shares = unknown_shares(np.array([peak.mz for peak in peaks]), mz, support) if peaks else np.zeros(0)
    return _assign_all(peaks, sums, limits, search, shares)


def _assign_all(
    peaks: Sequence[UnifiedPeak],
    sums: Sequence[SurveyedSum],
    limits: FormulaLimits,
    search: _Search,
    unknown_share: Floats,
) -> list[AssignedPeak]:
    polarity, counted = sums[0].polarity, sums[0].counted
    assignable = [AssignedPeak(peak, peak.mz, _precision_ppm(peak)) for peak in peaks]
    check = IsotopeCheck(peaks, sums, limits.labels)
    all_mz = np.array([peak.mz for peak in peaks])
    under: list[list[_ExpectedIsotopologue]] = [[] for _ in peaks]
    found_unlabelled: set[_Atoms] = set()
    assigned = []
    for k, one in enumerate(assignable):
        if _assign_isotopologue(one, under[k], counted) or (
            counted and _assign_source_isotopologue(one, polarity)
        ):
            assigned.append(one)
            continue
        scored = _score_formulas(
            one, search, _PULLS_TOF if counted else _PULLS_ORBITRAP, limits, found_unlabelled
        )
        chance = chance_score(one.mz, polarity, limits)
        one.support = sum(score for score, _ in scored) / chance
        # What is left beside an isotopologue may be only an error in the size of that.
        unknown_score = chance * unknown_share[k] / (1.0 - unknown_share[k]) / one.share**_REMAINDER_POWER
        likeliest = _assign_formula(one, scored, check, unknown_score, counted)
        if limits.labels and one.ion:
            found_unlabelled.add(_unlabelled(one.ion))
        assigned.append(one)
        if likeliest:
            for mz, abundance in isotopologues(likeliest):
                nearest = round(float(np.interp(mz, all_mz, np.arange(all_mz.size))))
                if nearest > k and abs(all_mz[nearest] - mz) < _UNDER_PEAK_FWHM * peaks[nearest].fwhm:
                    under[nearest].append(_ExpectedIsotopologue(one, likeliest, mz, abundance))
    return assigned


def adapt_to_orbitrap(assigned: Sequence[AssignedPeak], tolerance_ppm: float) -> None:
    """Change the rows to suit the Orbitrap extractor.

    That reads a whole peak, and only if the peak lies within `tolerance_ppm` of the row's m/z.
    """
    errors_ppm = [1e6 * (one.peak.mz / parse_ion(one.ion).mz - 1) if one.ion else 0.0 for one in assigned]
    # Of several peaks with one formula, the nearest keeps it.
    nearest = {assigned[k].ion: k for k in np.argsort(-np.abs(errors_ppm)).tolist()}
    for k, (one, error_ppm) in enumerate(zip(assigned, errors_ppm, strict=True)):
        if one.share < _NOTED_SHARE:
            note = f"{100 * (1 - one.share):.0f}% of the peak is isotopologues of lighter ions"
            one.isotopes = ", ".join(filter(None, (one.isotopes, note)))
        one.mz, one.share = one.peak.mz, 1.0
        if nearest[one.ion] != k or (one.parent and not one.parent.ion):
            one.ion = None
        if one.ion and abs(error_ppm) > _TOLERANCE_SHARE * tolerance_ppm:
            note = f"{one.ion} ({error_ppm:+.1f} ppm): likeliest, but too far off for orbitrap.tolerance_ppm"
            one.ion, one.rivals = None, " / ".join(filter(None, (note, one.rivals)))


def _precision_ppm(peak: UnifiedPeak) -> float:
    return 1e6 * math.hypot(peak.mz_err, 1e-6 * peak.axis_ppm * peak.mz) / peak.mz


def _unlabelled(ion: str) -> _Atoms:
    atoms = Counter(symbol for symbol, _, count in parse_ion(ion).atoms for _ in range(count))
    return tuple(sorted(atoms.items()))


def _without_artefacts(peaks: Sequence[UnifiedPeak], is_ion: Sequence[bool]) -> list[UnifiedPeak]:
    """Keep the peaks that are ions. An artefact that was cut from a larger peak is given back to it."""
    kept = {k: peak for k, peak in enumerate(peaks) if is_ion[k]}
    for k, peak in enumerate(peaks):
        beside = [j for j in (k - 1, k + 1) if j in kept and peaks[j].area.sum() > peak.area.sum()]
        whole = min(beside, key=lambda j: abs(peaks[j].mz - peak.mz), default=None)
        if k not in kept and whole is not None and abs(peaks[whole].mz - peak.mz) < _CUT_FWHM * peak.fwhm:
            kept[whole] = rejoin(kept[whole], peak)
    return list(kept.values())


def _assign_isotopologue(one: AssignedPeak, lines: Sequence[_ExpectedIsotopologue], counted: bool) -> bool:
    """Mark the peak as an isotopologue if `lines` explain it, and return whether they do.

    If the peak is more than those, they are taken out of its m/z and its share.
    """
    peak, amounts, variance = one.peak, [], 0.0
    for line in lines:
        parent = line.parent.peak
        in_both = np.isin(parent.sums, peak.sums)
        amounts.append(line.abundance * line.parent.share * float(parent.area[in_both].sum()))
        variance += line.abundance**2 * float(parent.area_err[in_both] @ parent.area_err[in_both])
    area, expected = float(peak.area.sum()), sum(amounts)
    if not expected > 0.0:
        return False
    main = lines[int(np.argmax(amounts))]
    expected_mz = sum(line.mz * amount for line, amount in zip(lines, amounts, strict=True)) / expected
    if not counted:
        # The error of an Orbitrap's axis is a good part of a width, and the same here as at the parent.
        expected_mz += main.parent.mz - parse_ion(main.parent_formula).mz
    area_err = math.sqrt(float(peak.area_err @ peak.area_err) + variance + (_ABUNDANCE_ERROR * expected) ** 2)
    mz_err = 1e-6 * one.precision_ppm * peak.mz
    parent_saturated = main.parent.peak.saturated
    in_place_fwhm = _IN_PLACE_FWHM_IF_SATURATED if parent_saturated else _IN_PLACE_FWHM
    in_place = abs(peak.mz - expected_mz) < _MZ_SIGMAS * mz_err + in_place_fwhm * peak.fwhm
    # A weak peak is found only in the sums where noise has added to it, so it may read one error high.
    is_weak = peak.sigmas**2 < _WEAK_SIGMAS**2 * peak.sums.size
    allowed_excess = _AREA_SIGMAS * area_err + (float(peak.area_err.sum()) if is_weak else 0.0)
    explained = area - expected < allowed_excess and expected > _MIN_EXPLAINED_SHARE * area
    # A large parent reads low, so its isotopologues seem too large.
    if explained or (in_place and (area < _MAX_AREA_RATIO * expected or parent_saturated)):
        one.parent, one.abundance = main.parent, main.abundance
        of_parent = sum(size for line, size in zip(lines, amounts, strict=True) if line.parent is main.parent)
        one.over_expected = area / of_parent
        formula, one.tag = labelled_formula(main.parent_formula, main.mz) or (None, "isotope")
        if main.parent.ion:
            one.ion, one.confidence = formula, main.parent.confidence
        one.isotopes = f"{100 * area / expected:.0f}% of what lighter ions put here"
        if parent_saturated:
            one.isotopes = "not checked, as the parent is saturated"
        return True
    own_area = area - expected if expected < _MIN_EXPLAINED_SHARE * area else max(area - expected, area_err)
    one.share = own_area / area
    one.mz += float(np.clip((peak.mz - expected_mz) * expected / own_area, -peak.fwhm, peak.fwhm))
    correction_err = (one.mz - peak.mz) * area_err / own_area
    one.precision_ppm = 1e6 * math.hypot(mz_err / one.share, correction_err) / peak.mz
    return False


def _assign_source_isotopologue(one: AssignedPeak, polarity: int) -> bool:
    """Mark the peak as an isotopologue of a source ion if it lies at one, and return whether it does.

    The source's ions are often cut out or saturated, so no peak of the parent is needed.
    """
    if not (polarity > 0 and one.mz < _MAX_SOURCE_MZ):
        return False
    reach = 1e-6 * one.mz * (_SOURCE_SIGMAS * one.precision_ppm + _SOURCE_TOLERANCE_PPM)
    for ion, name in SOURCE_NAMES.items():
        for mz, abundance in sorted(isotopologues(ion), key=lambda line: -line[1]):
            matches = abundance > MIN_LISTED_ABUNDANCE and abs(mz - one.mz) < reach
            if matches and (label := labelled_formula(ion, mz)):
                one.ion, one.tag, one.confidence = *label, 1.0
                one.parent, one.abundance = AssignedPeak(one.peak, mz, 0.0, ion=ion), abundance
                one.isotopes = f"not checked against {name}"
                return True
    return False


def _score_formulas(
    one: AssignedPeak,
    search: _Search,
    pulls: Sequence[tuple[float, float]],
    limits: FormulaLimits,
    found_unlabelled: set[_Atoms],
) -> list[tuple[float, Candidate]]:
    """Return each formula near the peak with its score before the isotope check, the best first."""
    peak, precision_ppm = one.peak, one.precision_ppm
    fwhm_ppm = 1e6 * peak.fwhm / peak.mz
    parts = [(share, math.hypot(precision_ppm, pull * fwhm_ppm)) for share, pull in pulls]

    def density(error_ppm: float) -> float:
        return sum(share * math.exp(-0.5 * (error_ppm / sd) ** 2) / (_SQRT_2_PI * sd) for share, sd in parts)

    formulas = search(one.mz, min(_SEARCH_SIGMAS * parts[-1][1], _MAX_SEARCH_PPM))
    if limits.labels:
        gain = math.log(_LABELLED_FORM_GAIN)
        formulas = [
            f._replace(penalty=f.penalty - gain * (_unlabelled(f.ion) in found_unlabelled)) for f in formulas
        ]
    return sorted(((density(f.error_ppm) * math.exp(-f.penalty), f) for f in formulas), reverse=True)


def _assign_formula(
    one: AssignedPeak,
    scored: Sequence[tuple[float, Candidate]],
    check: IsotopeCheck,
    unknown_score: float,
    counted: bool,
) -> str | None:
    """Return the likeliest formula, if any. The peak gets it only if it stands out from its rivals."""
    peak, ranked = one.peak, []
    for score, formula in scored[:_ISOTOPE_CHECKED_FORMULAS]:
        verdict = check(formula.ion, peak, one.share)
        ranked.append(_RankedFormula(score * math.exp(-verdict.cost), score, formula, verdict))
    ranked.sort(reverse=True)
    # An unknown ion may have the same isotopologues. In a TOF spectrum, that is likely only for its 13C.
    gain = max((math.exp(-row.verdict.cost) for row in ranked), default=0.0)
    shared_gain = min(_SHARED_GAIN_TOF * gain, _MAX_SHARED_GAIN_TOF) if counted else _SHARED_GAIN * gain
    unchecked = sum(score for score, _ in scored[_ISOTOPE_CHECKED_FORMULAS:])
    other_score = (unchecked + unknown_score) * max(shared_gain, 1.0)

    exact = sum(
        max(row.score, row.score_without_isotopes)
        for row in ranked
        if not row.verdict.dismissed
        and (abs(row.candidate.error_ppm) < _EXACT_SIGMAS * one.precision_ppm or row.verdict.cost < 0.0)
    )
    one.is_exact_match = exact > _ARTEFACT_ODDS * unknown_score
    best = ranked[0] if ranked and ranked[0].score > _MIN_SCORE else None
    if best:
        one.confidence = best.score / (other_score + sum(row.score for row in ranked))
        if one.confidence >= _MIN_CONFIDENCE:
            one.ion, one.isotopes = best.candidate.ion, best.verdict.text
    decimals = 1 if 1e6 * peak.fwhm / peak.mz < 50.0 else 0
    rivals = [
        f"{row.candidate.ion} ({row.candidate.error_ppm:+.{decimals}f} ppm): {_why_it_lost(row, best, one)}"
        for row in sorted(ranked, key=lambda row: -max(row.score, row.score_without_isotopes))
        if row.candidate.ion != one.ion
    ]
    one.rivals = " / ".join(rivals[:_RIVALS_SHOWN])
    return best.candidate.ion if best else None


def _why_it_lost(rival: _RankedFormula, best: _RankedFormula | None, one: AssignedPeak) -> str:
    formula, verdict = rival.candidate, rival.verdict
    if verdict.dismissed or verdict.cost > 2.0:
        return f"{'dismissed' if verdict.dismissed else 'unlikely'}, {verdict.text or 'isotopes too low'}"
    if abs(formula.error_ppm) > _MZ_SIGMAS * one.precision_ppm:
        return f"unlikely, {abs(formula.error_ppm) / one.precision_ppm:.0f} times the precision away"
    if one.ion and formula.radical:
        return "unlikely, breaks the nitrogen rule"
    return "possible, a rarer kind" if best and formula.penalty > best.candidate.penalty + 1.0 else "possible"
