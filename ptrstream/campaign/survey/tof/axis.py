"""Calibrate fitted peaks against a formula library: CalCrude, CalFine and Cal3pt (Holzinger 2015, 2.1.3).

CalCrude goes through a few named peaks. CalFine varies a and b of the axis (Eq. 1) to match the library,
and Cal3pt the exponent too. The axis with the most evidence wins.

PTRwid counts matches within a fixed distance. Here each peak adds to the evidence the logarithm of how much
likelier its place is under the library than by chance, so that a closer match counts for more.

Limits for which no reason is given are empirical.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptrstream.extract.tof.mass_axis.ion_library import CHANCE_BAND_MZ, UNEXPLAINED_CHANCE, build_library
from ptrstream.model import Floats, MassAxis

# Beyond this m/z some formula fits any place, so only common ions count.
_MAX_FORMULA_MZ = 260.0
# Every axis is judged on the same peaks: so many of the lightest, where the library has something to say.
_JUDGED_PEAKS = 400
# One of those counts against an axis if its likelihood is below this.
_NEUTRAL_LIKELIHOOD = 0.7
# A peak is compared with these ions of the library, counted from the first one above it.
_NEARBY_IONS = np.arange(-4, 4)
_MIN_ERROR_MZ = 1e-4
_SQRT_2_PI = 2.5066
# A match with the first probability counts as one, and with the second it is sure.
_LIKELY, _SURE = 0.5, 0.7

_MIN_PEAKS = 3
_ENOUGH_EVIDENCE, _ENOUGH_EVIDENCE_PER_PEAK = 30.0, 0.1
_FREE_EXPONENT_COST = 3.0
# The scatter of the matches, beyond the errors of the peaks, is the one of these with the most evidence.
_SCATTERS_PPM = (1.5, 3.0, 6.0, 12.0, 24.0)
_CRUDE_SCATTER_PPM, _CAL3PT_SCATTER_PPM, _MIN_MATCHED_SCATTER_PPM = 30.0, 25.0, 5.0
# The scatter that is allowed in each round of matching and fitting. 0 stands for what the matches show.
_SHRINKING_SCATTER_PPM = (40.0, 25.0, 15.0, 10.0, 6.0, 0.0, 0.0, 0.0)
_MIN_MATCHES, _MIN_MATCHES_FOR_EXPONENT = 2, 6
# A round is refused if it takes the exponent this far from 0.5, or changes a by this share.
_MAX_EXPONENT_CHANGE, _MAX_STRETCH = 0.02, 0.01
_CAL3PT_EXPONENT_STEPS = np.linspace(-2e-3, 2e-3, 201)
# A change of the exponent leaves the axis in place at this m/z, so that it is nearly independent of a.
_PIVOT_MZ = 60.0

# CH4 in place of O: an axis that is off by this much finds a formula for nearly every peak too.
_ALIAS_MZ = 0.03639
_MIN_PEAKS_FOR_ALIASES, _ALIAS_SCATTER_PPM = 20, (40.0, 25.0, 15.0)
# An alias must have this much more evidence to win.
_ALIAS_MARGIN = 5.0

# Organic ions lie at about this multiple of their nominal mass, and within this distance of it.
_MZ_PER_NOMINAL_MASS, _NOMINAL_REACH_MZ = 1.0006, 0.15
# Without common ions, the nominal masses are found from at least and at most so many strong peaks.
_MIN_COMB_PEAKS, _MAX_COMB_PEAKS = 12, 70
# The nominal masses that are tried for a light and a heavy peak.
_LIGHT_FROM, _LIGHT_BELOW, _HEAVY_BELOW, _MIN_MASS_DIFFERENCE = 12, 220, 420, 5
# They must differ by this many masses per peak, since in a narrower range all peaks could share a few.
_MIN_MASSES_PER_PEAK = 0.15
# A pair is followed up if its score is these shares of the best score, and of the highest possible.
_COMB_SHARE_OF_BEST, _COMB_SHARE_OF_PERFECT = 0.9, 0.5
_CRUDE_AXES = 4


class AxisCalibration(NamedTuple):
    """A mass axis, and how well the peaks match the library on it."""

    axis: MassAxis
    method: str
    evidence: float
    scatter_ppm: float
    """The scatter of the matches, beyond the errors of the peaks."""


class _LibraryMatch(NamedTuple):
    mz: Floats
    """(peaks,) the likeliest ion of each peak."""
    probability: Floats
    """(peaks,) that the peak is that ion."""
    evidence: float


class AxisCalibrator:
    """Finds the mass axis for the peaks of one sum."""

    def __init__(self, centre: Floats, centre_err: Floats, area: Floats, polarity: int) -> None:
        """The arrays are (peaks,) by rising centre. Centres and their errors are in samples."""
        self._centre, self._centre_err, self._area = centre, centre_err, area
        library = build_library((), (), polarity)
        use = library.known | (library.mz < _MAX_FORMULA_MZ)
        self._mz, self._prior, self._known = library.mz[use], library.prior[use], library.known[use]
        # This prior suits samples in which the common ions are no likelier than any other.
        nominal = np.rint(self._mz / _MZ_PER_NOMINAL_MASS).astype(np.int64)
        self._flat_prior = (1.0 - UNEXPLAINED_CHANCE) / (np.bincount(nominal)[nominal] + 1.0)

    def calibrate(self, identified: MassAxis | None, hints: Sequence[MassAxis]) -> AxisCalibration | None:
        """Return the best axis, or None if none is convincing.

        Args:
            identified: an axis through identified common ions, if there is one.
            hints: other axes to start from. They may be wrong by any amount.
        """
        peaks = self._centre.size
        if peaks < _MIN_PEAKS:
            return AxisCalibration(identified, "CalCrude", 0.0, _CRUDE_SCATTER_PPM) if identified else None
        best = self._best_from([identified]) if identified else None
        convincing = max(_ENOUGH_EVIDENCE, _ENOUGH_EVIDENCE_PER_PEAK * min(peaks, _JUDGED_PEAKS))
        if best is None or best.evidence < convincing:
            exponent = hints[0].exponent if hints else 0.5
            other = self._best_from([*hints, *self._crude_axes(exponent)])
            if other and other.evidence > _ENOUGH_EVIDENCE + (max(best.evidence, 0.0) if best else 0.0):
                best = other
        if best and peaks >= _MIN_PEAKS_FOR_ALIASES:
            for _ in range(2):
                rival = self._best_from(self._aliases(best.axis))
                if not (rival and rival.evidence > best.evidence + _ALIAS_MARGIN):
                    break
                best = rival
        return best

    def matched_mz(self, calibration: AxisCalibration) -> Floats:
        """Return the m/z of the library ions that a peak surely is."""
        match = self._match(calibration.axis, max(calibration.scatter_ppm, _MIN_MATCHED_SCATTER_PPM))
        return np.asarray(np.unique(match.mz[match.probability > _SURE]))

    def _best_from(self, starts: Sequence[MassAxis]) -> AxisCalibration | None:
        """Try all three methods from each start."""
        tried = []
        for crude in starts:
            fine = self._refine(crude, free_exponent=False)
            tried += [
                self._judge(crude, "CalCrude"),
                self._judge(fine, "CalFine"),
                self._judge(self._refine(self._through_three_ions(fine), free_exponent=True), "Cal3pt"),
                self._judge(self._refine(crude, free_exponent=True), "Cal3pt"),
            ]
            if crude.exponent != 0.5:
                ends = np.quantile(self._centre, [0.05, 0.4])
                if plain := _axis_through(crude.mz(ends), ends, 0.5):
                    tried.append(self._judge(self._refine(plain, free_exponent=False), "CalFine"))
        return max(tried, key=lambda one: one.evidence, default=None)

    def _judge(self, axis: MassAxis, method: str) -> AxisCalibration:
        evidence, scatter_ppm = max((self._match(axis, ppm).evidence, ppm) for ppm in _SCATTERS_PPM)
        cost = _FREE_EXPONENT_COST if axis.exponent != 0.5 else 0.0
        return AxisCalibration(axis, method, evidence - cost, scatter_ppm)

    def _error_samples(self, axis: MassAxis, scatter_ppm: float) -> Floats:
        flight = np.maximum(self._centre - axis.b, 1.0)
        return np.asarray(np.hypot(self._centre_err, 1e-6 * scatter_ppm * axis.exponent * flight))

    def _match(self, axis: MassAxis, scatter_ppm: float) -> _LibraryMatch:
        """Match the peaks with the library, under whichever of the two priors gives more evidence."""
        mz: Floats = np.maximum(axis.mz(self._centre), 1e-3)
        flight = np.maximum(self._centre - axis.b, 1.0)
        mz_err = self._error_samples(axis, scatter_ppm) * mz / (axis.exponent * flight)
        unclipped = np.searchsorted(self._mz, mz)[:, None] + _NEARBY_IONS
        ions = np.clip(unclipped, 0, self._mz.size - 1)
        z = (self._mz[ions] - mz[:, None]) / mz_err[:, None]
        density = (ions == unclipped) * np.exp(-0.5 * z**2)
        density *= CHANCE_BAND_MZ / (_SQRT_2_PI * np.maximum(mz_err[:, None], _MIN_ERROR_MZ))
        is_judged = np.arange(mz.size) < _JUDGED_PEAKS
        matches = []
        for prior in (self._prior, self._flat_prior):
            share = prior[ions] * density
            likelihood = UNEXPLAINED_CHANCE + share.sum(axis=1)
            best = np.arange(mz.size), share.argmax(axis=1)
            evidence = np.log(likelihood / np.where(is_judged, _NEUTRAL_LIKELIHOOD, UNEXPLAINED_CHANCE))
            # A heavier peak can only count for the axis, and only as a common ion beyond the formulas.
            evidence *= is_judged | (self._known[ions[best]] & (mz > _MAX_FORMULA_MZ))
            matches.append(
                _LibraryMatch(self._mz[ions[best]], share[best] / likelihood, float(evidence.sum()))
            )
        return max(matches, key=lambda match: match.evidence)

    def _refine(
        self, axis: MassAxis, *, free_exponent: bool, scatters_ppm: Sequence[float] = _SHRINKING_SCATTER_PPM
    ) -> MassAxis:
        """Match and fit the axis in turn, while the allowed scatter shrinks."""
        for allowed_ppm in scatters_ppm:
            scatter_ppm = allowed_ppm or self._judge(axis, "").scatter_ppm
            mz, probability, _ = self._match(axis, scatter_ppm)
            if (probability > _LIKELY).sum() < (_MIN_MATCHES_FOR_EXPONENT if free_exponent else _MIN_MATCHES):
                break
            weight = probability / self._error_samples(axis, scatter_ppm)
            root = mz**axis.exponent
            columns = [root, np.ones(mz.size)]
            if free_exponent:
                columns.append(root * np.log(mz / _PIVOT_MZ))
            design = np.stack(columns, axis=1) * weight[:, None]
            change = np.linalg.lstsq(design, (self._centre - axis.index(mz)) * weight)[0]
            step = float(change[2] / axis.a) if free_exponent else 0.0
            if (
                abs(axis.exponent + step - 0.5) > _MAX_EXPONENT_CHANGE
                or abs(change[0]) > _MAX_STRETCH * axis.a
            ):
                break
            a, b = float(axis.a + change[0]) / _PIVOT_MZ**step, float(axis.b + change[1])
            axis = MassAxis(a, b, axis.exponent + step)
        return axis

    def _through_three_ions(self, axis: MassAxis) -> MassAxis:
        """Return the start of Cal3pt: the axis through the surest low, middle and high ion."""
        mz, probability, _ = self._match(axis, _CAL3PT_SCATTER_PPM)
        sure = np.flatnonzero(probability > _SURE)
        if sure.size < _MIN_MATCHES_FOR_EXPONENT:
            return axis
        # Of two matches that are about as sure, the larger peak wins.
        low, middle, high = (
            part[(probability[part] * self._area[part] ** 0.1).argmax()] for part in np.array_split(sure, 3)
        )
        ends, exponents = [low, high], axis.exponent + _CAL3PT_EXPONENT_STEPS
        tried = filter(
            None, (_axis_through(mz[ends], self._centre[ends], exponent) for exponent in exponents)
        )
        return min(tried, key=lambda one: abs(one.index(mz[middle]) - self._centre[middle]), default=axis)

    def _aliases(self, axis: MassAxis) -> list[MassAxis]:
        """Return the two best axes that name the light or the heavy peaks with more or less oxygen."""
        ends = np.quantile(self._centre[:_JUDGED_PEAKS], [0.15, 0.7])
        aliases = []
        for swaps in itertools.product((-2, -1, 0, 1, 2), repeat=2):
            if any(swaps) and (
                alias := _axis_through(axis.mz(ends) + _ALIAS_MZ * np.array(swaps), ends, 0.5)
            ):
                aliases.append(self._refine(alias, free_exponent=False, scatters_ppm=_ALIAS_SCATTER_PPM))
        return sorted(aliases, key=lambda alias: -self._match(alias, _ALIAS_SCATTER_PPM[-1]).evidence)[:2]

    def _crude_axes(self, exponent: float) -> list[MassAxis]:
        """Without common ions, find the nominal masses of two large peaks, and try each formula for them."""
        strong = np.sort(np.argsort(-self._area[:_JUDGED_PEAKS])[:_MAX_COMB_PEAKS])
        if strong.size < _MIN_COMB_PEAKS:
            return []
        light, _, heavy = (part[np.argsort(-self._area[part])[:3]] for part in np.array_split(strong, 3))
        axes: list[MassAxis] = []
        for pair in zip(light, heavy, strict=True):
            ends = self._centre[list(pair)]
            for masses in _nominal_masses(self._centre[strong], ends, exponent):
                ions = (
                    self._mz[np.abs(self._mz - _MZ_PER_NOMINAL_MASS * m) < _NOMINAL_REACH_MZ] for m in masses
                )
                axes += filter(
                    None, (_axis_through(np.array(mz), ends, exponent) for mz in itertools.product(*ions))
                )
        return sorted(axes, key=lambda axis: -self._match(axis, _CRUDE_SCATTER_PPM).evidence)[:_CRUDE_AXES]


def _nominal_masses(centre: Floats, ends: Floats, exponent: float) -> list[tuple[int, int]]:
    """Return the likeliest pairs of nominal masses for the two peaks at `ends`.

    With the right pair, all peaks at `centre` lie near whole masses, like the teeth of a comb. The score of
    a pair is ``abs(sum(exp(2j * pi * mass)))`` over those peaks.
    """
    low, high = np.triu_indices(_HEAVY_BELOW, _MIN_MASS_DIFFERENCE)
    tried = (low >= _LIGHT_FROM) & (low < _LIGHT_BELOW)
    low, high = low[tried], high[tried]
    along = ((centre - ends[0]) / max(ends[1] - ends[0], 1.0)).astype(np.float32)
    low_root, high_root = ((masses**exponent).astype(np.float32)[:, None] for masses in (low, high))
    phase = np.maximum(low_root + (high_root - low_root) * along, 0.0) ** np.float32(1.0 / exponent)
    phase *= np.float32(2.0 * np.pi)
    score = np.hypot(np.cos(phase).sum(axis=1), np.sin(phase).sum(axis=1))
    score *= high - low > _MIN_MASSES_PER_PEAK * centre.size
    min_score = max(_COMB_SHARE_OF_BEST * score.max(), _COMB_SHARE_OF_PERFECT * centre.size)
    return [(low[k], high[k]) for k in np.argsort(-score)[:_CRUDE_AXES] if score[k] >= min_score]


def _axis_through(mz: Floats, centre: Floats, exponent: float) -> MassAxis | None:
    """Return the axis through two points, or None if it would not rise."""
    low, high = (max(float(m), 0.0) ** exponent for m in mz)
    if not (high > low > 0.0 and centre[1] > centre[0]):
        return None
    a = float(centre[1] - centre[0]) / (high - low)
    return MassAxis(a, float(centre[0]) - a * low, float(exponent))
