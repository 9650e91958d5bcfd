"""Calibrate fitted peaks against a formula library: CalCrude, CalFine and Cal3pt (Holzinger 2015, 2.1.3).

PTRwid counts matches within a fixed distance. Here each peak adds the logarithm of how much likelier
its place is under the library than by chance, so that a closer match counts for more.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptrstream.extract.tof.mass_axis.ion_library import build_library
from ptrstream.model import Floats, MassAxis

_NEAR = np.arange(-4, 4)
_UNEXPLAINED = 0.4
_CHANCE_BAND_MZ = 0.2
# Beyond this, some formula fits any place, so only common ions count.
_HIGHEST_FORMULA_MZ = 260.0
_ENOUGH_EVIDENCE = 30.0
_EXPONENT_PRICE = 3.0
_FLOORS_PPM = (1.5, 3.0, 6.0, 12.0, 24.0)
# 0 stands for the scatter that the matches show.
_SHRINKING_PPM = (40.0, 25.0, 15.0, 10.0, 6.0, 0.0, 0.0, 0.0)
_COMB_MZ = 1.0006
# CH4 for O: an axis that is off by this much finds a formula for nearly every peak too.
_ALIAS_MZ = 0.03639


class Calibration(NamedTuple):
    axis: MassAxis
    method: str
    evidence: float
    scatter_ppm: float
    """Of the matches, beyond the errors of the peaks."""


class Calibrator:
    def __init__(self, centre: Floats, error: Floats, area: Floats, polarity: int) -> None:
        """Positions and their errors are in samples."""
        self._centre, self._error, self._area = centre, error, area
        library = build_library((), (), polarity)
        use = library.known | (library.mz < _HIGHEST_FORMULA_MZ)
        self._mz, self._prior, self._known = library.mz[use], library.prior[use], library.known[use]
        # For samples in which the common ions are no likelier than any other.
        nominal = np.rint(self._mz / _COMB_MZ).astype(np.int64)
        self._flat_prior = 0.6 / (np.bincount(nominal)[nominal] + 1.0)

    def best(self, named: MassAxis | None, hints: Sequence[MassAxis]) -> Calibration | None:
        """`named` is an axis through identified common ions. `hints` may be wrong by any amount."""
        if self._centre.size < 3:
            return Calibration(named, "CalCrude", 0.0, 30.0) if named else None
        best = self._best_from([named]) if named else None
        if best is None or best.evidence < max(_ENOUGH_EVIDENCE, 0.1 * min(self._centre.size, 400)):
            exponent = hints[0].exponent if hints else 0.5
            other = self._best_from([*hints, *self._crude(exponent)])
            if other and other.evidence > _ENOUGH_EVIDENCE + (max(best.evidence, 0.0) if best else 0.0):
                best = other
        if best and self._centre.size >= 20:
            for _ in range(2):
                rival = self._best_from(self._aliases(best.axis))
                if not (rival and rival.evidence > best.evidence + 5.0):
                    break
                best = rival
        return best

    def _aliases(self, axis: MassAxis) -> list[MassAxis]:
        """The two most promising axes that name the light or the heavy peaks with more or less oxygen."""
        ends = np.quantile(self._centre[:400], [0.15, 0.7])
        found = []
        for steps in itertools.product((-2, -1, 0, 1, 2), repeat=2):
            if any(steps) and (other := _through(axis.mz(ends) + _ALIAS_MZ * np.array(steps), ends, 0.5)):
                other = self._vary(other, False, (40.0, 25.0, 15.0))
                found.append((self._match(other, 15.0)[2], other))
        return [other for _, other in sorted(found, key=lambda one: -one[0])[:2]]

    def matched(self, calibration: Calibration) -> Floats:
        """The library masses that peaks lie at beyond doubt."""
        mz, chance, _ = self._match(calibration.axis, max(calibration.scatter_ppm, 5.0))
        return np.asarray(np.unique(mz[chance > 0.7]))

    def _best_from(self, starts: Sequence[MassAxis]) -> Calibration | None:
        tried = []
        for crude in starts:
            fine = self._vary(crude, False)
            three = self._vary(self._through_three(fine), True)
            tried += [self._rate(crude, "CalCrude"), self._rate(fine, "CalFine"), self._rate(three, "Cal3pt")]
            tried.append(self._rate(self._vary(crude, True), "Cal3pt"))
            if crude.exponent != 0.5:
                ends = np.quantile(self._centre, [0.05, 0.4])
                if (plain := _through(crude.mz(ends), ends, 0.5)) is not None:
                    tried.append(self._rate(self._vary(plain, False), "CalFine"))
        return max(tried, key=lambda one: one.evidence, default=None)

    def _rate(self, axis: MassAxis, method: str) -> Calibration:
        evidence, floor = max((self._match(axis, floor)[2], floor) for floor in _FLOORS_PPM)
        return Calibration(axis, method, evidence - _EXPONENT_PRICE * (axis.exponent != 0.5), floor)

    def _sigma(self, axis: MassAxis, floor_ppm: float) -> Floats:
        flight = np.maximum(self._centre - axis.b, 1.0)
        return np.asarray(np.hypot(self._error, 1e-6 * floor_ppm * axis.exponent * flight))

    def _match(self, axis: MassAxis, floor_ppm: float) -> tuple[Floats, Floats, float]:
        """For each peak the likeliest library mass and its probability, and the evidence of all."""
        mz = np.maximum(axis.mz(self._centre), 1e-3)
        sigma = self._sigma(axis, floor_ppm) * mz / (axis.exponent * np.maximum(self._centre - axis.b, 1.0))
        place = np.searchsorted(self._mz, mz)[:, None] + _NEAR
        near = np.clip(place, 0, self._mz.size - 1)
        z = (self._mz[near] - mz[:, None]) / sigma[:, None]
        density = (near == place) * np.exp(-0.5 * z**2)
        density *= _CHANCE_BAND_MZ / (2.5066 * np.maximum(sigma[:, None], 1e-4))
        outcomes = []
        for prior in (self._prior, self._flat_prior):
            share = prior[near] * density
            likelihood = _UNEXPLAINED + share.sum(axis=1)
            best = np.arange(mz.size), share.argmax(axis=1)
            # Every axis is judged on the same peaks: the lightest, where the library has something to say.
            judged = np.log(likelihood / np.where(np.arange(mz.size) < 400, 0.7, _UNEXPLAINED))
            judged[400:] *= self._known[near[best]][400:] & (mz[400:] > _HIGHEST_FORMULA_MZ)
            outcomes.append((self._mz[near[best]], share[best] / likelihood, float(judged.sum())))
        return max(outcomes, key=lambda outcome: outcome[2])

    def _vary(
        self, axis: MassAxis, free_exponent: bool, floors_ppm: Sequence[float] = _SHRINKING_PPM
    ) -> MassAxis:
        """Match and fit Eq. 1 in turn, while the allowed distance shrinks."""
        for floor in floors_ppm:
            floor_ppm = floor or self._rate(axis, "").scatter_ppm
            mz, chance, _ = self._match(axis, floor_ppm)
            if (chance > 0.5).sum() < (6 if free_exponent else 2):
                break
            weight = chance / self._sigma(axis, floor_ppm)
            root = mz**axis.exponent
            curve = root * np.log(mz / 60.0)
            design = np.stack([root, np.ones(mz.size), curve][: 2 + free_exponent], axis=1)
            change = np.linalg.lstsq(design * weight[:, None], (self._centre - axis.index(mz)) * weight)[0]
            step = float(change[2] / axis.a) if free_exponent else 0.0
            if abs(axis.exponent + step - 0.5) > 0.02 or abs(change[0]) > 0.01 * axis.a:
                break
            axis = MassAxis(
                float(axis.a + change[0]) / 60.0**step, float(axis.b + change[1]), axis.exponent + step
            )
        return axis

    def _through_three(self, axis: MassAxis) -> MassAxis:
        """The start of Cal3pt: the axis through the surest low, middle and high ion."""
        mz, chance, _ = self._match(axis, 25.0)
        sure = np.flatnonzero(chance > 0.7)
        if sure.size < 6:
            return axis
        three = [part[(chance[part] * self._area[part] ** 0.1).argmax()] for part in np.array_split(sure, 3)]
        exponents = axis.exponent + np.linspace(-2e-3, 2e-3, 201)
        tried = [one for ex in exponents if (one := _through(mz[three[::2]], self._centre[three[::2]], ex))]
        return min(tried, key=lambda one: abs(one.index(mz[three[1]]) - self._centre[three[1]]), default=axis)

    def _crude(self, exponent: float) -> list[MassAxis]:
        """Without common ions: find the unit masses of two large peaks, then try each formula for them."""
        light = np.arange(min(self._centre.size, 400))
        strong = np.sort(light[np.argsort(-self._area[light])[:70]])
        if strong.size < 12:
            return []
        centre, found = self._centre[strong], []
        thirds = [part[np.argsort(-self._area[part])[:3]] for part in np.array_split(strong, 3)]
        for p, q in zip(thirds[0], thirds[2], strict=True):
            ends = self._centre[[p, q]]
            low, high = np.triu_indices(420, 5)
            low, high = low[(low > 11) & (low < 220)], high[(low > 11) & (low < 220)]
            along = ((centre - ends[0]) / max(ends[1] - ends[0], 1.0)).astype(np.float32)
            first, last = ((masses**exponent).astype(np.float32)[:, None] for masses in (low, high))
            turns = np.maximum(first + (last - first) * along, 0.0) ** np.float32(1.0 / exponent)
            turns *= np.float32(2.0 * np.pi)
            comb = np.hypot(np.cos(turns).sum(axis=1), np.sin(turns).sum(axis=1))
            comb *= high - low > 0.15 * centre.size
            for k in np.argsort(-comb)[:4]:
                if comb[k] < max(0.9 * comb.max(), 0.5 * centre.size):
                    break
                names = (self._mz[np.abs(self._mz - _COMB_MZ * m[k]) < 0.15] for m in (low, high))
                for masses in itertools.product(*names):
                    if axis := _through(np.array(masses), ends, exponent):
                        found.append((self._match(axis, 30.0)[2], axis))
        return [axis for _, axis in sorted(found, key=lambda one: -one[0])[:4]]


def _through(mz: Floats, centre: Floats, exponent: float) -> MassAxis | None:
    low, high = (max(float(m), 0.0) ** exponent for m in mz)
    if not (high > low > 0.0 and centre[1] > centre[0]):
        return None
    a = float(centre[1] - centre[0]) / (high - low)
    return MassAxis(a, float(centre[0]) - a * low, float(exponent))
