"""A synthetic Orbitrap: sparse spectra with known truth, after Cai 2021, Sect. 2.2 and 2.3.

scenario = SparseScenario.model_validate({"ions": [{"ion": "NO3-", "intensity": 1e6}], "drift": {"ppm": 2}})
for spectrum, truth in SparseInstrument(scenario).run(): ...
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ptrstream.chem.isotopes import isotopologues
from ptrstream.model import Floats, Setup, Spectrum
from ptrstream_sim.inlet import VALVE_CHANNEL
from ptrstream_sim.sparse_scenario import SparseIon, SparseScenario

__all__ = ["SparseInstrument", "SparseScenario", "Truth"]

_POINTS_PER_FWHM = 4
_REACH = 9
"""This many points are stored on either side of a peak's top. One zero follows them."""
_VALVE = {"ambient": 0.0, "zero": 1.0, "calibration": 2.0}


@dataclass(frozen=True, slots=True, eq=False)
class Truth:
    """The truth about one scan. Heights are without noise, and 0 for ions of the other polarity."""

    mode: str
    polarity: int
    intensity: dict[str, float]
    ppb: dict[str, float]
    signal_mz: Floats
    """The true m/z of every signal in the range, isotopologues included, rising."""
    signal_intensity: Floats
    signal_ppm: Floats
    """How far the drift has moved each of these signals."""
    noise_mz: Floats
    noise_intensity: Floats


class SparseInstrument:
    """Makes the scans of an Orbitrap scenario."""

    def __init__(self, scenario: SparseScenario) -> None:
        self._scenario = scenario
        low, high = scenario.mz_range
        lines = sorted(
            (mz, share, column)
            for column, ion in enumerate(scenario.ions)
            for mz, share in _lines(ion)
            if low <= mz <= high
        )
        self._mz = np.array([line[0] for line in lines], np.float64)
        self._share = np.array([line[1] for line in lines], np.float64)
        self._column = np.array([line[2] for line in lines], np.int64)
        self._signs = [ion.sign for ion in scenario.ions]
        signs: tuple[Literal[1, -1], ...] = (1, -1)
        self._setups = {
            int(sign): Setup(polarity=sign, resolution_at_200=scenario.resolution_at_200) for sign in signs
        }

    def run(self) -> Iterator[tuple[Spectrum, Truth]]:
        """Yield the scenario's scans, each with its truth."""
        scenario = self._scenario
        rng = np.random.default_rng(scenario.seed)
        start_ns = round(scenario.start.timestamp() * 1e6) * 1000
        for seq in range(scenario.spectra):
            time_s = seq * scenario.duration_s
            sign = {"negative": -1, "positive": 1, "alternating": 1 if seq % 2 else -1}[scenario.polarity]
            truth = self._truth(time_s, sign, rng)
            mz, heights = self._measure(truth, rng)
            spectrum = Spectrum(
                run=scenario.name,
                seq=seq,
                time_ns=start_ns + round(time_s * 1e9),
                duration_s=scenario.duration_s,
                samples=heights.astype(np.float32),
                channels={VALVE_CHANNEL: _VALVE[truth.mode]} if scenario.valves else {},
                setup=self._setups[sign],
                mz=mz,
                centroided=scenario.centroided,
            )
            yield spectrum, truth

    def _truth(self, time_s: float, sign: int, rng: np.random.Generator) -> Truth:
        scenario, noise, drift = self._scenario, self._scenario.noise, self._scenario.drift
        valve = next((valve for valve in scenario.valves if valve.phase(time_s) is not None), None)
        mode = valve.mode if valve else "ambient"
        source = max(0.0, 1 + scenario.source_change_per_min * time_s / 60)
        reagent = next((ion.intensity or 0.0 for ion in scenario.ions if ion.name == scenario.reagent), 0.0)
        added = self._plumes(time_s) if valve is None else {}
        intensity, ppb = {}, {}
        for ion, own_sign in zip(scenario.ions, self._signs, strict=True):
            if ion.ppb is None:
                height = (ion.intensity or 0.0) + added.get(ion.name, 0.0)
            else:
                if valve is None:
                    ppb[ion.name] = ion.ppb + added.get(ion.name, 0.0)
                else:
                    ppb[ion.name] = ion.calibration_ppb * valve.delivered if mode == "calibration" else 0.0
                height = (ppb[ion.name] + ion.background_ppb) * (ion.sensitivity or 0.0) * reagent / 1e6
            intensity[ion.name] = source * height if own_sign in (None, sign) else 0.0
        heights = np.array(list(intensity.values()), np.float64)[self._column] * self._share
        mz = self._mz[heights > 0]
        ppm = drift.ppm + drift.ppm_per_100_mz * (mz - 200) / 100 + drift.ppm_per_hour * time_s / 3600
        count = rng.poisson(noise.peaks)
        noise_mz = np.sort(rng.uniform(*scenario.mz_range, count))
        noise_heights = noise.intensity * rng.lognormal(0.0, noise.spread, count)
        return Truth(mode, sign, intensity, ppb, mz, heights[heights > 0], ppm, noise_mz, noise_heights)

    def _plumes(self, time_s: float) -> dict[str, float]:
        added: dict[str, float] = {}
        for plume in self._scenario.plumes:
            phase = plume.phase(time_s)
            if phase is not None:
                share = 1.0 if plume.shape == "square" else math.sin(math.pi * phase) ** 2
                for name, amount in plume.add.items():
                    added[name] = added.get(name, 0.0) + share * amount
        return added

    def _measure(self, truth: Truth, rng: np.random.Generator) -> tuple[Floats, Floats]:
        scenario, noise = self._scenario, self._scenario.noise
        count = truth.signal_mz.size
        ppm = truth.signal_ppm + rng.normal(0.0, scenario.drift.jitter_ppm, count)
        scatter = np.hypot(noise.relative * truth.signal_intensity, noise.absolute)
        mz = np.concatenate([truth.signal_mz * (1 + 1e-6 * ppm), truth.noise_mz])
        heights = np.concatenate([rng.normal(truth.signal_intensity, scatter), truth.noise_intensity])
        kept = (heights > noise.threshold) & (mz > 0)
        if not kept.any():
            return np.array(scenario.mz_range, np.float64), np.zeros(2)
        mz, heights = _profile(mz[kept], heights[kept], scenario.resolution_at_200)
        return _centroids(mz, heights) if scenario.centroided else (mz, heights)


def _lines(ion: SparseIon) -> list[tuple[float, float]]:
    """Return the m/z of an ion's isotopologues, and their heights relative to the ion's own."""
    if ion.ion is None or not ion.isotopologues:
        return [(ion.exact_mz, 1.0)]
    return [(ion.exact_mz, 1.0), *isotopologues(ion.ion)]


def _profile(centres: Floats, heights: Floats, resolution_at_200: float) -> tuple[Floats, Floats]:
    """Draw Gaussians of resolution ``R * sqrt(200 / mz)``, at points evenly spaced in frequency."""
    # Frequency goes as mz**-0.5, in which every peak has the same width.
    scale = 2 * _POINTS_PER_FWHM * resolution_at_200 * math.sqrt(200)
    offsets = np.arange(-_REACH - 1, _REACH + 2)
    points = np.rint(scale / np.sqrt(centres))[:, None] + offsets
    fwhm = centres / (resolution_at_200 * np.sqrt(200 / centres))
    distance = ((scale / points) ** 2 - centres[:, None]) / fwhm[:, None]
    values = heights[:, None] * np.exp(-4 * math.log(2) * distance**2) * (np.abs(offsets) <= _REACH)
    stored, where = np.unique(-points.ravel(), return_inverse=True)
    return (scale / stored) ** 2, np.bincount(where, values.ravel()).astype(np.float64)


def _centroids(mz: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """Return the maxima of the profile. Peaks that it does not resolve become one."""
    top = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
    before, at, after = (np.log(np.maximum(heights[top + step], 1e-300)) for step in (-1, 0, 1))
    shift = 0.5 * (before - after) / (before - 2 * at + after)
    return mz[top] + shift * (mz[top + 1] - mz[top - 1]) / 2, np.exp(at - 0.25 * (before - after) * shift)
